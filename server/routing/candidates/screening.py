"""Checks which paths are feasible, and which have enough history to be scored."""

from collections.abc import Mapping, Sequence
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np

from fabroute.server.routing.answer import Status
from fabroute.server.routing.compiled import Flags
from fabroute.server.routing.network.graph import Graph
from fabroute.server.routing.network.paths import Paths
from fabroute.server.routing.network.reference import Reference
from fabroute.server.routing.request import Request
from fabroute.server.routing.settings import PolicySettings

_CACHED_TYPES = 64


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

    def followed_by(self, others: "CandidateSet") -> "CandidateSet":
        (edges, bounds), more = self.paths, others.paths
        paths = Paths(
            np.concatenate([edges, more.edges]), np.concatenate([bounds, more.bounds[1:] + len(edges)])
        )
        return CandidateSet([*self.routes, *others.routes], [*self.refusals, *others.refusals], paths)


class Screen:
    def __init__(
        self,
        graph: Graph,
        min_traversals: int,
        max_edges: int,
        shunned: Mapping[str, Sequence[int]] | None = None,
        *,
        declared_only: bool = False,
        undriven: bool = True,
        doubts: Mapping[int, str] | None = None,
        bar_untyped: bool = False,
    ) -> None:
        """`shunned` lists the edges that each carrier type avoids in the log.

        `doubts` gives, for each logged edge that is not trusted, the reason why.
        """
        self._graph = graph
        self._min_traversals = min_traversals
        self._max_edges = max_edges
        self._shunned = shunned or {}
        self._doubts, self._bar_untyped = doubts or {}, bar_untyped
        self._restricted = [
            (edge, types) for edge, types in enumerate(graph.carrier_types) if types is not None
        ]
        self._barred_to = lru_cache(_CACHED_TYPES)(self._edges_barred_to)
        self._undeclared = ~graph.declared & declared_only
        too_rare = (graph.edge_count < min_traversals) & ~(graph.declared & undriven)
        # The edges that no request may use.
        self.unsupported: Flags = too_rare | self._undeclared | ~graph.enabled
        self.unsupported[list(self._doubts)] = True

    @classmethod
    def of(cls, reference: Reference, min_traversals: int, policy: PolicySettings) -> Self:
        graph = reference.graph
        doubts = dict.fromkeys(
            np.flatnonzero(graph.odd & ~graph.declared).tolist(),
            "appears only in suspicious rows of the log, and is not in the route master",
        )
        for edge, device in enumerate(graph.device_names):
            if successor := reference.replaced_devices.get(device):
                doubts[edge] = (
                    f"is served by {device}, which is not declared and seems to have been "
                    f"replaced by {successor}"
                )
        return cls(
            graph,
            min_traversals,
            policy.max_path_edges,
            reference.shunned_edges,
            declared_only=policy.declared_edges_only,
            undriven=policy.undriven_edges,
            doubts=doubts,
            bar_untyped=policy.bar_untyped_carriers,
        )

    def closed_edges(self, request: Request) -> Flags | None:
        """Flag the edges that this request must not use. Return None if there are none."""
        graph, closed, barred = self._graph, request.closed, self._barred_to(request.carrier_type)
        if not (closed or request.visited):
            return barred
        nodes, devices = np.zeros(len(graph.nodes), bool), np.zeros(len(graph.devices), bool)
        nodes[
            [graph.node_index[node] for node in closed.nodes | _passed(request) if node in graph.node_index]
        ] = True
        devices[[graph.device_index[name] for name in closed.devices if name in graph.device_index]] = True
        # Only the edges into a closed node are barred, so that a carrier can still leave it.
        edges: Flags = nodes[graph.edge_to] | devices[graph.edge_device]
        edges[[edge for pair in closed.edges for edge in graph.cars.get(pair, ())]] = True
        return edges if barred is None else edges | barred

    def _edges_barred_to(self, carrier_type: str | None) -> Flags | None:
        if not (carrier_type or self._bar_untyped):
            return None
        barred = np.zeros(len(self._graph.edges), bool)
        barred[[edge for edge, types in self._restricted if carrier_type not in types]] = True
        barred[list(self._shunned.get(carrier_type or "", ()))] = True
        return barred if barred.any() else None

    def screen(self, routes: Sequence[Sequence[str]], request: Request) -> CandidateSet:
        passed = _passed(request)
        verdicts: list[list[int] | Refusal] = []
        for route in routes:
            fault = self._fault(route, request, passed)
            verdicts.append(
                Refusal(Status.INFEASIBLE, fault) if fault else self._usable_edges(route, request)
            )
        return CandidateSet.of(routes, verdicts)

    def _fault(self, route: Sequence[str], request: Request, passed: set[str]) -> str | None:
        closed = request.closed
        if len(route) < 2:
            return "it has no edge"
        if len(route) - 1 > self._max_edges:
            return f"it has {len(route) - 1} edges, and the limit is {self._max_edges}"
        if route[0] != request.origin:
            return f"it starts at {route[0]}, not at the origin {request.origin}"
        if route[-1] not in request.destinations:
            others = " or an alternative" if request.alternatives else ""
            return f"it ends at {route[-1]}, not at the destination {request.destination}{others}"
        seen = set()
        for node in route:
            if node in seen:
                return f"it loops through {node}"
            if node in closed.nodes and node != request.origin:
                return f"node {node} is closed"
            if node in passed:
                return f"it goes back through {node}, which the carrier has visited"
            seen.add(node)
        for edge in pairwise(route) if closed.edges else ():
            if edge in closed.edges:
                return f"edge {'>'.join(edge)} is closed"
        return None

    def _usable_edges(self, route: Sequence[str], request: Request) -> list[int] | Refusal:
        """Choose the most used of the usable cars at each step.

        If a route is both infeasible and unsupported, report it as infeasible.
        """
        graph, barred = self._graph, self._barred_to(request.carrier_type)
        edges, refusals = [], []
        for ends in pairwise(route):
            cars = graph.cars.get(ends, ())
            faults = [self._refusal(car, request, barred) for car in cars] or [self._unknown(ends)]
            if None in faults:
                edges.append(cars[faults.index(None)])
            else:
                refusals += [fault for fault in faults if fault]
        return min(refusals, key=lambda refusal: refusal.status) if refusals else edges

    def _unknown(self, ends: tuple[str, str]) -> Refusal:
        nodes = [f"node {node}" for node in ends if node not in self._graph.node_index]
        what = " and ".join([*nodes, f"edge {'>'.join(ends)}"])
        return Refusal(Status.UNSUPPORTED, f"neither the model's log nor the edge table has {what}")

    def _refusal(self, edge: int, request: Request, barred: Flags | None) -> Refusal | None:
        graph, closed_devices = self._graph, request.closed.devices
        if not (closed_devices or self.unsupported[edge] or (barred is not None and barred[edge])):
            return None
        name, device = f"edge {'>'.join(graph.edges[edge])}", graph.devices[graph.edge_device[edge]]
        if device in closed_devices:
            return Refusal(Status.INFEASIBLE, f"device {device}, which serves {name}, is closed")
        if not graph.enabled[edge]:
            return Refusal(Status.INFEASIBLE, f"{name} is not enabled in the edge table")
        if barred is not None and barred[edge]:
            verb = "does not allow" if graph.declared[edge] else "has never been used by"
            carrier = f"of type {request.carrier_type}" if request.carrier_type else "that gives no type"
            return Refusal(Status.INFEASIBLE, f"{name} {verb} a carrier {carrier}")
        if edge in self._doubts:
            return Refusal(Status.UNSUPPORTED, f"{name} {self._doubts[edge]}")
        if self._undeclared[edge]:
            return Refusal(Status.UNSUPPORTED, f"{name} is not declared, and only declared edges are used")
        if self.unsupported[edge]:
            counts = f"{graph.edge_count[edge]} of the {self._min_traversals}"
            return Refusal(Status.UNSUPPORTED, f"{name} has {counts} traversals needed")
        return None


def _passed(request: Request) -> set[str]:
    # Some callers include the node where the carrier is now.
    return set(request.visited) - {request.origin}
