"""Paths between named nodes, by the router's own search."""

from collections.abc import Collection, Iterable, Sequence
from typing import Self

import numpy as np

from fabroute.jobs.simulation.engine.plant import Edge
from fabroute.server.routing.candidates.search import Network
from fabroute.server.routing.compiled import Floats


class Route(tuple[str, ...]):
    """A path that also names each edge's device, for where several cars join two nodes."""

    devices: Sequence[str] = ()

    @classmethod
    def by(cls, nodes: Iterable[str], devices: Sequence[str]) -> Self:
        route = cls(nodes)
        route.devices = devices
        return route


class RouteMap:
    def __init__(self, edges: Iterable[Edge], relays: Collection[str]) -> None:
        self.edges = list(edges)
        names = dict.fromkeys(node for edge in self.edges for node in edge)
        self._numbers = {name: number for number, name in enumerate(names)}
        edge_from, edge_to = (
            np.array([self._numbers[edge[end]] for edge in self.edges], np.int64) for end in (0, 1)
        )
        self._network = Network(edge_from, edge_to, np.array([name in relays for name in names]))

    def shortest(self, weights: Floats, origin: str, destination: str) -> list[int]:
        """Edge numbers, or none where there is no path. An infinite weight closes an edge."""
        if origin == destination or origin not in self._numbers or destination not in self._numbers:
            return []
        return self._network.shortest(weights, self._numbers[origin], self._numbers[destination])

    def nodes(self, path: Sequence[int]) -> tuple[str, ...]:
        return (self.edges[path[0]][0], *(self.edges[edge][1] for edge in path)) if path else ()
