"""How a carrier gets over one edge: by devices that it queues for, or on a vehicle along a rail."""

from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Generator, Iterable
from dataclasses import dataclass, field
from typing import Any

import simpy

from fabroute.jobs.simulation.engine.demand import Order
from fabroute.jobs.simulation.engine.plant import Edge, Plant, Service, Stop, downstream, takers
from fabroute.jobs.simulation.engine.room import Room
from fabroute.jobs.simulation.engine.station import Station
from fabroute.server.routing.records import SECOND, STORED, Event


@dataclass(slots=True)
class Carrier:
    command_id: str
    carrier_id: str
    order: Order
    luck: int
    # Microseconds lost in queues and behind others.
    waited: int = 0
    rows: int = 0
    visits: dict[str, int] = field(default_factory=dict)
    # Where it takes up a place.
    room: Room | None = None
    # It waits for a device, so an interrupt takes it out of the queue.
    can_turn: bool = False


class Movement(ABC):
    def __init__(
        self, env: simpy.Environment, plant: Plant, stops: Iterable[Stop], events: list[Event]
    ) -> None:
        self._env, self._plant, self._events = env, plant, events
        stops_of = defaultdict(list)
        for stop in stops:
            stops_of[stop.resource].append(stop)
        self._stations = {
            name: Station(env, number, resource, stops_of[name])
            for number, (name, resource) in enumerate(plant.resources.items())
        }
        self._reporting = [station for station in self._stations.values() if station.resource.reports]
        self.stockers = {node: Room(env, shelves) for node, shelves in plant.shelves.items()}
        self._reported: dict[str, int] = {}

    @abstractmethod
    def cross(
        self, carrier: Carrier, edge: Edge, move: Service, last: bool
    ) -> Generator[simpy.Event, Any, int]:
        """Returns when the move began."""

    @abstractmethod
    def fail(self, carrier: Carrier, edge: Edge, move: Service) -> Generator[simpy.Event, Any, int]:
        """Try the move, and end where it began. Returns when that was."""

    def set_aside(self, carrier: Carrier) -> None:
        """Take the carrier out of everyone's way."""
        self._occupy(carrier, None)

    def report(self) -> None:
        """The minute's telemetry. A stocker reports its stock when that has changed."""
        now = self._now
        for station in self._reporting:
            self._events.extend(station.report(now))
        for node, room in self.stockers.items():
            if self._reported.get(node) != room.stored:
                self._reported[node] = room.stored
                self._events.append(Event(now, node, None, STORED, float(room.stored)))

    @property
    def _now(self) -> int:
        return int(self._env.now)

    def _occupy(self, carrier: Carrier, room: Room | None) -> None:
        """Give up the present place for one that was reserved."""
        if carrier.room:
            carrier.room.leave()
        if room:
            room.stored += 1
        carrier.room = room

    def _sit_out_stops(self, station: Station, edge: Edge) -> Generator[simpy.Event, Any, None]:
        while pause := station.stopped_for(self._now):
            station.held.append(edge)
            try:
                yield self._env.timeout(pause)
            finally:
                station.held.remove(edge)


class DeviceMovement(Movement):
    """A carrier bound for a full stocker waits on its shelf, and holds no device meanwhile."""

    def __init__(
        self, env: simpy.Environment, plant: Plant, stops: Iterable[Stop], events: list[Event]
    ) -> None:
        super().__init__(env, plant, stops, events)
        resource_of = {edge: move.resource for edge, move in plant.moves.items()}
        self._takers = takers(resource_of, plant.relays) if plant.backpressure else {}
        if plant.spillover:
            for name, others in downstream(resource_of, plant.relays).items():
                self._stations[name].feeds = [self._stations[other] for other in others]

    def cross(
        self, carrier: Carrier, edge: Edge, move: Service, last: bool
    ) -> Generator[simpy.Event, Any, int]:
        if room := self.stockers.get(edge[1]):
            asked_at = self._now
            yield from room.reserve()
            carrier.waited += self._now - asked_at
        try:
            started_at = yield from self._use(carrier, edge, move, can_turn=True)
        except simpy.Interrupt:
            if room:
                room.give_back()
            raise
        if handoff := self._plant.handoffs.get(edge):
            yield from self._use(carrier, edge, handoff)
        self._occupy(carrier, room)
        return started_at

    def fail(self, carrier: Carrier, edge: Edge, move: Service) -> Generator[simpy.Event, Any, int]:
        return self._use(carrier, edge, move)

    def _use(
        self, carrier: Carrier, edge: Edge, service: Service, can_turn: bool = False
    ) -> Generator[simpy.Event, Any, int]:
        """Queue for a parallel unit, and be served. Return when the service began."""
        env, station, queued_at = self._env, self._stations[service.resource], self._now
        resource = station.resource
        # Random draws depend on the carrier and the resource, so changing one route does not change other
        # draws.
        visit = carrier.visits[service.resource] = carrier.visits.get(service.resource, 0) + 1
        luck = carrier.luck + visit
        if resource.response.mean:
            yield env.timeout(int(resource.response.draw(luck, 2 * station.number) * SECOND))
        turn, carrier.can_turn = station.take(edge, carrier.order.priority), can_turn
        try:
            if turn:
                yield turn
            yield from self._sit_out_stops(station, edge)
        except simpy.Interrupt:
            station.withdraw(turn)
            carrier.waited += self._now - queued_at
            raise
        finally:
            carrier.can_turn = False
        stretch = 1 + (self._plant.slowdown + resource.own_slowdown) * station.pressure
        stretch += resource.crowding * min(station.moving, resource.servers - 1)
        if station.feeds:
            stretch += (
                self._plant.spillover * sum([fed.pressure for fed in station.feeds]) / len(station.feeds)
            )
        if ahead := self._takers.get(edge):
            queues = sum([self._stations[name].pressure for name in ahead])
            stretch += self._plant.backpressure * queues / len(ahead)
        length = max(1, int(service.duration.draw(luck, 2 * station.number + 1) * stretch * SECOND))
        started_at = self._now
        carrier.waited += started_at - queued_at
        if "moving" in resource.reports:
            self._events.append(station.edge_event(started_at, edge, "moving", 1))
        taken = int(length * resource.taken_share(station.pressure))
        if taken != length:
            env.timeout(taken).callbacks.append(station.release)
        station.moving += 1
        yield env.timeout(length)
        station.moving -= 1
        if taken == length:
            station.release()
        return started_at


