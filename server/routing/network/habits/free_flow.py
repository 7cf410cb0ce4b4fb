"""Telling a jam from an edge's own time, where congestion shows as slow moves.

On a track, a carrier that is held up is already on the edge, so the log counts the delay as transfer time.
Such a move is read as a hidden wait, followed by a move at the edge's free time. The edge is then a device
with a queue like any other, and its time follows its load.
"""

from statistics import NormalDist

import numpy as np

from fabroute.server.routing.compiled import Floats, Ints
from fabroute.server.routing.network.graph import Graph
from fabroute.server.routing.network.groups import group_means, group_quantiles
from fabroute.server.routing.network.moves import Moves, completed_at, micros
from fabroute.server.routing.network.tuning import FEW, JAMMED, SIGNIFICANCE, TRACK_SHARE


def free_transfers(moves: Moves, graph: Graph) -> Floats:
    """For each edge that load clearly slows: its time under the lightest load. Infinite for the others."""
    edges, edge, ahead = len(graph.edges), moves.edge, _carriers_ahead(moves, graph)
    counts = np.bincount(edge, minlength=edges)
    load, time = (
        values - group_means(edge, values, edges, 0.0)[edge]
        for values in (np.log1p(ahead), np.log1p(moves.transfer))
    )
    together, load_squares, time_squares = (
        np.bincount(edge, products, edges) for products in (load * time, load**2, time**2)
    )
    correlation = together / np.sqrt(load_squares * time_squares).clip(1e-9)
    slowed = correlation * np.sqrt(counts) > NormalDist().inv_cdf(1 - SIGNIFICANCE)
    # A device that serves several edges, such as a crane, has a queue that the log shows.
    slowed &= np.bincount(graph.edge_device)[graph.edge_device] == 1

    order = np.lexsort((ahead, edge))
    lightest = ahead[order][(np.cumsum(counts) - counts + np.minimum(FEW, counts) - 1).clip(0)]
    light = ahead <= lightest[edge]
    free = np.where(slowed, group_quantiles(edge[light], moves.transfer[light], edges, 0.5, np.inf), np.inf)
    if runs_on_tracks(graph, free):
        return free
    # Elsewhere the logged waits describe congestion, except on an edge that jams badly.
    return np.where(group_means(edge, moves.transfer, edges, 0.0) > JAMMED * free, free, np.inf)


def runs_on_tracks(graph: Graph, free: Floats | None) -> bool:
    counts = graph.edge_count
    return free is not None and bool(counts[np.isfinite(free)].sum() >= TRACK_SHARE * counts.sum())


def hidden_waits(free: Floats | None, edges: Ints, transfer: Floats) -> Floats:
    """The part of each transfer time that was spent held up."""
    return np.zeros(len(edges)) if free is None else (transfer - free[edges]).clip(0)


def at_free_flow(moves: Moves, free: Floats | None) -> Moves:
    """The same moves, each begun when its hidden wait was over."""
    hidden = hidden_waits(free, moves.edge, moves.transfer)
    started_at = moves.started_at + micros(hidden)
    return moves._replace(started_at=started_at, transfer=moves.transfer - hidden)


def _carriers_ahead(moves: Moves, graph: Graph) -> Floats:
    """For each move: the others that were under way to the same node when it began."""
    node = np.tile(graph.edge_to[moves.edge], 2)
    change = np.repeat([-1, 1], len(moves.edge))
    order = np.lexsort((change, np.concatenate([completed_at(moves), moves.started_at]), node))
    under_way = np.empty(len(order))
    under_way[order] = np.cumsum(change[order])
    return (under_way[len(moves.edge) :] - 1).clip(0)
