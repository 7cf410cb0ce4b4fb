"""One resource while the plant runs: its queue, its stops and its telemetry."""

from bisect import insort
from collections import Counter
from collections.abc import Iterator

import simpy

from fabroute.jobs.simulation.engine.plant import Edge, Resource, Stop, pressure
from fabroute.server.routing.records import Event


class Station:
    """Used instead of `simpy.Resource`, which needs two events even when a unit is free."""

    def __init__(self, env: simpy.Environment, number: int, resource: Resource, stops: list[Stop]) -> None:
        self.number = number
        self.resource = resource
        self.feeds: list[Station] = []
        self.pressure = 0.0
        self.moving = 0
        self._env = env
        self._taken = 0
        self._queue: list[tuple[int, simpy.Event, Edge]] = []
        self._alarmed = False
        # The carriers that hold a unit while the resource is stopped.
        self.held: list[Edge] = []
        self._stops = sorted(stops, key=lambda stop: -stop.start)

    def take(self, edge: Edge, priority: int | None = None) -> simpy.Event | None:
        """Take a free unit, or else join the queue and return the event to wait for."""
        if self._taken < self.resource.servers:
            self._taken += 1
            return None
        turn = self._env.event()
        rank = -(priority or 0) if self.resource.by_priority else 0
        insort(self._queue, (rank, turn, edge), key=lambda waiting: waiting[0])
        self.pressure = pressure(len(self._queue), self.resource.servers)
        return turn

    def withdraw(self, turn: simpy.Event | None) -> None:
        """Leave the queue, or release the unit that was taken."""
        if turn is None or turn.triggered:
            return self.release()
        self._queue = [waiting for waiting in self._queue if waiting[1] is not turn]
        self.pressure = pressure(len(self._queue), self.resource.servers)

    def release(self, _: object = None) -> None:
        if self._queue:
            self._queue.pop(0)[1].succeed()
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
            for edge, carriers in Counter([*self.held, *(edge for _, _, edge in self._queue)]).items():
                yield self.edge_event(now, edge, "waiting", carriers)
        if node is None:
            return
        if self._taken and "zone_busy" in kinds:
            yield Event(now, node, None, "zone_busy", round(self._taken / self.resource.servers, 2))
        if self._taken and "active_carriers" in kinds:
            yield Event(now, node, None, "active_carriers", float(self._taken + len(self._queue)))
        if "crane_down" in kinds:
            alarmed = bool(self.stopped_for(now)) and self._stops[-1].alarm
            if alarmed or (self._alarmed and self.resource.clears_alarm):
                yield Event(now, node, None, "crane_down", float(alarmed))
            self._alarmed = alarmed
