"""Routing policies that learn no model."""

from abc import ABC, abstractmethod
from collections import Counter, deque
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import NamedTuple

from fabroute.jobs.simulation.engine.demand import Order
from fabroute.jobs.simulation.engine.run import Run
from fabroute.jobs.simulation.fitting.twin import Twin
from fabroute.server.routing.records import MINUTE, SECOND, Traversal
from fabroute.server.routing.request import Request


class LoggedRouting:
    """Each order takes the route that it took in the log."""

    def route(self, request: Request, order: Order, run: Run) -> Sequence[str]:
        return request.current_route or order.logged_path


class StaticRouting:
    def __init__(self, twin: Twin) -> None:
        self._twin = twin

    def route(self, request: Request, order: Order, run: Run) -> Sequence[str]:
        return request.current_route or self._twin.static_path(request.origin, request.destination)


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
    """Sees every traversal the moment that it completes."""

    def __init__(self, twin: Twin, options: Options) -> None:
        self._reference, self._options = twin.reference, options
        self._read = 0

    def _cheapest(self, request: Request, run: Run) -> Option:
        for row in run.traversals[self._read :]:
            edge = self._reference.graph.edge_index.get((row.from_node, row.to_node))
            if edge is not None:
                self._observe(row, edge)
        self._read = len(run.traversals)
        return min(self._options.of(request), key=lambda option: self._cost(option, request.decision_time))

    @abstractmethod
    def _observe(self, row: Traversal, edge: int) -> None: ...

    @abstractmethod
    def _cost(self, option: Option, now: int) -> float: ...


class OrderCount(_Reactive):
    """Static cost, plus `seconds` for each open command that has yet to pass a device."""

    def __init__(self, twin: Twin, options: Options, seconds: float, per_server: bool) -> None:
        super().__init__(twin, options)
        servers = twin.reference.servers.tolist()
        self._price = [seconds / count if per_server else seconds for count in servers]
        self._open = Counter[int]()
        self._ahead: dict[str, deque[int]] = {}

    def route(self, request: Request, order: Order, run: Run) -> Sequence[str]:
        self._open.subtract(self._ahead.pop(request.command_id, ()))
        chosen = self._cheapest(request, run)
        self._ahead[request.command_id] = deque(chosen.devices)
        self._open.update(chosen.devices)
        return chosen.path

    def _observe(self, row: Traversal, edge: int) -> None:
        if ahead := self._ahead.get(row.command_id):
            self._open[ahead.popleft()] -= 1

    def _cost(self, option: Option, now: int) -> float:
        return option.static_seconds + sum([self._price[d] * self._open[d] for d in option.devices])


class SmoothedWeights(_Reactive):
    """Usual transfer time, plus a moving average of the waits on each edge or device.

    With no news an average fades back to the usual wait. Otherwise a link once shunned is never tried again.
    """

    def __init__(
        self, twin: Twin, options: Options, smoothing: float, half_life_minutes: float, per_device: bool
    ) -> None:
        super().__init__(twin, options)
        self._smoothing, self._half_life, self._per_device = smoothing, half_life_minutes * MINUTE, per_device
        usual = twin.reference.usual
        self._usual: list[float] = (usual.device_queue if per_device else usual.edge_queue).tolist()
        self._excess = [0.0] * len(self._usual)
        self._updated_at = [0] * len(self._usual)

    def route(self, request: Request, order: Order, run: Run) -> Sequence[str]:
        return self._cheapest(request, run).path

    def _wait(self, link: int, now: int) -> float:
        fade: float = 0.5 ** ((now - self._updated_at[link]) / self._half_life)
        return self._usual[link] + self._excess[link] * fade

    def _observe(self, row: Traversal, edge: int) -> None:
        link = int(self._reference.graph.edge_device[edge]) if self._per_device else edge
        before = self._wait(link, row.completed_at)
        self._excess[link] = before + self._smoothing * (wait_seconds(row) - before) - self._usual[link]
        self._updated_at[link] = row.completed_at

    def _cost(self, option: Option, now: int) -> float:
        links = option.devices if self._per_device else option.edges
        return option.transfer_seconds + sum([self._wait(link, now) for link in links])


def wait_seconds(row: Traversal) -> float:
    """The engine's rows have every time."""
    assert row.started_at is not None and row.queued_at is not None
    return (row.started_at - row.queued_at) / SECOND
