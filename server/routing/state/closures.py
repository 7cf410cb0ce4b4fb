"""The closure table, laid out by edge."""

from collections.abc import Iterable, Iterator

import numpy as np

from fabroute.server.routing.compiled import Ints, compiled_in_place
from fabroute.server.routing.network.graph import Graph
from fabroute.server.routing.records import SECOND, Closure
from fabroute.server.routing.state.row_store import LONG_AGO, NEVER

# AT_THE_END marks a closed node, which bars only the end of a move: a carrier may always leave one.
_COUNTS_FROM, _STARTS, _ENDS, _AT_THE_END, _NUMBER = range(5)
# The wait for a closure with no end. It is finite, so that sums and differences stay numbers.
FOR_EVER = 1e9


class ClosedEdges:
    """Edge `e` has `rows[bounds[e] : bounds[e + 1]]`, in order of their start."""

    def __init__(self, graph: Graph, closures: Iterable[Closure] = ()) -> None:
        self._graph = graph
        self.closures = sorted(closures, key=lambda closure: (closure.starts_at, repr(closure)))
        found = sorted(
            (edge, number, at_the_end)
            for number, closure in enumerate(self.closures)
            if closure.ends_at is None or closure.ends_at > closure.starts_at
            for edge, at_the_end in self._edges(closure)
        )
        rows = [(*_times(self.closures[number]), at_the_end, number) for _, number, at_the_end in found]
        self.rows = np.array(rows, np.int64).reshape(-1, 5)
        self.bounds = np.searchsorted(
            np.array([edge for edge, _, _ in found], np.int64), np.arange(len(graph.edges) + 1)
        )

    def reason(self, edge: int, moment: int) -> str:
        """In words, the next closure of an edge that has one."""
        rows = self.rows[self.bounds[edge] : self.bounds[edge + 1]].tolist()
        closure = self.closures[
            next(row[_NUMBER] for row in rows if row[_COUNTS_FROM] <= moment < row[_ENDS])
        ]
        what = f"edge {closure.node_id}>{closure.to_node}" if closure.to_node else f"node {closure.node_id}"
        if closure.device:
            what = f"device {closure.device}" + (f" at {what}" if closure.node_id else "")
        return f"{what} is closed when the carrier would get there" + (
            f" ({closure.reason})" if closure.reason else ""
        )

    def _edges(self, closure: Closure) -> Iterator[tuple[int, bool]]:
        graph, node, device = self._graph, closure.node_id, closure.device
        if closure.to_node:
            for edge in graph.cars.get((node or "", closure.to_node), ()):
                # An edge that names no device may be the very car that is meant.
                if not device or graph.device_names[edge] in (device, ""):
                    yield edge, False
        elif device and not node:
            served = graph.edge_device == graph.device_index.get(device, -1)
            yield from ((edge, False) for edge in np.flatnonzero(served).tolist())
        elif node in graph.node_index and not device:
            yield from (
                (edge, True) for edge in np.flatnonzero(graph.edge_to == graph.node_index[node]).tolist()
            )


def _times(closure: Closure) -> tuple[int, int, int]:
    counts_from = LONG_AGO if closure.recorded_at is None else closure.recorded_at + 1
    return counts_from, closure.starts_at, NEVER if closure.ends_at is None else closure.ends_at


@compiled_in_place
def opens_at(rows: Ints, first: int, end: int, moment: int, start: float, transfer: float) -> float:
    """The earliest time from `start` on at which a move runs into none of an edge's closures.

    Times are seconds from the moment. A closure that ended before it cannot hold a move up any more.
    """
    for row in range(first, end):
        if rows[row, _COUNTS_FROM] <= moment < rows[row, _ENDS]:
            reopens = min((rows[row, _ENDS] - moment) / SECOND, FOR_EVER) - transfer * rows[row, _AT_THE_END]
            if (rows[row, _STARTS] - moment) / SECOND - transfer <= start < reopens:
                start = reopens
    return start


@compiled_in_place
def last_closed(rows: Ints, first: int, end: int, moment: int) -> int:
    """The latest time, up to the moment, at which an edge was closed."""
    latest = LONG_AGO
    for row in range(first, end):
        if rows[row, _COUNTS_FROM] <= moment and rows[row, _STARTS] <= moment:
            latest = max(latest, min(rows[row, _ENDS], moment))
    return latest
