"""Edges that the log shows, and that are no way to send a carrier unless the route master declares them."""

import numpy as np

from fabroute.server.routing.compiled import Ints
from fabroute.server.routing.network.graph import Graph
from fabroute.server.routing.network.groups import group_quantiles
from fabroute.server.routing.network.moves import Moves
from fabroute.server.routing.network.tuning import FAR_OUT, FEW, HIGH, RARE_SHARE, SIGNIFICANCE
from fabroute.server.routing.records import DAY, Closure


def odd_edges(moves: Moves, graph: Graph) -> list[int]:
    """Those that rest on odd rows alone, such as a carrier that was booked across by hand.

    A rare edge is odd if it was far quicker than its device ever is. So is a single move by a device that
    appears nowhere else, at a site where the other moves name their devices.
    """
    counts, device = graph.edge_count, graph.edge_device
    leaving = np.bincount(graph.edge_from, counts)[graph.edge_from]
    rare = (counts > 0) & (counts < np.maximum(FEW, RARE_SHARE * leaving))
    common = moves.where(~rare[moves.edge])
    if not len(common.edge):
        return []
    plant_low = float(np.quantile(common.transfer, 1 - HIGH))
    low = group_quantiles(device[common.edge], common.transfer, len(graph.devices), 1 - HIGH, plant_low)
    slowest = group_quantiles(moves.edge, moves.transfer, len(counts), 1.0, np.inf)
    too_quick = rare & (FAR_OUT * slowest < low[device])
    names_devices = np.average(graph.named_in_log, weights=counts) > HIGH
    alone = (counts == 1) & (np.bincount(device, counts)[device] == 1) & names_devices
    return [int(edge) for edge in np.flatnonzero(too_quick | alone)]


def replaced_devices(moves: Moves, graph: Graph, closures: list[Closure]) -> dict[str, str]:
    """Each device that has stood idle for a day, with the device that took its work over.

    A successor runs between the same ports, or first appeared on the same trips after the last move. Idleness
    alone proves nothing: a way round may go unused for weeks.
    """
    device, devices = graph.edge_device[moves.edge], len(graph.devices)
    first, last = np.full(devices, moves.started_at.max()), np.full(devices, moves.started_at.min())
    np.minimum.at(first, device, moves.started_at)
    np.maximum.at(last, device, moves.started_at)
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
        rivals = np.isin(ports, ports[own]) | (same_trips & (first[device] > last[old]))
        since = rivals & (moves.started_at > idle_from[old])
        meanwhile = same_trips & (first[old] <= moves.started_at) & (moves.started_at <= last[old])
        own_trips, all_trips, lost = (len(np.unique(moves.trip[each])) for each in (own, meanwhile, since))
        if (1 - own_trips / (all_trips + FEW)) ** lost < SIGNIFICANCE:
            replaced[graph.devices[old]] = graph.devices[np.bincount(device[since]).argmax()]
    return replaced


def _flows(moves: Moves, graph: Graph) -> Ints:
    """For each move: a number for the two ends of its trip."""
    _, first, trip, length = np.unique(moves.trip, return_index=True, return_inverse=True, return_counts=True)
    ends = (
        graph.edge_from[moves.edge[first]] * len(graph.nodes) + graph.edge_to[moves.edge[first + length - 1]]
    )
    return np.asarray(ends[trip], np.int64)
