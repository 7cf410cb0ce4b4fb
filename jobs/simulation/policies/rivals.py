"""Routing policies that learn no model."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from fabroute.jobs.simulation.engine.demand import Order
from fabroute.jobs.simulation.engine.run import Run
from fabroute.jobs.simulation.fitting.twin import Twin
from fabroute.jobs.simulation.policies.notices import Notices
from fabroute.server.routing.compiled import Floats, Ints
from fabroute.server.routing.records import COMPLETED, HOUR, MINUTE, SECOND, Traversal
from fabroute.server.routing.request import Alternative, Request

# The order count forgets a command that has not moved for this long.
_STALE_AFTER = HOUR


class LoggedRouting:
    """Each order takes the route that it took in the log."""

    def route(self, request: Request, order: Order, run: Run) -> Sequence[str]:
        return request.current_route or order.logged_path


class StaticRouting:
    def __init__(self, twin: Twin, full_layout: bool = False) -> None:
        self._twin, self._full_layout = twin, full_layout

    def route(self, request: Request, order: Order, run: Run) -> Sequence[str]:
        return request.current_route or self._twin.static_path(
            request.origin, request.destination, request.carrier_type, self._full_layout
        )


class Option(NamedTuple):
    path: Sequence[str]
    edges: list[int]
    devices: list[int]
    static_seconds: float
    transfer_seconds: float


class Options:
    """A candidate generator's paths, with the static path among them, kept for all runs."""

    def __init__(self, twin: Twin, generate: Callable[[Request], Sequence[Sequence[str]]]) -> None:
        self._twin, self._generate = twin, generate
        self._kept: dict[tuple[Sequence[str], Sequence[str]], list[Option]] = {}

    def of(self, request: Request) -> list[Option]:
        """The first is the present route, or else the static one."""
        first = tuple(request.current_route or self._twin.static_path(request.origin, request.destination))
        key = tuple(request.visited), first
        if key not in self._kept:
            paths = dict.fromkeys([first, *map(tuple, self._generate(request))])
            self._kept[key] = [self._option(path) for path in paths]
        return self._kept[key]

    def _option(self, path: Sequence[str]) -> Option:
        reference = self._twin.reference
        index = reference.graph.edge_index
        edges = [index[edge] for edge in pairwise(path) if edge in index]
        return Option(
            path,
            edges,
            reference.graph.edge_device[edges].tolist(),
            float(reference.static_weights[edges].sum()),
            float(reference.usual.edge_transfer[edges].sum()),
        )


class _Reactive(ABC):
    """Sees every traversal the moment that it completes, and all that fabroute is told of the plant.

    It searches the whole graph on its present costs, unless it is given `options` to choose among.
    """

    def __init__(self, twin: Twin, options: Options | None, full_seconds: float = 300) -> None:
        self._twin, self._reference, self._options = twin, twin.reference, options
        self._notices = Notices(twin, full_seconds)
        self._read = 0

    def _cheapest(self, request: Request, order: Order, run: Run) -> tuple[Sequence[str], list[int]]:
        twin = self._twin
        for row in run.traversals[self._read :]:
            if row.outcome == COMPLETED:
                self._observe(row)
        self._read = len(run.traversals)
        weights = self._weights(request) + twin.barred(request.carrier_type)
        self._notices.add_costs(weights, request, run)
        if self._options:
            option = min(self._options.of(request), key=lambda option: weights[option.edges].sum())
            return option.path, option.edges
        found = [
            (weights[path].sum() + extra, path)
            for node, extra in (Alternative(request.destination), *request.alternatives)
            if (path := twin.route_map.shortest(weights, request.origin, node))
        ]
        if not found:
            return StaticRouting(twin).route(request, order, run), []
        _, path = min(found)
        return twin.route(path), path

    @abstractmethod
    def _observe(self, row: Traversal) -> None: ...

    @abstractmethod
    def _weights(self, request: Request) -> Floats: ...


@dataclass(slots=True)
class _OpenCommand:
    ahead: Ints
    priority: int
    moved_at: int


