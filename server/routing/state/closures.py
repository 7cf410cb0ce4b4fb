"""The closure table, indexed by edge."""

from collections.abc import Iterable, Iterator
from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np

from fabroute.server.routing.compiled import Ints, Records, compiled_in_place, inner, record, table
from fabroute.server.routing.network.graph import Graph
from fabroute.server.routing.records import CLOSURE_NOTICE, LONG_AGO, NEVER, SECOND, Closure

# A closed node forbids only the end of a move (`only_the_end`), so a carrier can always leave it.
_PERIOD = record(counts_from=int, starts_at=int, ends_at=int, only_the_end=bool, closure=int)
# The wait for a closure with no end. It is finite, so that sums and differences never give NaN.
FOR_EVER = 1e9
_NO_EDGES = np.zeros((0, 2), np.int64)


class ClosureTimes(NamedTuple):
    """The closures of edge `e` are `periods[bounds[e] : bounds[e + 1]]`, sorted by start."""

    periods: Records
    bounds: Ints


class ClosedEdges:
    def __init__(self, graph: Graph, closures: Iterable[Closure] = ()) -> None:
        self._graph = graph
        self.closures = sorted(closures, key=lambda closure: (closure.starts_at, repr(closure)))
        # A maintenance plan closes the same few targets many times.
        closed_by = cache(lambda *target: np.array(list(self._edges(*target)), np.int64).reshape(-1, 2))
        parts = [
            closed_by(each.node_id, each.to_node, each.device) if _lasts(each) else _NO_EDGES
            for each in self.closures
        ]
        edges, only_the_end = np.concatenate([_NO_EDGES, *parts]).T
        order = np.argsort(edges, kind="stable")
        numbers = np.repeat(np.arange(len(parts)), list(map(len, parts)))[order]
        counts_from, starts_at, ends_at = (
            np.array(list(map(_times, self.closures)), np.int64).reshape(-1, 3).T
        )
        periods = table(
            _PERIOD,
            len(edges),
            counts_from=counts_from[numbers],
            starts_at=starts_at[numbers],
            ends_at=ends_at[numbers],
            only_the_end=only_the_end[order],
            closure=numbers,
        )
        self.times = ClosureTimes(periods, edges[order].searchsorted(np.arange(len(graph.edges) + 1)))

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

    def _edges(
        self, node_id: str | None, to_node: str | None, named: str | None
    ) -> Iterator[tuple[int, bool]]:
        graph, node, name = self._graph, node_id or "", named or ""
        device = graph.device_named(name)
        if to_node:
            for pair in product(graph.nodes_named(node), graph.nodes_named(to_node)):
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


def _lasts(closure: Closure) -> bool:
    return closure.ends_at is None or closure.ends_at > closure.starts_at


def _times(closure: Closure) -> tuple[int, int, int]:
    known_from = LONG_AGO if closure.recorded_at is None else closure.recorded_at + 1
    counts_from = max(known_from, closure.starts_at - CLOSURE_NOTICE)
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
