"""How many carriers a period delivered, how long they took, and which were late."""

from datetime import date, datetime, tzinfo
from typing import NamedTuple

import numpy as np

from fabroute.jobs.moments import local_time, to_datetime
from fabroute.jobs.report.period import TimeSpan
from fabroute.server.routing.compiled import Floats, Ints
from fabroute.server.routing.network.graph import Graph
from fabroute.server.routing.network.history.columns import History
from fabroute.server.routing.records import MINUTE, SECOND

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
    """The commands that reached their destination. Each counts at the time of its arrival.

    A command with a row missing is left out, because its route's usual time would be unknown.
    """

    def __init__(self, history: History, graph: Graph, usual_edge_seconds: Floats) -> None:
        self._history, self._trips = history, np.flatnonzero(history.trips["arrived"])
        by_hop = usual_edge_seconds[history.edges_in(graph)].tolist()
        by_route = np.array([sum(by_hop[hop] for hop in route) for route in history.routes])
        self._usual = by_route[history.trips["route"][self._trips]]
        self._at = history.completed_at(history.bounds[self._trips + 1] - 1)
        self._seconds = ((self._at - history.trips["decided_at"][self._trips]) / SECOND).clip(0)

    def totals(self, span: TimeSpan) -> DeliveryTotals | None:
        return self._totals(self._rows(span))

    def by_day(self, span: TimeSpan, earlier_by: int, zone: tzinfo) -> list[DayTotals]:
        now, before = (self._by_date(span, shift, zone) for shift in (0, earlier_by))
        return [DayTotals(day, totals, before.get(day)) for day, totals in now.items()]

    def latest(self, span: TimeSpan) -> list[LateCarrier]:
        """The late ones that lost most time."""
        rows = self._rows(span)
        late = rows[self._seconds[rows] > LATE_FACTOR * self._usual[rows]]
        order = np.argsort(self._usual[late] - self._seconds[late], kind="stable")
        return [self._late_carrier(row) for row in late[order[:_LATEST_SHOWN]].tolist()]

    def _late_carrier(self, row: int) -> LateCarrier:
        history, number = self._history, self._trips.item(row)
        trip, moves = history.trips[number], slice(*history.bounds[number : number + 2])
        hops = [history.hops[hop] for hop in history.routes[trip["route"]]]
        longest = hops[int(np.argmax(np.nan_to_num(history.queue[moves]) + history.transfer[moves]))]
        return LateCarrier(
            history.command_id(number),
            history.names[trip["carrier"]] if trip["carrier"] >= 0 else None,
            hops[0].from_node,
            hops[-1].to_node,
            to_datetime(int(trip["decided_at"])),
            float(self._seconds[row]),
            float(self._usual[row]),
            longest.device or f"{longest.from_node}>{longest.to_node}",
        )

    def _by_date(self, span: TimeSpan, shift: int, zone: tzinfo) -> dict[date, DeliveryTotals]:
        """Of the arrivals that fall in the span when `shift` is added to their times."""
        rows = self._rows(TimeSpan(span.start - shift, span.end - shift))
        minutes, minute_of = np.unique((self._at[rows] + shift) // MINUTE, return_inverse=True)
        dates = [local_time(minute * MINUTE, zone).toordinal() for minute in minutes.tolist()]
        days = np.array(dates, np.int32)[minute_of]
        totals = ((date.fromordinal(day), self._totals(rows[days == day])) for day in sorted(set(dates)))
        return {day: each for day, each in totals if each}

    def _rows(self, span: TimeSpan) -> Ints:
        return np.flatnonzero((span.start <= self._at) & (self._at < span.end))

    def _totals(self, rows: Ints) -> DeliveryTotals | None:
        if not len(rows):
            return None
        seconds = self._seconds[rows]
        late = int((seconds > LATE_FACTOR * self._usual[rows]).sum())
        return DeliveryTotals(len(rows), float(seconds.mean()), float(np.quantile(seconds, 0.95)), late)
