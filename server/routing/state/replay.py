"""Feeds a log into a PlantState as the decision time advances."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from itertools import groupby
from operator import attrgetter
from typing import Generic, TypeVar

from fabroute.server.routing.network.history.source import LogPiece, LogSource, source_of
from fabroute.server.routing.network.reference import Reference
from fabroute.server.routing.network.trips import traversals_by_command
from fabroute.server.routing.records import (
    HOUR,
    MINUTE,
    READING_LIFETIME,
    Bucket,
    Command,
    Decision,
    Event,
    Log,
    Traversal,
)
from fabroute.server.routing.state.buckets import telemetry_cutoff
from fabroute.server.routing.state.plant_state import PlantState

_Item = TypeVar("_Item")
_CommandRows = tuple[str, Command | None, list[Traversal], list[Decision]]


class _Upcoming(Generic[_Item]):
    """Items with their times, oldest first. They are read only as they become due."""

    def __init__(self, items: Iterable[tuple[int, _Item]]) -> None:
        self._items = iter(items)
        self.next = next(self._items, None)

    def before(self, moment: int) -> Iterator[tuple[int, _Item]]:
        while self.next is not None and self.next[0] < moment:
            yield self.next
            self.next = next(self._items, None)


class Replay:
    """Only rows near the decision time are loaded, so the cost of a step does not grow with the log."""

    def __init__(self, log: Log | LogSource, reference: Reference, *, telemetry_only: bool = False) -> None:
        self._source, self._reference, self._telemetry_only = source_of(log), reference, telemetry_only
        self._state = PlantState(reference)
        self._state.put_closures(() if telemetry_only else self._source.closures)
        # The first call of `at` says where to start reading.
        self._readings: _Upcoming[Event] | None = None
        self._commands: _Upcoming[_CommandRows] | None = None
        self._minutes: _Upcoming[list[Bucket]] | None = None

    def at(self, moment: int) -> PlantState:
        """Advance to `moment`, which must not be earlier than in the last call."""
        if not self._telemetry_only:
            self._put_readings(moment)
            self._put_commands(moment)
        self._put_minutes(moment)
        self._state.forget_before(moment)
        return self._state

    def _put_readings(self, moment: int) -> None:
        if self._readings is None:
            events = self._source.readings(telemetry_cutoff(moment) - READING_LIFETIME)
            self._readings = _Upcoming((event.observed_at, event) for event in events)
        minute = moment // MINUTE * MINUTE
        if readings := [event for _, event in self._readings.before(minute)]:
            self._state.put_readings(readings[0].observed_at, minute, readings)

    def _put_commands(self, moment: int) -> None:
        state, oldest = self._state, moment - self._reference.command_lookback
        if self._commands is None:
            pieces = self._source.pieces(state.moves_needed_from(moment) - HOUR)
            self._commands = _Upcoming(due for piece in pieces for due in _loadings(piece))
        if self._commands.next and self._commands.next[0] + HOUR < oldest:
            oldest = state.moves_needed_from(moment)
        for active_at, rows in self._commands.before(moment + 1):
            if active_at + HOUR >= oldest:
                state.put_command(*rows)

    def _put_minutes(self, moment: int) -> None:
        oldest = moment - self._reference.telemetry_lookback
        if self._minutes is None:
            minutes = groupby(self._source.buckets(oldest), attrgetter("minute"))
            self._minutes = _Upcoming((minute, list(buckets)) for minute, buckets in minutes)
        for minute, buckets in self._minutes.before(moment):
            if minute >= oldest:
                self._state.put_minutes(minute, minute + MINUTE, buckets)


def _loadings(piece: LogPiece) -> Iterator[tuple[int, _CommandRows]]:
    """Yield when to load each command: at its first activity, and again in each later hour with activity."""
    log, times = piece.log, defaultdict[str, list[int]](list)
    commands = {command.command_id: command for command in log.commands}
    traversals, decisions = traversals_by_command(log.traversals), defaultdict[str, list[Decision]](list)
    for decision in log.decisions:
        decisions[decision.command_id].append(decision)
    for key, time in piece.activity():
        if piece.start <= time < piece.end:
            times[key].append(time)
    due = []
    for key, own in times.items():
        last = None
        for time in sorted(own):
            if last is None or time > last + HOUR:
                due.append((time, key))
                last = time
    for time, key in sorted(due):
        yield time, (key, commands.get(key), traversals.get(key, []), decisions.get(key, []))
