"""Generating candidates where the dispatcher supplies none, and choosing the cars for those that it does."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from fabroute.server.routing.candidates.k_shortest import k_shortest
from fabroute.server.routing.candidates.screening import CandidateSet, Screen
from fabroute.server.routing.candidates.search import Network
from fabroute.server.routing.candidates.tolls import tolled_costs
from fabroute.server.routing.compiled import Flags, Floats
from fabroute.server.routing.network.reference import Reference
from fabroute.server.routing.request import Request
from fabroute.server.routing.settings import PolicySettings
from fabroute.server.routing.state.closures import opens_at
from fabroute.server.routing.state.in_flight.forecast import waits_on_arrival
from fabroute.server.routing.state.plant_state import PlantState
from fabroute.server.routing.state.situation import Situation, situation_at

_CACHED_PAIRS = 4096
# The forecast holds only the commands issued so far. Those still to come make this share of the usual wait.
_UNFORESEEN_SHARE = 0.5
# Dearer than any way round, and yet not closed.
_LAST_RESORT_SECONDS = 1e7


class Generator:
    def __init__(self, reference: Reference, screen: Screen, policy: PolicySettings) -> None:
        self._reference, self._screen, self._policy = reference, screen, policy
        self._graph = graph = reference.graph
        turns = graph.turns if policy.seen_turns_only else None
        self._turns = None if turns is None else set(map(tuple, turns.tolist()))
        self._network = Network(graph.edge_from, graph.edge_to, graph.relay, turns)
        self._empty_plant = situation_at(reference, PlantState(reference), 0)
        self._longest_closure = policy.longest_closure_wait_minutes * 60.0
        unusable = np.where(screen.unsupported, np.inf, 0.0)
        self._unforeseen = unusable + np.maximum(
            _UNFORESEEN_SHARE * reference.usual.edge_queue, reference.usual.device_delay[graph.edge_device]
        )
        self._static = unusable + reference.static_weights
        self._as_logged = self._static + _LAST_RESORT_SECONDS * (graph.edge_count == 0)
        self._usual_routes = {
            (graph.edges[route[0]][0], graph.edges[route[-1]][1]): route for route in reference.usual_routes
        }
        self._kept = lru_cache(_CACHED_PAIRS)(self._unhindered)
        self._kept_shortest = lru_cache(_CACHED_PAIRS)(self._shortest)

    def candidates(
        self, request: Request, situation: Situation | None = None, full: Flags | None = None
    ) -> CandidateSet:
        """On the situation's live costs, or with none, on static weights. `full` marks the nodes to shun."""
        closed = self._screen.closed_edges(request)
        if situation is None or self._policy.candidate_search == "shortest":
            shut = self._shut_for_long(situation)
            if closed is None and shut is None and full is None and not request.alternatives:
                return self._set_of(self._kept(request.origin, request.destination))
            return self._set_of(self._on_static_weights(request, _either(closed, shut), full))
        reference, balanced = self._reference, (request.rule or self._policy.rule) == "balanced"
        costs, waiting = tolled_costs(
            float(self._policy.delay_to_others_weight * balanced), situation.due, reference.usual.device_busy,
            reference.servers, self._graph.edge_device, situation.conditions.transfer, self._unforeseen,
        )  # fmt: skip
        costs = self._barring(costs, closed, full)
        count = self._policy.candidate_count
        found = self._best(request, costs, situation, count, waiting)
        # The static route is scored too, which shows what a way round is saving.
        shown = self._turns is None and count > 1
        static = self._kept_shortest(request.origin, request.destination) if shown else []
        if static and static not in found and (closed is None or not closed[static].any()):
            found = [*found[: count - 1], static]
        return self._set_of(found)

    def warm_up(self, situation: Situation) -> None:
        """For the kernels that few calls need."""
        plant = situation.conditions
        opens_at(plant.closures, 0, 0, plant.moment, 0.0, 0.0)
        waits_on_arrival(plant, situation.forecast.visits, 0, 0, 0, 0.0, 0)
        self._best(Request("", *self._graph.edges[0], 0), self._as_logged, situation, 1)

    def usual_route(self, request: Request, situation: Situation) -> CandidateSet:
        """The route that the site would give, blind to queues, or if it is closed, the shortest open one."""
        now, empty = situation.conditions, self._empty_plant
        blind = empty._replace(
            conditions=empty.conditions._replace(
                moment=now.moment, closures=now.closures, closure_bounds=now.closure_bounds
            )
        )
        costs = self._barring(self._as_logged, self._screen.closed_edges(request), None)
        habitual = self._usual_routes.get((request.origin, request.destination), [])
        # Its own edges cost next to nothing, so it is found unless a closure breaks it.
        favouring = costs.copy()
        favouring[habitual] *= 1e-3
        asked = Request("", request.origin, request.destination, 0)
        found = self._best(asked, favouring, blind, 1)
        return self._set_of(
            found
            if found == [habitual]
            else self._best(asked, costs, blind, 1) or self._best(request, costs, blind, 1)
        )

    def with_best_cars(
        self, candidates: CandidateSet, request: Request, situation: Situation
    ) -> CandidateSet:
        """Where several devices join two nodes of a route, the one that would get the carrier there first."""
        graph, (edges, bounds) = self._graph, candidates.paths
        if (graph.next_car[edges] == edges).all():
            return candidates
        closed = _either(self._screen.closed_edges(request), self._screen.unsupported)
        plant, (visits, firsts, ends) = situation.conditions, situation.forecast
        priority, edges, lead = self._reference.priority_of(request.priority), edges.copy(), 0.0

        def seconds(car: int) -> float:
            device = graph.edge_device[car]
            waits = waits_on_arrival(plant, visits, firsts[device], ends[device], car, lead, priority)
            return float(sum(waits) + plant.delay[device] + plant.transfer[car])

        starts = set(bounds.tolist())
        for row, edge in enumerate(edges.tolist()):
            lead = 0.0 if row in starts else lead
            edges[row] = min(
                (car for car in graph.cars[graph.edges[edge]] if closed is None or not closed[car]),
                key=seconds,
            )
            lead += seconds(edges.item(row))
        return candidates._replace(paths=candidates.paths._replace(edges=edges))

    def _shortest(self, origin: str, destination: str) -> list[int]:
        index = self._graph.node_index
        if origin not in index or destination not in index:
            return []
        return self._network.shortest(self._as_logged, index[origin], index[destination])

    def _unhindered(self, origin: str, destination: str) -> list[list[int]]:
        return self._on_static_weights(Request("", origin, destination, 0), None, None)

    def _on_static_weights(
        self, request: Request, closed: Flags | None, full: Flags | None
    ) -> list[list[int]]:
        policy, costs = self._policy, self._barring(self._static, closed, full)
        if policy.candidate_search == "diverse":
            return self._best(request, costs, self._empty_plant, policy.candidate_count)
        origin = self._graph.node_index.get(request.origin)
        if origin is None:
            return []
        return k_shortest(
            self._graph,
            costs,
            self._ends(request),
            origin,
            self._turns,
            policy.candidate_count,
            policy.max_detour,
        )

    def _best(
        self,
        request: Request,
        costs: Floats,
        situation: Situation,
        count: int,
        wait_tolls: Floats | None = None,
    ) -> list[list[int]]:
        origin = self._graph.node_index.get(request.origin)
        if origin is None:
            return []
        wait_tolls = np.zeros(len(self._graph.devices)) if wait_tolls is None else wait_tolls
        return self._network.best_routes(
            costs, wait_tolls, self._ends(request), origin, situation.conditions, situation.forecast,
            self._reference.priority_of(request.priority), self._longest_closure, count,
            self._policy.max_detour,
        )  # fmt: skip

    def _ends(self, request: Request) -> Floats:
        ends, extras = np.full(len(self._graph.nodes), np.inf), request.destinations
        least = min(extras.values())
        for node, extra in extras.items():
            if node in self._graph.node_index and node != request.origin:
                ends[self._graph.node_index[node]] = min(extra - least, _LAST_RESORT_SECONDS / 10)
        return ends

    def _barring(self, costs: Floats, closed: Flags | None, full: Flags | None) -> Floats:
        costs = costs if full is None else costs + _LAST_RESORT_SECONDS * full[self._graph.edge_to]
        return costs if closed is None else np.where(closed, np.inf, costs)

    def _shut_for_long(self, situation: Situation | None) -> Flags | None:
        """Static weights know no time of arrival, so they shun what the longest wait would not open."""
        if situation is None or not len(situation.conditions.closures):
            return None
        plant, shut = situation.conditions, np.zeros(len(self._graph.edges), bool)
        for edge in np.flatnonzero(np.diff(plant.closure_bounds)).tolist():
            first, end = plant.closure_bounds[edge : edge + 2].tolist()
            later = self._longest_closure
            shut[edge] = (
                opens_at(plant.closures, first, end, plant.moment, later, plant.transfer.item(edge)) > later
            )
        return shut if shut.any() else None

    def _set_of(self, found: Sequence[list[int]]) -> CandidateSet:
        names = self._graph.edges
        routes: dict[tuple[str, ...], list[int]] = {}
        for path in found:
            if len(path) <= self._policy.max_path_edges:
                # A client knows a candidate by its nodes, so only the best cars for them are kept.
                routes.setdefault((names[path[0]][0], *[names[edge][1] for edge in path]), path)
        return CandidateSet.of(list(routes), list(routes.values()))


def _either(first: Flags | None, second: Flags | None) -> Flags | None:
    return first if second is None else second if first is None else first | second
