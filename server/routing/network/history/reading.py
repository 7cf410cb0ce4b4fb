"""Turns the pieces of a log into a History. Only one piece is held as records at a time."""

import math
from array import array
from collections import Counter, defaultdict, deque
from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fabroute.server.routing.network.history.columns import TRIP, History
from fabroute.server.routing.network.history.source import LogSource, source_of
from fabroute.server.routing.network.staleness import FeedTimes
from fabroute.server.routing.network.trips import Hop, Trip, has_arrived, known_trips
from fabroute.server.routing.records import CRANE_DOWN, LONG_AGO, SECOND, Log, known_from


class ReadHistory(NamedTuple):
    history: History
    # The last trips as records, oldest first, and the number of each in the history.
    newest: list[Trip]
    newest_numbers: list[int]
    # How many rows each of CLEANING_RULES touched.
    touched: Counter[str]


def read_history(
    source: LogSource, start: int, until: int, newest_moves: int = 0, least_trips: int = 0
) -> ReadHistory:
    """Read the commands that were decided from `start` on, with the rows known before `until`.

    The newest trips are also kept as records. Together they have at most `newest_moves` moves, but at least
    `least_trips` trips are kept.
    """
    columns, touched = _Columns(until), Counter[str]()
    newest, count, moves = deque[tuple[int, Trip]](), 0, 0
    for piece in source.pieces(start, until):
        log = piece.first_seen(start)
        trips = known_trips(log, start, until, touched)
        columns.add(log, trips)
        newest.extend(enumerate(trips, count))
        count, moves = count + len(trips), moves + sum(len(trip.moves) for trip in trips)
        while moves > newest_moves and len(newest) > least_trips:
            moves -= len(newest.popleft()[1].moves)
    # A command with no row of its own is dated by its first wait, which may lie in the piece before.
    ordered = sorted(newest, key=lambda pair: (pair[1].decided_at, pair[1].command_id))
    trips, numbers = [trip for _, trip in ordered], [number for number, _ in ordered]
    return ReadHistory(columns.finished(source, start), trips, numbers, touched)


def history_of(log: Log, trips: Sequence[Trip], until: int) -> History:
    columns = _Columns(until)
    columns.add(log, trips)
    return columns.finished(source_of(log), LONG_AGO)


class _Numbers(dict[Any, int]):
    """Gives each new key the next number."""

    def __missing__(self, key: Any) -> int:
        number = self[key] = len(self)
        return number


