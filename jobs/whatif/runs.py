"""One run of the twin, with or without the change. It may be in another process."""

from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from fabroute.jobs.simulation.engine.demand import LoggedDemand, Order
from fabroute.jobs.simulation.engine.event_loop import Shift, simulate
from fabroute.jobs.simulation.engine.plant import Stop
from fabroute.jobs.simulation.engine.run import Policy, Run
from fabroute.jobs.simulation.fitting.twin import Twin
from fabroute.jobs.simulation.policies.usual import usual_routing
from fabroute.jobs.simulation.study.lineup import FABROUTE, Entrant, Lineup
from fabroute.jobs.whatif.scenario import PlannedStop, Scenario, layout_of
from fabroute.jobs.whatif.traffic import Excerpt, LoggedTraffic, breakdowns
from fabroute.jobs.whatif.usual_routes import RouteTable, services_along
from fabroute.server.routing.compiled import Floats, Ints
from fabroute.server.routing.records import DAY, SECOND, DeclaredEdge

USUAL = "usual"


class RunOrder(NamedTuple):
    scenario: Scenario
    changed: bool
    excerpt: Excerpt
    policy: str = USUAL


class DeviceWork(NamedTuple):
    moves: float = 0
    # Sums of seconds.
    waited: float = 0.0
    moving: float = 0.0


class RunResult(NamedTuple):
    # For each order that was played: its number in the log, and its time from the measured part's start.
    numbers: Ints
    times: Ints
    # Its seconds to delivery, and in queues.
    totals: Floats
    waits: Floats
    # Of the measured orders.
    devices: dict[str, DeviceWork]
    # At the closed devices: the most carriers waiting, and the seconds from reopening until none waits.
    longest_queue: int = 0
    clears_after: float = 0.0


class Variant:
    """The twin on one side of the comparison, with each logged order's usual route."""

    def __init__(self, unchanged: Twin, scenario: Scenario) -> None:
        self._unchanged, self._scenario = unchanged, scenario
        self.twin = scenario.applied(unchanged)
        self.traffic = traffic_of(unchanged)
        table = RouteTable(self.twin, unchanged)
        self.routes = list(map(table.route, self.traffic.orders))
        self.options = list(map(table.options, self.traffic.orders))
        self.close_calls = sum(map(table.is_close_call, self.traffic.orders))

    @cached_property
    def detours(self) -> RouteTable:
        stop = self._scenario.stop
        return RouteTable(self.twin, self._unchanged, stop.devices if stop else ())

    def sent_round(self, order: Order, stop: PlannedStop) -> Order:
        """Without the routes that would reach a closed device while it is closed, if it has another."""

        def meets(route: Sequence[str]) -> bool:
            return any(
                service.resource in stop.devices and stop.start <= order.at + after * SECOND < stop.end
                for after, service in services_along(self.twin.plant, route)
            )

        route = order.logged_path
        return order._replace(
            logged_path=self.detours.route(order) or route if meets(route) else route,
            options=[option for option in order.options if not meets(option[0])],
        )


@lru_cache(maxsize=1)
def traffic_of(twin: Twin) -> LoggedTraffic:
    assert isinstance(twin.plant.demand, LoggedDemand)
    return LoggedTraffic(twin.plant.demand.logged)


@lru_cache(maxsize=3)
def variant_of(twin: Twin, scenario: Scenario) -> Variant:
    return Variant(twin, scenario)


def play(lineup: Lineup, task: RunOrder) -> RunResult:
    """An order that has no route on either side is left out of both."""
    scenario, excerpt = task.scenario, task.excerpt
    before, after = (variant_of(lineup.twin, each) for each in (Scenario(), scenario))
    side, load = (after, scenario.load) if task.changed else (before, 1.0)
    plant, traffic = side.twin.plant, side.traffic
    numbers, times = traffic.played(excerpt)
    possible = np.array([bool(before.routes[n] and after.routes[n]) for n in numbers.tolist()], bool)
    numbers, times = numbers[possible], times[possible]
    zero = (side.twin.until // DAY + 2) * DAY + traffic.time_of_day(excerpt.offset)
    orders = [
        traffic.orders[number]._replace(
            at=zero + int(time / load), logged_path=side.routes[number], options=side.options[number]
        )
        for number, time in zip(numbers.tolist(), times.tolist(), strict=True)
    ]
    stop, closures = scenario.stop if task.changed else None, []
    if stop:
        stop = stop._replace(start=zero, end=zero + stop.end - stop.start)
        closures = [plant.closure(device, stop.start, stop.end) for device in stop.devices]
    if stop and stop.detour:
        orders = [side.sent_round(order, stop) for order in orders]
    start, end = (zero + int(time / load) for time in (-excerpt.warm_up, excerpt.length + excerpt.cool_down))
    stops: Sequence[Stop] = breakdowns(plant, excerpt, zero, load, min(1.0, scenario.load))
    shift = Shift(excerpt.seed, start, end, orders, stops, closures)
    if task.policy == USUAL:
        run = simulate(plant.muted(), shift, usual_routing(lineup.twin, plant))
    else:
        run = simulate(plant, shift, _fabroute(lineup, side.twin))
    delivered = {id(delivery.order): delivery for delivery in run.deliveries}
    deliveries = [delivered[id(order)] for order in orders]
    measured = {
        delivery.command_id
        for delivery, time in zip(deliveries, times.tolist(), strict=True)
        if 0 <= time < excerpt.length
    }
    return RunResult(
        numbers,
        times,
        np.array([each.completed_at - each.order.at for each in deliveries]) / SECOND,
        np.array([each.waited for each in deliveries]) / SECOND,
        _work(run, measured),
        *(_backlog(run, stop) if stop else ()),
    )


def _fabroute(lineup: Lineup, twin: Twin) -> Policy:
    model, layout = lineup.models[FABROUTE], layout_of(twin)
    # An older model may know edges that the twin's log no longer shows.
    gone = [
        DeclaredEdge(*edge, enabled=False)
        for edge in model.reference.graph.cars
        if edge not in twin.plant.moves
    ]
    model = model.on(layout._replace(edges=[*layout.edges, *gone]))
    return Lineup(twin, {FABROUTE: model}, lineup.settings).policy(Entrant(FABROUTE))


def _work(run: Run, commands: set[str]) -> dict[str, DeviceWork]:
    rows = defaultdict(list)
    for row in run.traversals:
        if row.command_id in commands:
            device = row.device or f"{row.from_node}>{row.to_node}"
            rows[device].append((row.queued_at, row.started_at, row.completed_at))
    return {
        device: DeviceWork(len(times), *(np.diff(np.array(times)).sum(axis=0) / SECOND).tolist())
        for device, times in rows.items()
    }


def _backlog(run: Run, stop: PlannedStop) -> tuple[int, float]:
    longest, cleared = 0, stop.end
    for device in stop.devices:
        rows = [row for row in run.traversals if (row.device or f"{row.from_node}>{row.to_node}") == device]
        joined = np.sort(np.array([row.queued_at for row in rows], np.int64))
        left = np.sort(np.array([row.started_at for row in rows], np.int64))
        # The queue just after each start.
        waiting = np.searchsorted(joined, left, "right") - np.arange(1, len(left) + 1)
        if np.searchsorted(joined, stop.end) > np.searchsorted(left, stop.end):
            reopened = left >= stop.end
            emptied = left[reopened & (waiting <= 0)][0]
            longest = max(longest, int(waiting[reopened & (left <= emptied)].max()) + 1)
            cleared = max(cleared, int(emptied))
    return longest, (cleared - stop.end) / SECOND
