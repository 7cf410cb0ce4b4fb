"""Which paths are feasible, and have the history to be judged."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np

from fabroute.server.routing.answer import Status
from fabroute.server.routing.compiled import Flags
from fabroute.server.routing.network.graph import Graph
from fabroute.server.routing.network.paths import Paths
from fabroute.server.routing.request import Request


class Refusal(NamedTuple):
    status: Status
    detail: str


class CandidateSet(NamedTuple):
    routes: Sequence[Sequence[str]]
    # For each route: why it cannot be scored, or None.
    refusals: Sequence[Refusal | None]
    # The routes with no refusal.
    paths: Paths

    @classmethod
    def of(cls, routes: Sequence[Sequence[str]], verdicts: Sequence[list[int] | Refusal]) -> Self:
        refusals = [verdict if isinstance(verdict, Refusal) else None for verdict in verdicts]
        return cls(routes, refusals, Paths.of([verdict for verdict in verdicts if isinstance(verdict, list)]))


class Screen:
    def __init__(self, graph: Graph, min_traversals: int, max_edges: int) -> None:
        self._graph = graph
        self._min_traversals = min_traversals
        self._max_edges = max_edges
        self.unsupported: Flags = graph.edge_count < min_traversals

    def closed_edges(self, request: Request) -> Flags | None:
        """The edges that this request must not use, or None where it closes nothing."""
        graph, closed = self._graph, request.closed
        if not (closed.nodes or closed.edges or closed.devices or request.visited):
            return None
        nodes, devices = np.zeros(len(graph.nodes), bool), np.zeros(len(graph.devices), bool)
        barred = closed.nodes | _passed(request)
        nodes[[graph.node_index[node] for node in barred if node in graph.node_index]] = True
        devices[[graph.device_index[name] for name in closed.devices if name in graph.device_index]] = True
        edges: Flags = nodes[graph.edge_from] | nodes[graph.edge_to] | devices[graph.edge_device]
        edges[[graph.edge_index[edge] for edge in closed.edges if edge in graph.edge_index]] = True
        return edges

    def screen(self, routes: Sequence[Sequence[str]], request: Request) -> CandidateSet:
        passed = _passed(request)
        verdicts: list[list[int] | Refusal] = []
        for route in routes:
            fault = self._fault(route, request, passed)
            verdicts.append(Refusal(Status.INFEASIBLE, fault) if fault else self._supported_edges(route))
        return CandidateSet.of(routes, verdicts)

    def _fault(self, route: Sequence[str], request: Request, passed: set[str]) -> str | None:
        graph, closed = self._graph, request.closed
        if len(route) < 2:
            return "it has no edge"
        if len(route) - 1 > self._max_edges:
            return f"it has {len(route) - 1} edges, and the limit is {self._max_edges}"
        if route[0] != request.origin:
            return f"it starts at {route[0]}, not at the origin {request.origin}"
        if route[-1] != request.destination:
            return f"it ends at {route[-1]}, not at the destination {request.destination}"
        seen = set()
        for node in route:
            if node in seen:
                return f"it loops through {node}"
            if node in closed.nodes:
                return f"node {node} is closed"
            if node in passed:
                return f"it goes back through {node}, which the carrier has visited"
            seen.add(node)
        for edge in pairwise(route) if closed.edges or closed.devices else ():
            if edge in closed.edges:
                return f"edge {'>'.join(edge)} is closed"
            device = (
                graph.devices[graph.edge_device[graph.edge_index[edge]]] if edge in graph.edge_index else None
            )
            if device in closed.devices:
                return f"device {device}, which serves edge {'>'.join(edge)}, is closed"
        return None

    def _supported_edges(self, route: Sequence[str]) -> list[int] | Refusal:
        graph = self._graph
        edges = []
        for ends in pairwise(route):
            edge = graph.edge_index.get(ends)
            if edge is None:
                unknown = [f"node {node}" for node in ends if node not in graph.node_index]
                what = " and ".join([*unknown, f"edge {'>'.join(ends)}"])
                return Refusal(Status.UNSUPPORTED, f"the reference period does not show {what}")
            if self.unsupported[edge]:
                counts = f"{graph.edge_count[edge]} of the {self._min_traversals}"
                return Refusal(Status.UNSUPPORTED, f"edge {'>'.join(ends)} has {counts} traversals needed")
            edges.append(edge)
        return edges


def _passed(request: Request) -> set[str]:
    # Some dispatchers list the node where the carrier is now.
    return set(request.visited) - {request.origin}
