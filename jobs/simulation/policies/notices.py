"""Gives a baseline policy the closures and the stock counts, so that it knows as much as fabroute."""

import numpy as np

from fabroute.jobs.simulation.engine.run import Run
from fabroute.jobs.simulation.fitting.twin import Twin
from fabroute.server.routing.compiled import Floats
from fabroute.server.routing.records import SECOND, STORED
from fabroute.server.routing.request import Request


class Notices:
    """For one run."""

    def __init__(self, twin: Twin, full_seconds: float) -> None:
        """A full stocker costs `full_seconds`, and half as much for each shelf that is still free."""
        self._twin, self._graph, self._full_seconds = twin, twin.reference.graph, full_seconds
        self._fullness = np.zeros(len(self._graph.nodes))
        self._read = 0

    def add_costs(self, weights: Floats, request: Request, run: Run) -> None:
        graph = self._graph
        if self._twin.plant.shelves:
            self._read_stock(run)
            weights += self._full_seconds * self._fullness[graph.edge_to]
        if run.closures:
            weights += self._closure_waits(request, run)[graph.edge_device]
        if request.visited:
            passed = [graph.node_index[node] for node in request.visited if node in graph.node_index]
            weights[np.isin(graph.edge_to, passed)] = np.inf

    def _read_stock(self, run: Run) -> None:
        for event in run.events[self._read :]:
            if event.kind == STORED and (node := self._graph.node_index.get(event.node_id)) is not None:
                self._fullness[node] = 0.5 ** max(0, self._twin.plant.shelves[event.node_id] - event.value)
        self._read = len(run.events)

    def _closure_waits(self, request: Request, run: Run) -> Floats:
        """The mean wait at each device for a carrier that gets there at any time of its usual trip."""
        twin, now = self._twin, request.decision_time
        trip = max(1.0, twin.static_seconds(request.origin, request.destination))
        waits = np.zeros(len(self._graph.devices))
        for closure in run.closures:
            starts, ends = (closure.starts_at - now) / SECOND, ((closure.ends_at or run.end) - now) / SECOND
            first, last = max(0.0, starts), min(trip, ends)
            device = self._graph.device_index.get(twin.plant.closed_by(closure))
            if first < last and device is not None:
                waits[device] += (last - first) / trip * (ends - (first + last) / 2)
        return waits
