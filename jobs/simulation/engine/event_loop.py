"""The discrete-event engine: carriers queue for resources along the routes that a policy gives them."""

from collections import deque
from collections.abc import Generator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import simpy

from fabroute.jobs.simulation.engine.demand import Order
from fabroute.jobs.simulation.engine.dirt import ABORTED, IGNORED, PARKED, PARKING, STALE, Fault
from fabroute.jobs.simulation.engine.movement import Carrier, DeviceMovement, RailMovement
from fabroute.jobs.simulation.engine.plant import Plant, Stop
from fabroute.jobs.simulation.engine.route_map import Route, RouteMap
from fabroute.jobs.simulation.engine.run import Delivery, Policy, PollingPolicy, Run
from fabroute.server.routing.records import COMPLETED, HOUR, MINUTE, SECOND, Closure, Command, Traversal
from fabroute.server.routing.request import Request

CLOSURE_LENGTH = 30 * MINUTE
_REPORT_SECOND = 50 * SECOND
# A carrier is processed for at least this long before its next order.
_REST = 30 * MINUTE


@dataclass(frozen=True)
class Shift:
    """Everything random in a run. It is drawn before any route is chosen."""

    seed: int
    start: int
    end: int
    orders: Sequence[Order]
    stops: Sequence[Stop]
    # Planned work on devices, which is announced before the shift.
    closures: Sequence[Closure] = ()


def draw_shift(plant: Plant, seed: int, start: int, hours: float, load: float = 1.0) -> Shift:
    end = start + int(hours * HOUR)
    # Each kind of randomness has its own stream, so that switching one on does not change the others.
    random, traffic, alarms, planning, choices = (np.random.default_rng([seed, n]) for n in (1, 2, 5, 6, 7))
    stops, closures = [], []
    for name, resource in plant.resources.items():
        for at in random.integers(start, end, random.poisson(resource.incidents_per_hour * hours)).tolist():
            seconds = resource.incident.draw(int(random.integers(2**63)), 0)
            stops.append(
                Stop(name, at, at + int(seconds * SECOND), alarms.random() >= plant.dirt.missing_alarms)
            )
        for at in planning.integers(
            start, end, planning.poisson(resource.closures_per_hour * hours)
        ).tolist():
            closures.append(plant.closure(name, at, at + CLOSURE_LENGTH))
    orders = [
        order._replace(alternatives=plant.alternatives_of(order))
        if choices.random() < plant.alternative_share
        else order
        for order in plant.demand.orders(traffic, start, end, load)
    ]
    return Shift(seed, start, end, orders, stops, closures)


def simulate(
    plant: Plant, shift: Shift, policy: Policy, *, ask_at_relays: bool = False, poll_seconds: float = 0
) -> Run:
    """Run until the shift's last order is delivered. A `PollingPolicy` is polled every `poll_seconds`."""
    return _Engine(plant, shift, policy, ask_at_relays).finish(int(poll_seconds * SECOND))


@dataclass
class _Trip:
    """A carrier under way."""

    carrier: Carrier
    process: simpy.Process | None
    route: Route
    visited: list[str]
    # A poll offered it a reroute while it could not change its route.
    named: bool = False
    asked_again: int = 0
    changes: int = 0


