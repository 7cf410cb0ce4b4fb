"""Where a carrier probably goes next, for a site whose log holds no plans."""

from collections import Counter, defaultdict
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from fabroute.server.routing.compiled import Floats, Ints
from fabroute.server.routing.network.graph import Graph
from fabroute.server.routing.network.history.columns import History


class OnwardMoves(NamedTuple):
    """Each array has an entry for each edge that a carrier may have just finished."""

    # The most common next edge of the most common next device, or -1.
    edge: Ints
    # The probability that the carrier continues on that device, and the probability that its trip ends.
    chance: Floats
    ends: Floats

    def likely_route(self, finished: int) -> list[int]:
        """Follow the most common next edges, while the probability of the whole route is above 0.5."""
        route: list[int] = []
        chance = self.chance.item(finished)
        while chance > 0.5 and (finished := self.edge.item(finished)) not in route:
            route.append(finished)
            chance *= self.chance.item(finished)
        return route


def learn_onward_moves(history: History, graph: Graph) -> OnwardMoves:
    size, hops, edges = len(graph.edges), history.hops, history.edges_in(graph).tolist()
    following: defaultdict[int, Counter[int]] = defaultdict(Counter)
    # Add one move that ended there as a prior, so that a single trip is not taken for a habit.
    driven = np.ones(size)
    for route, trips in history.route_counts():
        np.add.at(driven, [edges[hop] for hop in route], trips)
        for first, second in pairwise(route):
            if hops[first].to_node == hops[second].from_node:
                following[edges[first]][edges[second]] += trips
    onward = OnwardMoves(np.full(size, -1), np.zeros(size), np.ones(size))
    for edge, counts in following.items():
        onward.ends[edge] -= counts.total() / driven[edge]
        by_device: Counter[int] = Counter()
        for after, count in counts.items():
            by_device[graph.edge_device.item(after)] += count
        [(device, count)] = by_device.most_common(1)
        onward.edge[edge] = next(
            after for after, _ in counts.most_common() if graph.edge_device[after] == device
        )
        onward.chance[edge] = count / driven[edge]
    return onward
