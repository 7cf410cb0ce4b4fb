"""The paper's candidates: the k shortest paths on static weights."""

from collections.abc import Collection
from itertools import islice, pairwise

import networkx
import numpy as np

from fabroute.server.routing.compiled import Floats
from fabroute.server.routing.network.graph import Graph

# If only seen turns are allowed, paths are filtered after the search, and most of them may be rejected.
_TRIES_PER_PATH = 20
_END = -1


def k_shortest(
    graph: Graph,
    costs: Floats,
    ends: Floats,
    origin: int,
    turns: Collection[tuple[int, int]] | None,
    count: int,
    detour: float,
) -> list[list[int]]:
    """`ends` has the cost of ending at each node. An infinite cost forbids an edge or an end."""
    leaves = (graph.relay[graph.edge_from] | (graph.edge_from == origin)) & np.isfinite(costs)
    usable = np.flatnonzero(leaves & (graph.relay | np.isfinite(ends))[graph.edge_to])
    network: networkx.DiGraph[int] = networkx.DiGraph()
    network.add_nodes_from((origin, _END))
    for edge in usable.tolist():
        pair, cost = (graph.edge_from.item(edge), graph.edge_to.item(edge)), costs.item(edge)
        if not network.has_edge(*pair) or cost < network.edges[pair]["weight"]:
            network.add_edge(*pair, weight=cost, edge=edge)
    for node in np.flatnonzero(np.isfinite(ends)).tolist():
        network.add_edge(node, _END, weight=ends.item(node))
    found: list[list[int]] = []
    limit = np.inf
    if networkx.has_path(network, origin, _END):
        for nodes in islice(
            networkx.shortest_simple_paths(network, origin, _END, "weight"), _TRIES_PER_PATH * count
        ):
            path = [network.edges[pair]["edge"] for pair in pairwise(nodes[:-1])]
            if (cost := costs[path].sum() + ends[nodes[-2]]) > limit:
                break
            if turns is None or all(turn in turns for turn in pairwise(path)):
                found.append(path)
                limit = min(limit, detour * cost)
            if len(found) == count:
                break
    return found
