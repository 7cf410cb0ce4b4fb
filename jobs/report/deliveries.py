"""How many carriers a period delivered, how long they took, and which were late."""

from collections import defaultdict
from collections.abc import Sequence
from datetime import date, datetime, tzinfo
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from fabroute.jobs.moments import local_time, to_datetime
from fabroute.jobs.report.period import TimeSpan
from fabroute.server.routing.compiled import Floats
from fabroute.server.routing.network.trips import Trip
from fabroute.server.routing.records import SECOND, Command

# The log holds no deadlines, so a delivery is late if it takes this many times its route's usual time.
LATE_FACTOR = 2
_LATEST_SHOWN = 5


class DeliveryTotals(NamedTuple):
    deliveries: int
    mean_seconds: float
    p95_seconds: float
    late: int

    @property
    def late_share(self) -> float:
        return self.late / self.deliveries


class DayTotals(NamedTuple):
    day: date
    totals: DeliveryTotals
    # Of the same hours, one period earlier.
    before: DeliveryTotals | None


class LateCarrier(NamedTuple):
    command_id: str
    carrier_id: str | None
    origin: str
    destination: str
    ordered_at: datetime
    seconds: float
    usual_seconds: float
    # The device at which it spent most time.
    held_at: str


class ArrivedTrips:
    """The commands that reached their destination. Each counts at the time of its arrival."""

    def __init__(self, trips: Sequence[Trip], usual_seconds: Floats) -> None:
        rows = [row for row, trip in enumerate(trips) if _arrived(trip)]
        self._trips, self._usual = [trips[row] for row in rows], usual_seconds[rows]
        self._at = np.array([trip.moves[-1].row.completed_at for trip in self._trips], np.int64)
        self._seconds = ((self._at - [trip.decided_at for trip in self._trips]) / SECOND).clip(0)

    def totals(self, span: TimeSpan) -> DeliveryTotals | None:
        return self._totals(self._rows(span))

    def by_day(self, span: TimeSpan, earlier_by: int, zone: tzinfo) -> list[DayTotals]:
        now, before = defaultdict[date, list[int]](list), defaultdict[date, list[int]](list)
        for rows, shift in ((now, 0), (before, earlier_by)):
            for row in self._rows(TimeSpan(span.start - shift, span.end - shift)):
                rows[local_time(int(self._at[row]) + shift, zone).date()].append(row)
        return [
            DayTotals(day, totals, self._totals(before[day]))
            for day in sorted(now)
            if (totals := self._totals(now[day]))
        ]

    def latest(self, span: TimeSpan, commands: Sequence[Command]) -> list[LateCarrier]:
        """The late ones that lost most time."""
        late = (row for row in self._rows(span) if self._seconds[row] > LATE_FACTOR * self._usual[row])
        carriers = {command.command_id: command.carrier_id for command in commands}
        found = []
        for row in sorted(late, key=lambda row: self._usual[row] - self._seconds[row])[:_LATEST_SHOWN]:
            trip = self._trips[row]
            longest = max(
                trip.moves, key=lambda move: move.row.completed_at - (move.queued_at or move.started_at)
            )
            found.append(
                LateCarrier(
                    trip.command_id,
                    carriers.get(trip.command_id),
                    trip.moves[0].edge[0],
                    trip.moves[-1].edge[1],
                    to_datetime(trip.decided_at),
                    float(self._seconds[row]),
                    float(self._usual[row]),
                    longest.row.device or ">".join(longest.edge),
                )
            )
        return found

    def _rows(self, span: TimeSpan) -> list[int]:
        return list(np.flatnonzero((span.start <= self._at) & (self._at < span.end)).tolist())

    def _totals(self, rows: list[int]) -> DeliveryTotals | None:
        if not rows:
            return None
        seconds = self._seconds[rows]
        late = int((seconds > LATE_FACTOR * self._usual[rows]).sum())
        return DeliveryTotals(len(rows), float(seconds.mean()), float(np.quantile(seconds, 0.95)), late)


def _arrived(trip: Trip) -> bool:
    """With a row missing, its route's usual time would be unknown."""
    edges = [move.edge for move in trip.moves]
    joined = all(first[1] == second[0] for first, second in pairwise(edges))
    return joined and (not trip.plan or (trip.plan[0], trip.plan[-1]) == (edges[0][0], edges[-1][1]))
