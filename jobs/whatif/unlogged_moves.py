"""Moves that a device can probably make, but that the log does not show.

A new edge may be reached best by such a move, which no carrier needed before. The twin cannot use it, and so
sends too few orders over the new edge.
"""

from collections import Counter
from collections.abc import Iterable
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from fabroute.jobs.simulation.engine.demand import Order
from fabroute.jobs.simulation.fitting.twin import Twin
from fabroute.jobs.whatif.scenario import keys_of
from fabroute.jobs.wording import percent
from fabroute.server.routing.candidates.search import Network

_MOST_NAMED = 5


class UnloggedMoves(NamedTuple):
    # The orders whose quickest route would use a new edge only if these moves are possible.
    orders: int = 0
    # Each move's two nodes and its device, the most needed first.
    moves: tuple[tuple[str, str, str], ...] = ()

    def warning(self, all_orders: int) -> str:
        named = ", ".join(f"{start}>{end} by {device}" for start, end, device in self.moves[:_MOST_NAMED])
        return (
            f"Another {percent(self.orders / all_orders, 1)} of the orders would use the new edges if the "
            f"plant can make moves that the log does not show, such as {named}. The twin does not use those "
            "moves, so the intervals are wider. If the moves are possible, import the route master or add "
            "them to the file of edges."
        )


def unlogged_moves(twin: Twin, unchanged: Twin, orders: Iterable[Order]) -> UnloggedMoves:
    """Suppose that a device can carry from any node where it picks up to any node where it delivers.

    A device in the route master is left out, because its moves are known.
    """
    graph, old = twin.reference.graph, unchanged.reference.graph
    keys, old_keys = keys_of(graph), keys_of(old)
    were_open = {key for key, enabled in zip(old_keys, old.enabled, strict=True) if enabled}
    listed = {key[2] for key, declared in zip(old_keys, old.declared, strict=True) if declared}
    new = graph.enabled & np.array([key not in were_open for key in keys])
    guessed = np.flatnonzero(graph.enabled & ~new & np.array([key[2] not in listed for key in keys]))
    if not (new.any() and len(guessed)):
        return UnloggedMoves()

    # An extra node for each device joins its ports. A move through it takes the device's longest time.
    seconds = np.array([twin.plant.move(key[:2], key[2]).duration.mean for key in keys])
    longest, device = np.zeros(len(graph.devices)), graph.edge_device[guessed]
    np.maximum.at(longest, device, seconds[guessed])
    hub = len(graph.nodes) + device
    starts = np.concatenate([graph.edge_from, graph.edge_from[guessed], hub])
    ends = np.concatenate([graph.edge_to, hub, graph.edge_to[guessed]])
    network = Network(starts, ends, np.append(graph.relay, np.ones(len(graph.devices), bool)))
    seconds, is_new = np.where(graph.enabled, seconds, np.inf), np.append(new, np.zeros(2 * len(hub), bool))
    known, supposed = (
        np.concatenate([seconds, entering, np.ones(len(hub))])
        for entering in (np.full(len(hub), np.inf), longest[device])
    )

    needed, missed = Counter[tuple[str, str, str]](), 0
    for pair, count in Counter((order.origin, order.destination) for order in orders).items():
        nodes = [graph.node_index[name] for name in pair if name in graph.node_index]
        if len(nodes) < 2 or is_new[network.shortest(known, *nodes)].any():
            continue
        if is_new[path := network.shortest(supposed, *nodes)].any():
            missed += count
            for into, out in pairwise(path):
                if (number := ends[into] - len(graph.nodes)) >= 0:
                    ports = graph.nodes[starts[into]].node_id, graph.nodes[ends[out]].node_id
                    needed[*ports, graph.devices[number]] += count
    return UnloggedMoves(missed, tuple(move for move, _ in needed.most_common()))
