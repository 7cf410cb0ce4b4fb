"""One resource while the plant runs: its queue, its stops and its telemetry."""

from collections import Counter, deque
from collections.abc import Iterator

import simpy

from fabroute.jobs.simulation.engine.plant import Edge, Resource, Stop, pressure
from fabroute.server.routing.records import Event


class Station:
    """`simpy.Resource` spends two events on a server that is free. This spends none."""

    def __init__(self, env: simpy.Environment, number: int, resource: Resource, stops: list[Stop]) -> None:
        self.number = number
        self.resource = resource
        self.feeds: list[Station] = []
        self.pressure = 0.0
        self._env = env
        self._taken = 0
        self._queue: deque[tuple[simpy.Event, Edge]] = deque()
        # Carriers that have a server, which is stopped.
        self.held: list[Edge] = []
        self._stops = sorted(stops, key=lambda stop: -stop.start)

    def take(self, edge: Edge) -> simpy.Event | None:
        """Take a server, or else join the queue and return the event to wait for."""
        if self._taken < self.resource.servers:
            self._taken += 1
            return None
        turn = self._env.event()
        self._queue.append((turn, edge))
        self.pressure = pressure(len(self._queue), self.resource.servers)
        return turn

    def release(self, _: object = None) -> None:
        if self._queue:
            self._queue.popleft()[0].succeed()
            self.pressure = pressure(len(self._queue), self.resource.servers)
        else:
            self._taken -= 1

    def stopped_for(self, now: int) -> int:
        """Microseconds until the present stop ends, or zero."""
        while self._stops and self._stops[-1].end <= now:
            self._stops.pop()
        return self._stops[-1].end - now if self._stops and self._stops[-1].start <= now else 0

    def edge_event(self, now: int, edge: Edge, kind: str, carriers: int) -> Event:
        return Event(now, edge[0], edge[1] if self.resource.reports_edges else None, kind, float(carriers))

    def report(self, now: int) -> Iterator[Event]:
        """The minute's readings. An idle device that works says nothing."""
        kinds, node = self.resource.reports, self.resource.reports_at
        if "waiting" in kinds and (self._queue or self.held):
            for edge, carriers in Counter([*self.held, *(edge for _, edge in self._queue)]).items():
                yield self.edge_event(now, edge, "waiting", carriers)
        if node is None:
            return
        if self._taken and "zone_busy" in kinds:
            yield Event(now, node, None, "zone_busy", round(self._taken / self.resource.servers, 2))
        if self._taken and "active_carriers" in kinds:
            yield Event(now, node, None, "active_carriers", float(self._taken + len(self._queue)))
        if "crane_down" in kinds and self.stopped_for(now):
            yield Event(now, node, None, "crane_down", 1.0)
