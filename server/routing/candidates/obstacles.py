"""Explains why there is no route, by finding the path with the fewest obstacles."""

import numpy as np

from fabroute.server.routing.candidates.generator import LAST_RESORT_SECONDS, Generator
from fabroute.server.routing.candidates.screening import Screen
from fabroute.server.routing.candidates.search import Network
from fabroute.server.routing.network.reference import Reference
from fabroute.server.routing.request import Request
from fabroute.server.routing.state.picture import Picture

_MOST_TOLD = 3


class Obstacles:
    def __init__(self, reference: Reference, screen: Screen, generator: Generator) -> None:
        self._reference, self._screen, self._generator = reference, screen, generator
        graph = reference.graph
        self._anywhere = Network(graph.edge_from, graph.edge_to, np.ones(len(graph.nodes), bool))

    def on_the_way(self, request: Request, picture: Picture) -> list[str] | None:
        """Describe each obstacle as a clause. Return None if no path at all leads to a destination."""
        graph, screen = self._reference.graph, self._screen
        origin = graph.node_index[request.origin]
        ends = [graph.node_index[node] for node in request.destinations if node in graph.node_index]
        closed, shut = screen.closed_edges(request), self._generator.shut_for_long(picture)
        barred = screen.unsupported | shut | (False if closed is None else closed)
        no_relay = ~graph.relay[graph.edge_from] & (graph.edge_from != origin)
        # Almost any tool could be a relay in theory, so suggest that only as a last resort.
        weights = self._reference.static_weights + LAST_RESORT_SECONDS * (barred + 2.0 * no_relay)
        path = self._anywhere.shortest(weights, origin, *(end for end in ends if end != origin))
        if not path:
            return None
        route = [request.origin, *(graph.edges[edge][1] for edge in path)]
        (refusal,) = screen.screen([route], request).refusals
        found = [refusal.detail] if refusal else []
        for edge in path:
            if no_relay[edge]:
                found.append(f"node {graph.edges[edge][0]} is not a relay, so carriers may not pass through")
            if shut[edge]:
                found.append(picture.closed.reason(edge, picture.moment))
        found += self._generator.unseen_turns(request, path)
        return list(dict.fromkeys(found))[:_MOST_TOLD]
