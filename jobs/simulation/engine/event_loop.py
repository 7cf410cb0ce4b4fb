"""The discrete-event engine: carriers queue for resources along the routes that a policy gives them."""

from collections.abc import Generator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import simpy

from fabroute.jobs.simulation.engine.demand import Order
from fabroute.jobs.simulation.engine.durations import Duration
from fabroute.jobs.simulation.engine.plant import Edge, Plant, Stop, downstream
from fabroute.jobs.simulation.engine.run import Delivery, Policy, Run
from fabroute.jobs.simulation.engine.station import Station
from fabroute.server.routing.records import HOUR, MINUTE, SECOND, Command, Traversal
from fabroute.server.routing.request import Request

_REPORT_SECOND = 50 * SECOND


@dataclass(frozen=True)
class Shift:
    """Everything in a run that is left to chance, drawn before any route is chosen."""

    seed: int
    start: int
    end: int
    orders: Sequence[Order]
    stops: Sequence[Stop]


def draw_shift(plant: Plant, seed: int, start: int, hours: float, load: float = 1.0) -> Shift:
    end = start + int(hours * HOUR)
    random = np.random.default_rng([seed, 1])
    stops = []
    for name, resource in plant.resources.items():
        for at in random.integers(start, end, random.poisson(resource.incidents_per_hour * hours)).tolist():
            seconds = resource.incident.draw(int(random.integers(2**63)), 0)
            stops.append(Stop(name, at, at + int(seconds * SECOND)))
    return Shift(
        seed, start, end, plant.demand.orders(np.random.default_rng([seed, 2]), start, end, load), stops
    )


def simulate(plant: Plant, shift: Shift, policy: Policy, *, ask_at_relays: bool = False) -> Run:
    """Run until the shift's last order is delivered."""
    return _Engine(plant, shift, policy, ask_at_relays).finish()


class _Engine:
    def __init__(self, plant: Plant, shift: Shift, policy: Policy, ask_at_relays: bool) -> None:
        self._plant, self._shift, self._policy, self._ask_at_relays = plant, shift, policy, ask_at_relays
        self._env = simpy.Environment(shift.start)
        self._run = Run(shift.start, shift.end, list(plant.nodes))
        stops: dict[str, list[Stop]] = {}
        for stop in shift.stops:
            stops.setdefault(stop.resource, []).append(stop)
        self._stations = {
            name: Station(self._env, number, resource, stops.get(name, []))
            for number, (name, resource) in enumerate(plant.resources.items())
        }
        if plant.spillover:
            resource_of = {edge: move.resource for edge, move in plant.moves.items()}
            for name, others in downstream(resource_of, plant.relays).items():
                self._stations[name].feeds = [self._stations[other] for other in others]

    def finish(self) -> Run:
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
        for number, (order, luck) in enumerate(zip(orders, lucks, strict=True)):
            yield self._env.timeout(order.at - self._now)
            self._env.process(self._carrier(f"SIM{seed}-{number:06}", order, luck))

    def _telemetry(self) -> Generator[simpy.Event, Any, None]:
        reporting = [station for station in self._stations.values() if station.resource.reports]
        yield self._env.timeout((_REPORT_SECOND - self._now) % MINUTE)
        while reporting and len(self._run.deliveries) < len(self._shift.orders):
            now = self._now
            for station in reporting:
                self._run.events.extend(station.report(now))
            yield self._env.timeout(MINUTE)

    def _ask(self, command_id: str, order: Order, visited: list[str], route: Sequence[str]) -> Sequence[str]:
        request = Request(
            command_id,
            route[0] if route else order.origin,
            order.destination,
            self._now,
            order.carrier_type,
            order.priority,
            order.deadline,
            tuple(visited),
            route,
        )
        return tuple(self._policy.route(request, order, self._run))

    def _carrier(self, command_id: str, order: Order, luck: int) -> Generator[simpy.Event, Any, None]:
        plant, run = self._plant, self._run
        visited: list[str] = []
        route = self._ask(command_id, order, visited, ())
        run.commands.append(
            Command(command_id, order.at, *order[1:3], route, None, order.carrier_type, order.priority)
        )
        visits: dict[str, int] = {}
        first_start = now = order.at
        waited = changes = 0
        while len(route) > 1:
            edge, queued_at, starts = (route[0], route[1]), now, []
            for name, duration in plant.services(edge):
                # Draws belong to the carrier and the resource, so another route leaves the rest as they were.
                visits[name] = visits.get(name, 0) + 1
                started_at, done = yield from self._use(
                    self._stations[name], edge, duration, luck + visits[name]
                )
                starts.append(started_at)
                waited += started_at - now
                now = done
            first_start = first_start if visited else starts[0]
            visited.append(route[0])
            name = plant.moves[edge].resource
            device = name if name in plant.devices else None
            run.traversals.append(
                Traversal(command_id, len(visited), *edge, device, queued_at, starts[0], now)
            )
            route = route[1:]
            if self._ask_at_relays and len(route) > 1:
                planned, route = route, self._ask(command_id, order, visited, route)
                changes += route != planned
        run.deliveries.append(
            Delivery(command_id, order, (*visited, *route), first_start, now, waited, changes)
        )

    def _use(
        self, station: Station, edge: Edge, duration: Duration, luck: int
    ) -> Generator[simpy.Event, Any, tuple[int, int]]:
        """Queue for a server and be served. Returns when the service began and ended."""
        env, resource = self._env, station.resource
        if resource.response.mean:
            yield env.timeout(int(resource.response.draw(luck, 2 * station.number) * SECOND))
        if turn := station.take(edge):
            yield turn
        while pause := station.stopped_for(self._now):
            station.held.append(edge)
            yield env.timeout(pause)
            station.held.remove(edge)
        stretch = 1 + self._plant.slowdown * station.pressure
        if station.feeds:
            stretch += (
                self._plant.spillover * sum([fed.pressure for fed in station.feeds]) / len(station.feeds)
            )
        service = max(1, int(duration.draw(luck, 2 * station.number + 1) * stretch * SECOND))
        started_at = self._now
        if "moving" in resource.reports:
            self._run.events.append(station.edge_event(started_at, edge, "moving", 1))
        yield env.timeout(service)
        if resource.recovery:
            env.timeout(int(service * resource.recovery)).callbacks.append(station.release)
        else:
            station.release()
        return started_at, started_at + service