class _Columns:
    def __init__(self, until: int) -> None:
        self._until, self._end = until, LONG_AGO
        self._names, self._hops, self._routes = _Numbers(), _Numbers(), _Numbers()
        # A bytearray grows in place, so no column is ever held twice.
        self._bytes: defaultdict[str, bytearray] = defaultdict(bytearray)
        self._feed_times = FeedTimes(until)
        self._has_commands = False

    def add(self, log: Log, trips: Sequence[Trip]) -> None:
        """`log` holds every row of these trips. It also holds the piece's commands that made no move."""
        until, moves = self._until, [move for trip in trips for move in trip.moves]
        rows = [move.row for move in moves]
        hops = [self._hops[Hop(row.from_node, row.to_node, row.device or "")] for row in rows]
        started_at = np.array([move.started_at for move in moves], np.int64)
        sizes, ids = [len(trip.moves) for trip in trips], [trip.command_id.encode() for trip in trips]
        self._append("trips", self._trip_rows(log, trips, hops), TRIP)
        self._append("sizes", sizes, np.int32)
        self._append("id_sizes", list(map(len, ids)), np.int32)
        self._bytes["ids"] += b"".join(ids)
        self._append("hop", hops, np.int32)
        self._append("started_at", started_at, np.int64)
        self._append("queue", [move.queue_seconds for move in moves], np.float64)
        completed_at = np.array([row.completed_at for row in rows], np.int64)
        self._append("transfer", (completed_at - started_at) / SECOND, np.float64)
        self._end = int(completed_at.max(initial=self._end))

        self._feed_times.add_rows(log)
        aborts = (row for row in log.traversals if row.is_abort)
        known = (row for row in aborts if known_from(row.completed_at, row.recorded_at) < until)
        self._append("aborted_at", [row.completed_at for row in known], np.int64)
        self._add_unkept_plans(log, trips)

    def finished(self, source: LogSource, start: int) -> History:
        until, column = self._until, self._column
        self._feed_times.add_buckets(source.bucket_times(start, until))
        alarms: defaultdict[tuple[str, str | None], tuple[array[int], array[float]]]
        alarms = defaultdict(lambda: (array("q"), array("d")))
        for event in source.readings(start, until):
            if event.kind == CRANE_DOWN and known_from(event.observed_at, event.recorded_at) < until:
                times, values = alarms[event.node_id, event.to_node or None]
                times.append(event.observed_at)
                values.append(event.value)
        return History(
            until=until,
            end=self._end,
            layout=source.layout,
            closures=source.closures,
            names=list(self._names),
            hops=list(self._hops),
            routes=list(self._routes),
            trips=column("trips", TRIP),
            bounds=_bounds(column("sizes", np.int32)),
            id_bytes=column("ids", np.uint8),
            id_bounds=_bounds(column("id_sizes", np.int32)),
            hop=column("hop", np.int32),
            started_at=column("started_at", np.int64),
            queue=column("queue", np.float64),
            transfer=column("transfer", np.float64),
            feed_times=self._feed_times,
            aborted_at=column("aborted_at", np.int64),
            # If the site logs no commands, advice that was not followed counts instead.
            unkept_at=column("unkept_commands" if self._has_commands else "unkept_advice", np.int64),
            alarms=dict(alarms),
        )

    def _trip_rows(self, log: Log, trips: Sequence[Trip], hops: list[int]) -> list[tuple[Any, ...]]:
        carriers = {command.command_id: command.carrier_id for command in log.commands}
        advised = {
            call.command_id for call in log.decisions if call.path and call.decision_time < self._until
        }
        rows, end = [], 0
        for trip in trips:
            first, end, arrived = end, end + len(trip.moves), has_arrived(trip)
            ends = (trip.plan[0], trip.plan[-1]) if trip.plan else (None, None)
            names = (*ends, trip.carrier_type, carriers.get(trip.command_id))
            rows.append(
                (
                    trip.decided_at,
                    math.nan if trip.priority is None else trip.priority,
                    self._routes[tuple(hops[first:end])],
                    *[self._names[name] if name else -1 for name in names],
                    arrived,
                    arrived and all(move.queued_at is not None for move in trip.moves),
                    trip.command_id in advised,
                )
            )
        return rows

    def _add_unkept_plans(self, log: Log, trips: Sequence[Trip]) -> None:
        until, driven = self._until, {trip.command_id: trip.moves for trip in trips}

        def unkept(plans: Iterable[tuple[str, int, Sequence[str]]]) -> Iterator[int]:
            for command_id, made_at, path in plans:
                if not {move.edge for move in driven.get(command_id, ())}.issuperset(pairwise(path)):
                    yield made_at

        known = [row for row in log.commands if known_from(row.decided_at, row.recorded_at) < until]
        self._has_commands |= bool(known)
        still_open = (row for row in known if row.ended_at is None or row.ended_at >= until)
        plans = map(attrgetter("command_id", "decided_at", "path"), still_open)
        self._append("unkept_commands", list(unkept(plans)), np.int64)
        if not self._has_commands:
            calls = sorted(log.decisions, key=attrgetter("decision_time", "called_at"))
            last = {call.command_id: call for call in calls if call.decision_time < until}
            plans = map(attrgetter("command_id", "decision_time", "path"), last.values())
            self._append("unkept_advice", list(unkept(plans)), np.int64)

    def _append(self, name: str, values: Any, kind: Any) -> None:
        self._bytes[name] += np.array(values, kind).tobytes()

    def _column(self, name: str, kind: Any) -> NDArray[Any]:
        return np.frombuffer(self._bytes[name], kind)


def _bounds(sizes: NDArray[np.int32]) -> NDArray[np.int64]:
    return np.concatenate([[0], np.cumsum(sizes, dtype=np.int64)])
