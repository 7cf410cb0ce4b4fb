"""What a planned closure does to trips, and the hours of a day in which it costs least."""

import heapq
from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fabroute.jobs.whatif.estimates import RunPair
from fabroute.jobs.whatif.runs import Variant
from fabroute.jobs.whatif.scenario import PlannedStop
from fabroute.jobs.whatif.traffic import Excerpt
from fabroute.jobs.whatif.usual_routes import services_along
from fabroute.server.routing.records import HOUR, SECOND

DELAYED_SECONDS = 300
MOST_TRIPS = 10
_SCREENING_RUNS = 24


class DelayedTrip(NamedTuple):
    origin: str
    destination: str
    # How many such deliveries are delayed in one closure, on average, and by how much each.
    deliveries: float
    delay_seconds: float


class ImpossibleTrip(NamedTuple):
    origin: str
    destination: str
    # How many such orders the log holds.
    orders: int


class ClosureEffect(NamedTuple):
    """Means over the runs. They count every delivery, also those ordered before or after the closure."""

    # The deliveries that take at least DELAYED_SECONDS longer.
    delayed_deliveries: float
    total_delay_seconds: float
    longest_queue: float
    # From reopening until no carrier waits, on average and in nine runs of ten. None: not within the run.
    clears_after_seconds: float | None
    clears_after_p90_seconds: float | None
    delayed_trips: list[DelayedTrip]


class WindowCost(NamedTuple):
    start: int
    # The orders whose usual route meets the closure, and the waiting that it adds at the closed devices.
    orders: float
    delay_seconds: float


def closure_effect(pairs: Sequence[RunPair], variant: Variant, load: float) -> ClosureEffect:
    delays = defaultdict(list)
    for _, before, after in pairs:
        extra = after.totals - before.totals
        for place in np.flatnonzero(extra >= DELAYED_SECONDS).tolist():
            order = variant.traffic.orders[after.numbers[place]]
            delays[order.origin, order.destination].append(float(extra[place]))
    worst = sorted(delays, key=lambda trip: (-sum(delays[trip]), trip))[:MOST_TRIPS]
    clears = [pair.changed.clears_after for pair in pairs]
    # Once the orders stop, any queue clears.
    watched = pairs[0].excerpt.cool_down / load / SECOND
    mean, late = float(np.mean(clears)), float(np.quantile(clears, 0.9))
    return ClosureEffect(
        sum(map(len, delays.values())) / len(pairs),
        float(np.mean([(after.totals - before.totals).sum() for _, before, after in pairs])),
        float(np.mean([pair.changed.longest_queue for pair in pairs])),
        mean if np.median(clears) < watched else None,
        late if late < watched else None,
        [DelayedTrip(*trip, len(delays[trip]) / len(pairs), float(np.mean(delays[trip]))) for trip in worst],
    )


def impossible_trips(before: Variant, after: Variant, stop: PlannedStop | None) -> list[ImpossibleTrip]:
    """Those that have a route today, and none after the change or during the closure. Commonest first."""
    lost = Counter(
        (order.origin, order.destination)
        for order, old, new in zip(before.traffic.orders, before.routes, after.routes, strict=True)
        if old and not (after.detours.route(order) if stop else new)
    )
    return [ImpossibleTrip(*trip, count) for trip, count in lost.most_common()]


def window_costs(
    variant: Variant, stop: PlannedStop, starts: Sequence[int], tail: int, load: float
) -> list[WindowCost]:
    """A quick screen: the logged arrivals queue at the closed devices alone, with mean move times."""
    plant, traffic, length = variant.twin.plant, variant.traffic, stop.end - stop.start
    visits = [
        [
            (after, service)
            for after, service in services_along(plant, route)
            if service.resource in stop.devices
        ]
        for route in variant.routes
    ]
    concerned = np.array(list(map(bool, visits)))
    costs = []
    for start in starts:
        met, delay = 0, 0.0
        for offset in traffic.around(start, _SCREENING_RUNS):
            numbers, times = traffic.played(Excerpt(0, offset, int(length * load), HOUR, tail))
            arrivals = defaultdict(list)
            for number, time in zip(
                numbers[concerned[numbers]], times[concerned[numbers]].tolist(), strict=True
            ):
                for after, (device, duration) in visits[number]:
                    arrivals[device].append((time / load / SECOND + after, duration.mean))
            for device, own in arrivals.items():
                resource = plant.resources[device]
                work = [(at, seconds * resource.taken_share(1)) for at, seconds in sorted(own)]
                met += sum(0 <= at < length / SECOND for at, _ in work)
                delay += _waiting(work, resource.servers, length / SECOND) - _waiting(
                    work, resource.servers, 0
                )
        costs.append(WindowCost(start, met / _SCREENING_RUNS, delay / _SCREENING_RUNS))
    return costs


def _waiting(work: Sequence[tuple[float, float]], servers: int, closed_until: float) -> float:
    """The sum of waits in a first-come queue that is closed from time zero."""
    free, waited = [-np.inf] * servers, 0.0
    for at, seconds in work:
        start = max(at, free[0])
        start = closed_until if 0 <= start < closed_until else start
        heapq.heapreplace(free, start + seconds)
        waited += start - at
    return waited
