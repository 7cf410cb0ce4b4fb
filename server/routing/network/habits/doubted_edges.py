"""Finds logged edges that should not be used, unless the route master declares them."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fabroute.server.routing.compiled import Flags, Floats, Ints
from fabroute.server.routing.network.graph import Graph
from fabroute.server.routing.network.groups import group_quantiles
from fabroute.server.routing.network.history.parts import PlantParts
from fabroute.server.routing.network.moves import Moves
from fabroute.server.routing.network.tuning import (
    FAR_OUT,
    FEW,
    HIGH,
    LONGEST_EXPIRY,
    RARE_SHARE,
    SIGNIFICANCE,
)
from fabroute.server.routing.network.usual_times import LEAST_SECONDS
from fabroute.server.routing.records import DAY


class _Transfers(NamedTuple):
    # The fast moves of the device's edges that are not rare.
    device_low: Floats
    slowest: Floats
    median: Floats


class _WorkingLives(NamedTuple):
    device_first: Ints
    device_last: Ints


def odd_edges(parts: PlantParts, graph: Graph) -> Flags:
    """Flag the edges whose rows are all outliers, such as a move that an operator booked by hand.

    A rare edge is flagged if it was far faster than its device's fast moves. An edge with a single move is
    also flagged if it was far faster than the route master says, or if it beat the known route and its device
    is not otherwise seen at both ends.
    """
    counts, device = graph.edge_count, graph.edge_device
    leaving = np.bincount(graph.edge_from, counts)[graph.edge_from]
    rare = (counts > 0) & (counts < np.maximum(FEW, RARE_SHARE * leaving))
    if not counts[~rare].any():
        return np.zeros(len(counts), bool)
    low, slowest, medians = parts.merged(lambda part: _transfers(part.moves, rare, graph))
    expected = np.fmax(low[device], np.where(counts == 1, graph.nominal_seconds, np.nan))
    odd: Flags = rare & (FAR_OUT * slowest < expected)

    lone = (counts == 1) & ~graph.declared
    ports = (
        np.unique(device * len(graph.nodes) + end, return_inverse=True)[1]
        for end in (graph.edge_from, graph.edge_to)
    )
    lone &= ~np.all([np.bincount(port, counts)[port] > 1 for port in ports], axis=0)
    known = np.where(lone | odd, np.inf, medians)
    for edge, other_way in _other_ways(np.flatnonzero(lone), known, graph):
        odd[edge] |= slowest[edge] < other_way < np.inf
    return odd


def _transfers(moves: Moves, rare: Flags, graph: Graph) -> _Transfers:
    common, edges = moves.where(~rare[moves.edge]), len(graph.edges)
    plant_low = float(np.quantile(common.transfer, 1 - HIGH)) if len(common.edge) else 0.0
    device = graph.edge_device[common.edge]
    return _Transfers(
        group_quantiles(device, common.transfer, len(graph.devices), 1 - HIGH, plant_low),
        group_quantiles(moves.edge, moves.transfer, edges, 1.0, np.inf),
        group_quantiles(moves.edge, moves.transfer, edges, 0.5, np.inf),
    )


def _other_ways(edges: Ints, seconds: Floats, graph: Graph) -> Iterator[tuple[int, float]]:
    """Yield each edge with the time of the fastest path between its ends.

    Edges of infinite time are not used.
    """
    # Imported here, because a server never trains and should not wait for scipy at its start.
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import dijkstra

    onward = np.unique(graph.first_car[np.isfinite(seconds) & graph.relay[graph.edge_from]])
    links = graph.edge_to[onward], graph.edge_from[onward]
    backward = csr_array((seconds[onward].clip(LEAST_SECONDS), links), (len(graph.nodes),) * 2)
    for edge in edges.tolist():
        left, first = (
            dijkstra(backward, indices=graph.edge_to[edge]),
            graph.edge_from == graph.edge_from[edge],
        )
        yield edge, float(np.min(seconds[first] + left[graph.edge_to[first]]))


def replaced_devices(parts: PlantParts, moves: Moves, graph: Graph) -> dict[str, str]:
    """Map each device that has stopped working to the device that took over its work.

    After one idle day, the successor must be a new device that serves the same trips. After three days, it
    may also be another car between the same ports. Idleness alone is not enough, because a detour may go
    unused for weeks. `moves` may be a sample of whole trips.
    """
    device = graph.edge_device[moves.edge]
    first, last = parts.merged(lambda part: _working_lives(part.moves, graph))
    idle_from = last.copy()
    for closure in parts.history.closures:
        closed = graph.device_named(closure.device or "")
        if closed >= 0 and closure.starts_at < last.max():
            idle_from[closed] = max(idle_from[closed], closure.ends_at or last.max())
    flow, ports = _flows(moves, graph), graph.first_car[moves.edge]
    replaced = {}
    for old in np.unique(graph.edge_device[graph.named_in_log]):
        if idle_from[old] + DAY > last.max():
            continue
        own = device == old
        same_trips = np.isin(flow, flow[own])
        siblings = np.isin(ports, ports[own]) & (idle_from[old] + LONGEST_EXPIRY <= last.max())
        rivals = siblings | (same_trips & (first[device] > last[old]))
        since = rivals & (moves.started_at > idle_from[old])
        meanwhile = same_trips & (first[old] <= moves.started_at) & (moves.started_at <= last[old])
        own_trips, all_trips, lost = (len(np.unique(moves.trip[each])) for each in (own, meanwhile, since))
        if (1 - own_trips / (all_trips + FEW)) ** lost < SIGNIFICANCE:
            replaced[graph.devices[old]] = graph.devices[np.bincount(device[since]).argmax()]
    return replaced


def _working_lives(moves: Moves, graph: Graph) -> _WorkingLives:
    """Return each device's first and last move, ignoring up to two at either end, such as a test run."""
    device, started_at = graph.edge_device[moves.edge], moves.started_at
    counts = np.bincount(device, minlength=len(graph.devices))
    ordered, ends = started_at[np.lexsort((started_at, device))], np.cumsum(counts)
    strays = np.minimum(FEW - 1, counts // (2 * FEW))
    first, last = (ordered.take(place, mode="clip") for place in (ends - counts + strays, ends - 1 - strays))
    return _WorkingLives(first, last)


def _flows(moves: Moves, graph: Graph) -> Ints:
    """For each move, return a number that identifies its trip's origin and destination."""
    _, first, trip, length = np.unique(moves.trip, return_index=True, return_inverse=True, return_counts=True)
    ends = (
        graph.edge_from[moves.edge[first]] * len(graph.nodes) + graph.edge_to[moves.edge[first + length - 1]]
    )
    return np.asarray(ends[trip], np.int64)
