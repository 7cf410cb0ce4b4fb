"""The closure table, indexed by edge."""

from collections.abc import Iterable, Iterator
from itertools import product
from typing import NamedTuple

import numpy as np

from fabroute.server.routing.compiled import Ints, Records, compiled_in_place, inner, record
from fabroute.server.routing.network.graph import Graph
from fabroute.server.routing.records import SECOND, Closure
from fabroute.server.routing.state.row_store import LONG_AGO, NEVER

# A closed node forbids only the end of a move (`only_the_end`), so a carrier can always leave it.
_PERIOD = record(counts_from=int, starts_at=int, ends_at=int, only_the_end=bool, closure=int)
# The wait for a closure with no end. It is finite, so that sums and differences never give NaN.
FOR_EVER = 1e9


class ClosureTimes(NamedTuple):
    """The closures of edge `e` are `periods[bounds[e] : bounds[e + 1]]`, sorted by start."""

    periods: Records
    bounds: Ints


class ClosedEdges:
    def __init__(self, graph: Graph, closures: Iterable[Closure] = ()) -> None:
        self._graph = graph
        self.closures = sorted(closures, key=lambda closure: (closure.starts_at, repr(closure)))
        found = sorted(
            (edge, number, only_the_end)
            for number, closure in enumerate(self.closures)
            if closure.ends_at is None or closure.ends_at > closure.starts_at
            for edge, only_the_end in self._edges(closure)
        )
        periods = [(*_times(self.closures[number]), at_end, number) for _, number, at_end in found]
        edges = np.array([edge for edge, _, _ in found], np.int64)
        self.times = ClosureTimes(
            np.array(periods, _PERIOD), edges.searchsorted(np.arange(len(graph.edges) + 1))
        )

    def reason(self, edge: int, moment: int) -> str:
        """Describe the edge's next closure. The edge must have one."""
        periods, bounds = self.times
        own = periods[bounds[edge] : bounds[edge + 1]]
        counts = (own["counts_from"] <= moment) & (moment < own["ends_at"])
        closure = self.closures[own["closure"][counts][0]]
        what = f"edge {closure.node_id}>{closure.to_node}" if closure.to_node else f"node {closure.node_id}"
        if closure.device:
            what = f"device {closure.device}" + (f" at {what}" if closure.node_id else "")
        return f"{what} is closed when the carrier would get there" + (
            f" ({closure.reason})" if closure.reason else ""
        )

    def _edges(self, closure: Closure) -> Iterator[tuple[int, bool]]:
        graph, node, name = self._graph, closure.node_id or "", closure.device or ""
        device = graph.device_named(name)
        if closure.to_node:
            for pair in product(graph.nodes_named(node), graph.nodes_named(closure.to_node)):
                for edge in graph.cars.get(pair, ()):
                    # An edge with no device name may be the car that the closure means, so close it too.
                    if not name or graph.edge_device[edge] == device or not graph.device_names[edge]:
                        yield edge, False
        elif device >= 0 and not node:
            yield from ((edge, False) for edge in np.flatnonzero(graph.edge_device == device).tolist())
        elif not (node and name):
            ports = [graph.node_index[port] for port in graph.equipment.get(name) or graph.nodes_named(node)]
            # A carrier inside a closed equipment may still cross it to get out.
            entering = np.isin(graph.edge_to, ports) & ~np.isin(graph.edge_from, ports)
            yield from ((edge, True) for edge in np.flatnonzero(entering).tolist())


def _times(closure: Closure) -> tuple[int, int, int]:
    counts_from = LONG_AGO if closure.recorded_at is None else closure.recorded_at + 1
    return counts_from, closure.starts_at, NEVER if closure.ends_at is None else closure.ends_at


@compiled_in_place
def opens_at(closures: ClosureTimes, edge: int, moment: int, start: float, transfer: float) -> float:
    """Return the earliest time, from `start` on, at which a move avoids all the edge's closures.

    Times are seconds after `moment`. A closure that ended before `moment` is ignored.
    """
    for number in range(closures.bounds[edge], closures.bounds[edge + 1]):
        period = closures.periods[number]
        if period.counts_from <= moment < period.ends_at:
            reopens = min((period.ends_at - moment) / SECOND, FOR_EVER) - transfer * period.only_the_end
            if (period.starts_at - moment) / SECOND - transfer <= start < reopens:
                start = reopens
    return start


@inner
def last_closed(closures: ClosureTimes, edge: int, moment: int) -> int:
    """Return the latest time, up to `moment`, at which the edge was closed."""
    latest = LONG_AGO
    for number in range(closures.bounds[edge], closures.bounds[edge + 1]):
        period = closures.periods[number]
        if period.counts_from <= moment and period.starts_at <= moment:
            latest = max(latest, min(period.ends_at, moment))
    return latest
