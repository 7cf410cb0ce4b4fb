"""Edges that the log shows, and that are no way to send a carrier unless the route master declares them."""

from collections.abc import Iterator

import numpy as np

from fabroute.server.routing.compiled import Flags, Floats, Ints
from fabroute.server.routing.network.graph import Graph
from fabroute.server.routing.network.groups import group_quantiles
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
from fabroute.server.routing.records import DAY, Closure


def odd_edges(moves: Moves, graph: Graph) -> Flags:
    """Those that rest on odd rows alone, such as a carrier that was booked across by hand.

    A rare edge is odd if it was far quicker than its device ever is. A single move is odd too if it was far
    quicker than the route master says, or if it beat the known way and its device is not known at both ends.
    """
    counts, device = graph.edge_count, graph.edge_device
    leaving = np.bincount(graph.edge_from, counts)[graph.edge_from]
    rare = (counts > 0) & (counts < np.maximum(FEW, RARE_SHARE * leaving))
    common = moves.where(~rare[moves.edge])
    if not len(common.edge):
        return np.zeros(len(counts), bool)
    plant_low = float(np.quantile(common.transfer, 1 - HIGH))
    low = group_quantiles(device[common.edge], common.transfer, len(graph.devices), 1 - HIGH, plant_low)
    slowest = group_quantiles(moves.edge, moves.transfer, len(counts), 1.0, np.inf)
    expected = np.fmax(low[device], np.where(counts == 1, graph.nominal_seconds, np.nan))
    odd: Flags = rare & (FAR_OUT * slowest < expected)

    lone = (counts == 1) & ~graph.declared
    ports = (
        np.unique(device * len(graph.nodes) + end, return_inverse=True)[1]
        for end in (graph.edge_from, graph.edge_to)
    )
    lone &= ~np.all([np.bincount(port, counts)[port] > 1 for port in ports], axis=0)
    known = np.where(
        lone | odd, np.inf, group_quantiles(moves.edge, moves.transfer, len(counts), 0.5, np.inf)
    )
    for edge, other_way in _other_ways(np.flatnonzero(lone), known, graph):
        odd[edge] |= slowest[edge] < other_way < np.inf
    return odd


def _other_ways(edges: Ints, seconds: Floats, graph: Graph) -> Iterator[tuple[int, float]]:
    """Each edge, with the time of the quickest way between its ends. An infinite time leaves an edge out."""
    # Imported here so that a server, which never learns, does not pay for it at start.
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


def replaced_devices(moves: Moves, graph: Graph, closures: list[Closure]) -> dict[str, str]:
    """Each device that has stood idle, with the device that took its work over.

    After a day, that is a device that first appeared on the same trips as this one stopped. After three days
    it may be another car between the same ports. Idleness alone proves nothing: a way round may go unused for
    weeks.
    """
    device = graph.edge_device[moves.edge]
    first, last = _working_life(device, moves.started_at, len(graph.devices))
    idle_from = last.copy()
    for closure in closures:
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


def _working_life(device: Ints, started_at: Ints, devices: int) -> tuple[Ints, Ints]:
    """Each device's first and last move, leaving aside a trial run or a stray row at either end."""
    counts = np.bincount(device, minlength=devices)
    ordered, ends = started_at[np.lexsort((started_at, device))], np.cumsum(counts)
    strays = np.minimum(FEW - 1, counts // (2 * FEW))
    return ordered.take(ends - counts + strays, mode="clip"), ordered.take(ends - 1 - strays, mode="clip")


def _flows(moves: Moves, graph: Graph) -> Ints:
    """For each move: a number for the two ends of its trip."""
    _, first, trip, length = np.unique(moves.trip, return_index=True, return_inverse=True, return_counts=True)
    ends = (
        graph.edge_from[moves.edge[first]] * len(graph.nodes) + graph.edge_to[moves.edge[first + length - 1]]
    )
    return np.asarray(ends[trip], np.int64)
