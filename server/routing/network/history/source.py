"""A log that is read in order of time, one piece after another."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from operator import attrgetter
from typing import NamedTuple, Protocol

from fabroute.server.routing.records import LONG_AGO, NEVER, Bucket, Closure, Event, Log, SiteLayout


class LogPiece(NamedTuple):
    """The commands that have a row in [start, end), each with all its traversals and decisions."""

    start: int
    end: int
    log: Log

    def activity(self) -> Iterator[tuple[str, int]]:
        """Yield the command and the time of each row."""
        return chain(
            map(attrgetter("command_id", "decided_at"), self.log.commands),
            map(attrgetter("command_id", "completed_at"), self.log.traversals),
            map(attrgetter("command_id", "decision_time"), self.log.decisions),
        )

    def first_seen(self, read_from: int) -> Log:
        """Leave out the commands that were in an earlier piece. The first piece began at `read_from`."""
        seen = {command_id for command_id, time in self.activity() if read_from <= time < self.start}
        return Log(
            commands=[row for row in self.log.commands if row.command_id not in seen],
            traversals=[row for row in self.log.traversals if row.command_id not in seen],
            decisions=[row for row in self.log.decisions if row.command_id not in seen],
        )


class LogSource(Protocol):
    """Each method gives at least the rows in [start, end), oldest first. It may give others too."""

    @property
    def layout(self) -> SiteLayout: ...
    @property
    def closures(self) -> Sequence[Closure]: ...

    def pieces(self, start: int, end: int = NEVER) -> Iterable[LogPiece]: ...
    def buckets(self, start: int) -> Iterable[Bucket]: ...
    def readings(self, start: int, end: int = NEVER) -> Iterable[Event]: ...

    def bucket_times(self, start: int, end: int) -> Iterable[tuple[int, int | None]]:
        """The distinct pairs of the buckets' `minute` and `late_at`, in any order."""


class _InMemory:
    def __init__(self, log: Log) -> None:
        self._log, self.layout, self.closures = log, log.layout, log.closures

    def pieces(self, start: int, end: int = NEVER) -> Iterable[LogPiece]:
        return [LogPiece(LONG_AGO, NEVER, self._log)]

    def buckets(self, start: int) -> Iterable[Bucket]:
        return sorted((row for row in self._log.buckets if row.minute >= start), key=attrgetter("minute"))

    def readings(self, start: int, end: int = NEVER) -> Iterable[Event]:
        return sorted(self._log.readings, key=attrgetter("observed_at"))

    def bucket_times(self, start: int, end: int) -> Iterable[tuple[int, int | None]]:
        return set(map(attrgetter("minute", "late_at"), self._log.buckets))


def source_of(log: Log | LogSource) -> LogSource:
    return _InMemory(log) if isinstance(log, Log) else log
