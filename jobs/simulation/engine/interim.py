"""Stands in until the router has its compiled search."""

from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse


class _Network:
    def __init__(self, edge_from: Any, edge_to: Any, relay: Any) -> None:
        self._order = np.argsort(edge_from, kind="stable")
        self._from, self._to, self._relay = edge_from[self._order], edge_to[self._order], relay
        self._bounds = np.searchsorted(self._from, np.arange(len(relay) + 1))
        self._index = {
            pair: n for n, pair in enumerate(zip(edge_from.tolist(), edge_to.tolist(), strict=True))
        }

    def shortest(self, weights: Any, origin: int, destination: int) -> list[int]:
        costs = np.where(self._relay[self._from] | (self._from == origin), weights[self._order], np.inf)
        links = sparse.csr_array((costs, self._to, self._bounds), shape=(len(self._relay),) * 2)
        _, before = sparse.csgraph.dijkstra(links, indices=origin, return_predecessors=True)
        nodes = [destination]
        while before[nodes[-1]] >= 0:
            nodes.append(int(before[nodes[-1]]))
        return [self._index[pair] for pair in pairwise(nodes[::-1])]


try:
    from fabroute.server.routing.candidates.search import Network
except ImportError:
    Network = _Network
