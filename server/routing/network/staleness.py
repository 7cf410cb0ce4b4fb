"""How long each feed may be silent before its data is stale."""

from collections.abc import Iterable
from itertools import islice

import numpy as np

from fabroute.server.routing.compiled import Ints
from fabroute.server.routing.feeds import COMMANDS, TELEMETRY, TRAVERSALS
from fabroute.server.routing.network.history.source import source_of
from fabroute.server.routing.network.tuning import FAR_OUT, LONGEST_EXPIRY
from fabroute.server.routing.records import DAY, MINUTE, SECOND, Log, known_from

LONGEST_SILENCE = LONGEST_EXPIRY
_ROWS_AT_ONCE = 100_000


class FeedTimes:
    """When each feed's rows became known, and their own times. The rows of one second are held as one."""

    def __init__(self, until: int) -> None:
        self._until = until
        self._times: dict[str, list[Ints]] = {feed: [] for feed in (COMMANDS, TRAVERSALS, TELEMETRY)}

    def add_rows(self, log: Log) -> None:
        self._add(COMMANDS, ((command.decided_at, command.recorded_at) for command in log.commands))
        self._add(TRAVERSALS, ((row.completed_at, row.recorded_at) for row in log.traversals))

    def add_buckets(self, times: Iterable[tuple[int, int | None]]) -> None:
        """Each pair is a bucket's `minute` and `late_at`."""
        self._add(TELEMETRY, ((minute + MINUTE, late_at) for minute, late_at in times))

    def silence_limits(self, start: int, until: int, least: int) -> dict[str, int]:
        """For each feed in use, return three times the longest silence of a typical working day."""
        limits = {}
        for feed, pieces in self._times.items():
            times = np.concatenate([np.zeros((0, 2), np.int64), *pieces])
            known, own = _by_second(times[(times[:, 0] < until) & (times[:, 1] >= start)]).T
            # A feed that ended days before the others was retired, not stalled.
            if len(known) < 2 or until - own.max() > LONGEST_SILENCE:
                continue
            silences = known[1:] - np.maximum.accumulate(own)[:-1]
            span = int(known[-1] - known[0]) + 1
            days = max(1, round(span / DAY))
            longest = np.zeros(days, np.int64)
            np.maximum.at(longest, (known[1:] - known[0]) * days // span, silences)
            # Ignore the days of a shutdown, and the day on which it ends.
            working = longest[(longest > 0) & (longest <= DAY)]
            typical = np.median(working) if len(working) else DAY
            limits[feed] = int(min(LONGEST_SILENCE, max(least, FAR_OUT * typical)))
        return limits

    def _add(self, feed: str, rows: Iterable[tuple[int, int | None]]) -> None:
        pairs = ((known_from(own, recorded_at), own) for own, recorded_at in rows)
        while some := list(islice(pairs, _ROWS_AT_ONCE)):
            times = np.array(some, np.int64)
            self._times[feed].append(_by_second(times[times[:, 0] < self._until]))


def silence_limits(log: Log, start: int, until: int, least: int) -> dict[str, int]:
    times = FeedTimes(until)
    times.add_rows(log)
    times.add_buckets(source_of(log).bucket_times(start, until))
    return times.silence_limits(start, until, least)


def _by_second(times: Ints) -> Ints:
    """For each second in which rows became known, keep the first such time and the latest own time."""
    if not len(times):
        return times
    known, own = times[np.argsort(times[:, 0])].T
    firsts = np.flatnonzero(np.diff(known // SECOND, prepend=known[0] // SECOND - 1))
    return np.column_stack([known[firsts], np.maximum.reduceat(own, firsts)])
