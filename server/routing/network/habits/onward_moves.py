"""Where a carrier probably goes next, for a site whose log holds no plans."""

from collections import Counter, defaultdict
from typing import NamedTuple

import numpy as np

from fabroute.server.routing.compiled import Floats, Ints
from fabroute.server.routing.network.graph import Graph
from fabroute.server.routing.network.moves import Moves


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


def learn_onward_moves(moves: Moves, graph: Graph) -> OnwardMoves:
    size = len(graph.edges)
    first, second = moves.edge[:-1], moves.edge[1:]
    joined = (np.diff(moves.trip) == 0) & (graph.edge_to[first] == graph.edge_from[second])
    following: defaultdict[int, Counter[int]] = defaultdict(Counter)
    for edge, after in zip(first[joined].tolist(), second[joined].tolist(), strict=True):
        following[edge][after] += 1
    # Add one move that ended there as a prior, so that a single trip is not taken for a habit.
    driven = np.bincount(moves.edge, minlength=size) + 1
    onward = OnwardMoves(
        np.full(size, -1), np.zeros(size), 1 - np.bincount(first[joined], minlength=size) / driven
    )
    for edge, counts in following.items():
        by_device: Counter[int] = Counter()
        for after, count in counts.items():
            by_device[graph.edge_device.item(after)] += count
        [(device, count)] = by_device.most_common(1)
        onward.edge[edge] = next(
            after for after, _ in counts.most_common() if graph.edge_device[after] == device
        )
        onward.chance[edge] = count / driven[edge]
    return onward
