"""Generating candidates where the dispatcher supplies none."""

from collections import defaultdict
from functools import lru_cache
from itertools import islice, pairwise

import networkx
import numpy as np

from fabroute.server.routing.candidates.diverse_paths import DiverseSearch
from fabroute.server.routing.candidates.screening import CandidateSet, Screen
from fabroute.server.routing.compiled import Flags, Ints
from fabroute.server.routing.network.reference import Reference
from fabroute.server.routing.request import Request
from fabroute.server.routing.settings import PolicySettings

_CACHED_PAIRS = 4096
# With seen_turns_only, networkx's paths are filtered afterwards, and most may fail.
_TRIES_PER_PATH = 20


class Generator:
    def __init__(self, reference: Reference, screen: Screen, policy: PolicySettings) -> None:
        self._graph = graph = reference.graph
        self._weights = reference.static_weights
        self._screen = screen
        self._policy = policy
        turns = self._permitted_turns()
        self._turns = set(map(tuple, turns.tolist())) if policy.seen_turns_only else None
        self._diverse = DiverseSearch(self._weights, graph.edge_from, graph.edge_to, graph.edge_device, turns)
        self._with_nothing_closed = lru_cache(_CACHED_PAIRS)(
            lambda origin, destination: self._generate(origin, destination, screen.unsupported)
        )

    def candidates(self, request: Request) -> CandidateSet:
        origin = self._graph.node_index.get(request.origin)
        destination = self._graph.node_index.get(request.destination)
        if origin is None or destination is None or origin == destination:
            return CandidateSet.of([], [])
        closed = self._screen.closed_edges(request)
        if closed is None:
            return self._with_nothing_closed(origin, destination)
        return self._generate(origin, destination, closed | self._screen.unsupported)

    def _generate(self, origin: int, destination: int, closed: Flags) -> CandidateSet:
        policy, names = self._policy, self._graph.edges
        if policy.candidate_search == "diverse":
            found = self._diverse.paths(
                origin, destination, closed, policy.candidate_count, policy.max_detour
            )
        else:
            found = self._shortest(origin, destination, closed)
        found = [path for path in found if len(path) <= policy.max_path_edges]
        return CandidateSet.of(
            [(names[path[0]][0], *(names[edge][1] for edge in path)) for path in found], found
        )

    def _shortest(self, origin: int, destination: int, closed: Flags) -> list[list[int]]:
        graph, policy = self._graph, self._policy
        leaves = (graph.relay[graph.edge_from] | (graph.edge_from == origin)) & ~closed
        usable = np.flatnonzero(leaves & (graph.relay[graph.edge_to] | (graph.edge_to == destination)))
        network: networkx.DiGraph[int] = networkx.DiGraph()
        network.add_nodes_from((origin, destination))
        for edge in usable.tolist():
            ends = graph.edge_from.item(edge), graph.edge_to.item(edge)
            network.add_edge(*ends, weight=self._weights.item(edge), edge=edge)
        found: list[list[int]] = []
        if networkx.has_path(network, origin, destination):
            ranked = networkx.shortest_simple_paths(network, origin, destination, "weight")
            for nodes in islice(ranked, _TRIES_PER_PATH * policy.candidate_count):
                path = [network.edges[ends]["edge"] for ends in pairwise(nodes)]
                if found and self._weights[path].sum() > policy.max_detour * self._weights[found[0]].sum():
                    break
                if self._turns is None or self._turns.issuperset(pairwise(path)):
                    found.append(path)
                if len(found) == policy.candidate_count:
                    break
        return found

    def _permitted_turns(self) -> Ints:
        """A carrier passes only through relay nodes, and never straight back."""
        graph = self._graph
        turns = graph.turns
        if not self._policy.seen_turns_only:
            leaving = defaultdict(list)
            for edge, node in enumerate(graph.edge_from.tolist()):
                leaving[node].append(edge)
            pairs = [
                (edge, after) for edge, node in enumerate(graph.edge_to.tolist()) for after in leaving[node]
            ]
            turns = np.array(pairs, np.int64).reshape(-1, 2)
        first, second = turns.T
        kept: Ints = turns[
            graph.relay[graph.edge_to[first]] & (graph.edge_from[first] != graph.edge_to[second])
        ]
        return kept