class _Engine:
    def __init__(self, plant: Plant, shift: Shift, policy: Policy, ask_at_relays: bool) -> None:
        self._plant, self._shift, self._policy, self._ask_at_relays = plant, shift, policy, ask_at_relays
        self._env = simpy.Environment(shift.start)
        self._run = Run(
            shift.start,
            shift.end,
            list(plant.nodes),
            edges=list(plant.route_master),
            devices=list(plant.declared_devices),
            closures=list(shift.closures),
        )
        planned = [
            Stop(plant.closed_by(each), each.starts_at, each.ends_at or shift.end, alarm=False)
            for each in shift.closures
        ]
        movement = RailMovement if plant.track else DeviceMovement
        self._movement = movement(self._env, plant, [*shift.stops, *planned], self._run.events)
        self._unfinished = len(shift.orders)
        self._trips: dict[str, _Trip] = {}
        self._resting: deque[tuple[int, str]] = deque()

    def finish(self, poll_every: int) -> Run:
        if poll_every and isinstance(self._policy, PollingPolicy):
            self._env.process(self._polls(self._policy, poll_every))
        for number, room in enumerate(self._movement.stockers.values()):
            random = np.random.default_rng([self._shift.seed, 9, number])
            self._env.process(room.stock(random, lambda: self._unfinished > 0))
        self._env.process(self._arrivals())
        self._env.process(self._telemetry())
        self._env.run()
        return self._run

    @property
    def _now(self) -> int:
        return int(self._env.now)

    def _arrivals(self) -> Generator[simpy.Event, Any, None]:
        seed, orders = self._shift.seed, self._shift.orders
        lucks = np.random.default_rng([seed, 3]).integers(2**63, size=len(orders)).tolist()
        faults = self._plant.dirt.faults(np.random.default_rng([seed, 8]), len(orders))
        for number, (order, luck, fault) in enumerate(zip(orders, lucks, faults, strict=True)):
            yield self._env.timeout(order.at - self._now)
            rested = self._resting and self._resting[0][0] + _REST <= order.at
            carrier_id = self._resting.popleft()[1] if rested else f"CST{seed}-{number:06}"
            carrier = Carrier(f"SIM{seed}-{number:06}", carrier_id, order, luck)
            self._env.process(self._command(carrier, fault))

    def _telemetry(self) -> Generator[simpy.Event, Any, None]:
        yield self._env.timeout((_REPORT_SECOND - self._now) % MINUTE)
        while self._unfinished:
            self._movement.report()
            yield self._env.timeout(MINUTE)

    def _polls(self, policy: PollingPolicy, every: int) -> Generator[simpy.Event, Any, None]:
        while self._unfinished:
            yield self._env.timeout(every)
            for trip in filter(None, map(self._trips.get, policy.poll(self._now, self._run))):
                trip.named = True
                if trip.carrier.can_turn and trip.process:
                    before = trip.route
                    self._ask_again(trip)
                    # A carrier whose next move is the same keeps its place.
                    if (before[1], before.devices[:1]) != (trip.route[1], trip.route.devices[:1]):
                        trip.process.interrupt()

    def _ask_again(self, trip: _Trip) -> None:
        planned, trip.route = trip.route, self._ask(trip.carrier, trip.visited, trip.route)
        trip.named, trip.asked_again = False, trip.asked_again + 1
        trip.changes += trip.route != planned

    def _ask(self, carrier: Carrier, visited: list[str], route: Sequence[str]) -> Route:
        order = carrier.order
        request = Request(
            carrier.command_id,
            route[0] if route else order.origin,
            order.destination,
            self._now,
            order.carrier_type,
            order.priority,
            order.deadline,
            tuple(visited),
            route,
            carrier_id=carrier.carrier_id,
            alternatives=order.alternatives,
        )
        answer = self._policy.route(request, order, self._run)
        return answer if isinstance(answer, Route) else Route(answer)

    def _command(self, carrier: Carrier, fault: Fault | None) -> Generator[simpy.Event, Any, None]:
        order, run, movement = carrier.order, self._run, self._movement
        visited: list[str] = []
        route = self._ask(carrier, visited, ())
        destination = route[-1] if route else order.destination
        described = carrier.carrier_id, order.carrier_type, order.priority
        run.commands.append(
            Command(carrier.command_id, order.at, order.origin, destination, tuple(route), *described)
        )
        kind = fault.kind if fault else None
        if kind == IGNORED:
            route = Route(order.logged_path or self._quickest(order))
        strikes_after = int(fault.along * (len(route) - 1)) if fault else -1
        first_start, trip = None, _Trip(carrier, self._env.active_process, route, visited)
        if kind != IGNORED:
            self._trips[carrier.command_id] = trip
        while len(trip.route) > 1:
            queued_at, struck = self._now, kind if len(visited) == strikes_after else None
            if struck == STALE:
                break
            if struck == PARKED:
                movement.set_aside(carrier)
                yield self._env.timeout(int(PARKING.draw(carrier.luck, 0) * SECOND))
            if struck == ABORTED:
                yield from self._traverse(carrier, trip.route, queued_at, "aborted")
                queued_at = self._now
            try:
                started_at = yield from self._traverse(carrier, trip.route, queued_at, COMPLETED)
            except simpy.Interrupt:
                # Its fault has struck already.
                strikes_after = -1 if struck else strikes_after
                continue
            first_start = first_start or started_at
            visited.append(trip.route[0])
            trip.route = Route.by(trip.route[1:], trip.route.devices[1:])
            if (self._ask_at_relays or trip.named) and len(trip.route) > 1 and kind != IGNORED:
                self._ask_again(trip)
        else:
            times, path = (first_start or order.at, self._now, carrier.waited), (*visited, *trip.route)
            run.deliveries.append(
                Delivery(
                    carrier.command_id, order, path, *times, trip.changes, kind == PARKED, trip.asked_again
                )
            )
        self._trips.pop(carrier.command_id, None)
        movement.set_aside(carrier)
        self._resting.append((self._now, carrier.carrier_id))
        self._unfinished -= 1

    def _traverse(
        self, carrier: Carrier, route: Route, queued_at: int, outcome: str
    ) -> Generator[simpy.Event, Any, int]:
        """Make the route's first move and log it. Returns when it began."""
        edge = route[0], route[1]
        move = self._plant.move(edge, route.devices[0] if route.devices else None)
        if outcome == COMPLETED:
            started_at = yield from self._movement.cross(carrier, edge, move, last=len(route) == 2)
        else:
            started_at = yield from self._movement.fail(carrier, edge, move)
        carrier.rows += 1
        device = move.resource if move.resource in self._plant.devices else None
        self._run.traversals.append(
            Traversal(
                carrier.command_id, carrier.rows, *edge, device, queued_at, started_at, self._now, outcome
            )
        )
        return started_at

    def _quickest(self, order: Order) -> Sequence[str]:
        seconds = np.array([move.duration.mean for move in self._plant.moves.values()])
        return self._map.nodes(self._map.shortest(seconds, order.origin, order.destination))

    @cached_property
    def _map(self) -> RouteMap:
        return RouteMap(self._plant.moves, self._plant.relays)