class RailMovement(Movement):
    """A node holds one vehicle, and an edge holds one for each parallel unit. No vehicle overtakes.

    A vehicle keeps its place until it has the next, so a queue grows backwards. An edge is complete when the
    vehicle has passed its end node. So the log shows a delay at that node as transfer time, and a full edge
    as a wait.
    """

    def __init__(
        self, env: simpy.Environment, plant: Plant, stops: Iterable[Stop], events: list[Event]
    ) -> None:
        super().__init__(env, plant, stops, events)
        assert plant.track
        self._track = plant.track
        self._fleet = simpy.Container(env, init=plant.track.vehicles)
        self._nodes = {node.node_id: Room(env, 1) for node in plant.nodes}
        self._edges = {name: Room(env, resource.servers) for name, resource in plant.resources.items()}
        # For each node whose vehicle is waiting to enter an edge, the node that the edge leads to.
        self._blocked: dict[str, str] = {}

    def cross(
        self, carrier: Carrier, edge: Edge, move: Service, last: bool
    ) -> Generator[simpy.Event, Any, int]:
        track, began = self._track, self._now
        loading = 0 if carrier.room else max(1, int(track.load.draw(carrier.luck, 1) * SECOND))
        running = int(move.duration.mean * SECOND)
        passing = int(track.headway_seconds * SECOND)
        unloading = int(track.load.draw(carrier.luck, 2) * SECOND) if last else 0
        if loading:
            yield self._fleet.get(1)
            yield from self._stand(carrier, self._nodes[edge[0]], loading)
        loaded_at = self._now
        yield from self._sit_out_stops(self._stations[move.resource], edge)
        entered_at = yield from self._enter(carrier, edge, self._edges[move.resource])
        yield self._env.timeout(running)
        yield from self._stand(carrier, self._nodes[edge[1]], passing + unloading)
        carrier.waited += self._now - began - loading - running - passing - unloading
        return loaded_at - loading if loading else entered_at

    def fail(self, carrier: Carrier, edge: Edge, move: Service) -> Generator[simpy.Event, Any, int]:
        started_at = self._now
        yield self._env.timeout(int(move.duration.mean * SECOND))
        return started_at

    def set_aside(self, carrier: Carrier) -> None:
        if carrier.room:
            self._fleet.put(1)
        super().set_aside(carrier)

    def _enter(self, carrier: Carrier, edge: Edge, room: Room) -> Generator[simpy.Event, Any, int]:
        """Enter an edge. If this wait would complete a full ring of vehicles, go ahead anyway to avoid a
        deadlock.
        """
        ahead = edge[1]
        for _ in self._blocked:
            ahead = self._blocked.get(ahead, ahead)
        ring = ahead == edge[0]
        if not ring:
            self._blocked[edge[0]] = edge[1]
        yield from room.reserve(squeeze=ring)
        self._blocked.pop(edge[0], None)
        self._occupy(carrier, room)
        return self._now

    def _stand(self, carrier: Carrier, node: Room, length: int) -> Generator[simpy.Event, Any, None]:
        yield from node.reserve()
        self._occupy(carrier, node)
        yield self._env.timeout(length)
