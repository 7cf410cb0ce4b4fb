"""The facts about the plant at one moment that every kernel needs, before any command is counted."""

from typing import NamedTuple

import numpy as np

from fabroute.server.routing.compiled import Floats, Ints, Records, record, table
from fabroute.server.routing.network.reference import Reference
from fabroute.server.routing.network.usual_times import UsualTimes
from fabroute.server.routing.state.closures import ClosureTimes
from fabroute.server.routing.state.tuning import UNMEASURED_SPREAD

EDGE = record(
    from_node=int,
    to_node=int,
    device=int,
    # The edges between the same two nodes form a ring. These are its most used edge, and the next edge in it.
    first_car=int,
    next_car=int,
    # Numbers for the device's port at each end. They start after the last edge number.
    pick_up=int,
    set_down=int,
    # The edge is enabled, and its device has not been replaced.
    enabled=bool,
    times_seen=int,
    usual_transfer=float,
    # The standard deviation of its log transfer time.
    spread=float,
    # The odds that a carrier with no plan, last seen finishing this edge, has reached its destination.
    arrival_odds=float,
)
DEVICE = record(
    servers=int, delay=float, patience=float, utilisation=float, by_priority=bool, reordering=float
)


class PlantFacts(NamedTuple):
    moment: int
    # Commands and moves older than this are ignored.
    horizon: int
    # How late the feed is, in seconds.
    lag: float
    nodes: int
    edges: Records
    devices: Records
    # For each edge: its usual transfer time, revised by its newest moves.
    transfer: Floats
    closures: ClosureTimes


def edge_table(reference: Reference, usual: UsualTimes) -> Records:
    graph, onward = reference.graph, reference.onward_moves
    edges = len(graph.edges)

    def ports(nodes: Ints) -> Ints:
        return np.unique(graph.edge_device * len(graph.nodes) + nodes, return_inverse=True)[1]

    return table(
        EDGE,
        edges,
        from_node=graph.edge_from,
        to_node=graph.edge_to,
        device=graph.edge_device,
        first_car=graph.first_car,
        next_car=graph.next_car,
        pick_up=edges + ports(graph.edge_from),
        set_down=2 * edges + ports(graph.edge_to),
        enabled=graph.enabled & ~np.isin(graph.device_names, list(reference.replaced_devices)),
        times_seen=graph.edge_count,
        usual_transfer=usual.edge_transfer,
        spread=usual.edge_spread if len(usual.edge_spread) else UNMEASURED_SPREAD,
        arrival_odds=onward.ends / onward.chance.clip(1e-9) if onward else 0.0,
    )


def device_table(reference: Reference, usual: UsualTimes) -> Records:
    return table(
        DEVICE,
        len(reference.servers),
        servers=reference.servers,
        delay=usual.device_delay,
        patience=usual.device_patience,
        utilisation=usual.device_busy / reference.servers,
        by_priority=reference.service_order.by_priority,
        reordering=reference.service_order.reordering_seconds,
    )