class OrderCount(_Reactive):
    """Each edge's usual time, plus `seconds` for each open command that still has to pass its device.

    `per_server` divides that cost by the device's parallel units, and `by_move_time` scales it by the length
    of the device's moves. A command's weight is multiplied by `fade` for each move that it must make first.
    Without `usual_waits`, the usual time is the transfer time alone.
    """

    def __init__(
        self,
        twin: Twin,
        options: Options | None,
        seconds: float,
        per_server: bool,
        by_move_time: bool = False,
        fade: float = 1.0,
        usual_waits: bool = True,
        full_seconds: float = 300,
    ) -> None:
        super().__init__(twin, options, full_seconds)
        reference, graph = twin.reference, twin.reference.graph
        transfer = reference.usual.edge_transfer
        self._usual = reference.static_weights if usual_waits else transfer
        self._price = (
            seconds / reference.servers if per_server else np.full(len(graph.devices), seconds * 1.0)
        )
        if by_move_time:
            lengths = np.bincount(graph.edge_device, transfer) / np.bincount(graph.edge_device)
            self._price *= lengths / np.average(transfer, weights=graph.edge_count)
        self._fading = fade ** np.arange(len(graph.edges), dtype=np.float64)
        resources = twin.plant.resources
        self._by_priority = np.array(
            [name in resources and resources[name].by_priority for name in graph.devices]
        )
        self._open: dict[str, _OpenCommand] = {}

    def route(self, request: Request, order: Order, run: Run) -> Sequence[str]:
        self._open.pop(request.command_id, None)
        route, edges = self._cheapest(request, order, run)
        devices = self._reference.graph.edge_device[edges]
        self._open[request.command_id] = _OpenCommand(devices, request.priority or 0, request.decision_time)
        return route

    def _observe(self, row: Traversal) -> None:
        if command := self._open.get(row.command_id):
            command.ahead, command.moved_at = command.ahead[1:], row.completed_at

    def _weights(self, request: Request) -> Floats:
        since, priority = request.decision_time - _STALE_AFTER, request.priority or 0
        self._open = {
            key: each for key, each in self._open.items() if len(each.ahead) and each.moved_at > since
        }
        counts = self._count([each.ahead for each in self._open.values() if each.priority >= priority])
        # A device that serves by priority lets this carrier pass the less urgent.
        counts += (
            self._count([each.ahead for each in self._open.values() if each.priority < priority])
            * ~self._by_priority
        )
        weights: Floats = self._usual + (self._price * counts)[self._reference.graph.edge_device]
        return weights

    def _count(self, paths: list[Ints]) -> Floats:
        if not paths:
            return np.zeros(len(self._price))
        weights = np.concatenate([self._fading[: len(path)] for path in paths])
        return np.bincount(np.concatenate(paths), weights, len(self._price)).astype(np.float64)


class SmoothedWeights(_Reactive):
    """Usual transfer time, plus a moving average of the waits on each edge or device.

    With no new moves, the average fades back to the usual wait. Otherwise an avoided link would never be
    tried again.
    """

    def __init__(
        self,
        twin: Twin,
        options: Options | None,
        smoothing: float,
        half_life_minutes: float,
        per_device: bool,
    ) -> None:
        super().__init__(twin, options)
        self._smoothing, self._half_life = smoothing, half_life_minutes * MINUTE
        usual, graph = twin.reference.usual, twin.reference.graph
        self._links = graph.edge_device if per_device else np.arange(len(graph.edges))
        self._usual = usual.device_queue if per_device else usual.edge_queue
        self._excess = np.zeros(len(self._usual))
        self._updated_at = np.zeros(len(self._usual), np.int64)

    def route(self, request: Request, order: Order, run: Run) -> Sequence[str]:
        return self._cheapest(request, order, run)[0]

    def _observe(self, row: Traversal) -> None:
        edge = self._reference.graph.edge_of(row.from_node, row.to_node, row.device)
        if edge >= 0:
            link = self._links[edge]
            before = self._excess[link] * 0.5 ** (
                (row.completed_at - self._updated_at[link]) / self._half_life
            )
            self._excess[link] = before + self._smoothing * (wait_seconds(row) - self._usual[link] - before)
            self._updated_at[link] = row.completed_at

    def _weights(self, request: Request) -> Floats:
        waits = self._usual + self._excess * np.exp2(
            (self._updated_at - request.decision_time) / self._half_life
        )
        weights: Floats = self._reference.usual.edge_transfer + waits.clip(0)[self._links]
        return weights


def wait_seconds(row: Traversal) -> float:
    """The engine's rows have every time."""
    assert row.started_at is not None and row.queued_at is not None
    return (row.started_at - row.queued_at) / SECOND
