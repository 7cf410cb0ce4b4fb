"""Generates candidates if the caller supplies none, and chooses the cars for those that it does supply."""

import math
from collections.abc import Sequence
from functools import lru_cache
from itertools import pairwise

import numpy as np

from fabroute.server.routing.candidates.k_shortest import k_shortest
from fabroute.server.routing.candidates.pricing import Tariff, least_costs, path_prices, price_edge
from fabroute.server.routing.candidates.screening import CandidateSet, Screen
from fabroute.server.routing.candidates.search import Ends, Network
from fabroute.server.routing.candidates.troubles import obstacle_avoided
from fabroute.server.routing.candidates.tuning import UNFORESEEN_SHARE
from fabroute.server.routing.compiled import Flags, Floats
from fabroute.server.routing.cost import Prices
from fabroute.server.routing.network.habits.usual_routes import SiteRoutes, in_drawn_order
from fabroute.server.routing.network.reference import Reference
from fabroute.server.routing.request import Request
from fabroute.server.routing.settings import PolicySettings
from fabroute.server.routing.state.closures import opens_at
from fabroute.server.routing.state.picture import Picture
from fabroute.server.routing.state.plant_state import PlantState

# A cost higher than any detour. An edge with this cost is used only if there is no other route.
LAST_RESORT_SECONDS = 1e7
_CACHED_PAIRS = 4096


class Generator:
    def __init__(self, reference: Reference, screen: Screen, policy: PolicySettings) -> None:
        self._screen, self._policy = screen, policy
        self._graph = graph = reference.graph
        turns = graph.turns if policy.seen_turns_only else None
        self._turns = None if turns is None else set(map(tuple, turns.tolist()))
        self._network = Network(graph.edge_from, graph.edge_to, graph.relay, turns)
        self._empty_plant = PlantState(reference).picture(0)
        self._longest_closure = policy.longest_closure_wait_minutes * 60.0
        unusable = np.where(screen.unsupported, np.inf, 0.0)
        # A usual wait longer than a move is the old router's jam, and would keep the search off the edge.
        waits = np.minimum(reference.usual.edge_queue, reference.usual.edge_transfer)
        self._unforeseen = unusable + np.maximum(
            UNFORESEEN_SHARE * waits, reference.usual.device_delay[graph.edge_device]
        )
        self._static = unusable + reference.static_weights
        self._as_logged = self._static + LAST_RESORT_SECONDS * (graph.edge_count == 0)
        self._usual_routes = {
            (graph.edges[route[0]][0], graph.edges[route[-1]][1]): route for route in reference.usual_routes
        }
        self._kept = lru_cache(_CACHED_PAIRS)(self._unhindered)
        self._kept_shortest = lru_cache(_CACHED_PAIRS)(self._shortest)

    def candidates(self, request: Request, picture: Picture | None = None) -> CandidateSet:
        """Search on the picture's live costs, or on static weights if no picture is given."""
        closed, count = self._closed_edges(request), self._policy.candidate_count
        if picture is None or self._policy.candidate_search == "shortest":
            return self._set_of(self._on_static_weights(request, closed, picture or self._empty_plant))
        tariff = self._live_tariff(request, picture, closed)
        found = self._best(request, tariff, count, picture)
        # The static route is scored too, to show how much a detour saves.
        shown = self._turns is None and count > 1
        static = self._kept_shortest(request.origin, request.destination) if shown else []
        if static and static not in found and (closed is None or not closed[static].any()):
            found = [*found[: count - 1], static]
        return self._set_of(found)

    def warm_up(self, picture: Picture) -> None:
        """Run the kernels that few calls need, so that no call waits for them to load."""
        request = Request("", *self._graph.edges[0], 0)
        tariff = self._live_tariff(request, picture, None)
        opens_at(picture.plant.closures, 0, picture.moment, 0.0, 0.0)
        price_edge(tariff, 0, 0.0)
        least_costs(tariff.prices, tariff.seconds, tariff.into_full)
        path_prices(tariff, np.zeros(1, np.int64))
        self._best(request, tariff, 1, picture)

    def usual_route(
        self, request: Request, picture: Picture, site_routes: SiteRoutes | None = None
    ) -> CandidateSet:
        """Return one of the site's own routes or, if none can be used, the shortest usable route.

        Like an MCS, this ignores queues, but avoids closures, alarms and full nodes.
        """
        empty, stopped = self._empty_plant, picture.stopped_or_full
        plant = empty.plant._replace(moment=picture.moment, closures=picture.plant.closures)
        seconds = _barring(self._as_logged, self._closed_edges(request))
        tariff = self._tariff(request, empty, seconds)._replace(outlook=empty.outlook._replace(plant=plant))
        avoiding = tariff._replace(seconds=seconds + LAST_RESORT_SECONDS * stopped)
        shortest = self._best(request, avoiding, 1, empty)
        unavoidable = stopped[shortest[0]].sum() if shortest else 0
        for habitual in self._habits(request, site_routes):
            # Make the route's own edges almost free, so that the search finds it unless it is closed.
            favouring = seconds.copy()
            favouring[habitual] /= LAST_RESORT_SECONDS
            found = self._best(request, tariff._replace(seconds=favouring), 1, empty)
            if found == [habitual] and stopped[habitual].sum() <= unavoidable:
                return self._set_of(found)
        return self._set_of(shortest)

    def with_best_cars(self, candidates: CandidateSet, request: Request, picture: Picture) -> CandidateSet:
        """Wherever several devices join two nodes of a route, choose the cheapest one."""
        graph, (edges, bounds) = self._graph, candidates.paths
        if (graph.next_car[edges] == edges).all():
            return candidates
        # Keep a route even if all its cars are closed for too long, so that scoring can give the reason.
        tariff = self._live_tariff(request, picture, self._screen.closed_edges(request))
        tariff, edges = tariff._replace(longest_closure=np.inf), edges.copy()
        for first, end in pairwise(bounds.tolist()):
            lead = tariff.traveller.starts_in
            for row in range(first, end):
                cars = graph.cars[graph.edges[edges[row]]]
                (_, seconds), edges[row] = min((price_edge(tariff, car, lead), car) for car in cars)
                lead += seconds
        return candidates._replace(paths=candidates.paths._replace(edges=edges))

    def saving_in_sight(self, request: Request, picture: Picture, edges: Sequence[int]) -> float:
        """Estimate how much cheaper the best route is than `edges`, after the reroute margin.

        This uses only the forecast, so it needs one search and no trees.
        """
        tariff = self._live_tariff(request, picture, self._closed_edges(request))
        best = next(iter(self._best(request, tariff, 1, picture)), edges)
        if best == edges:
            return 0.0
        present, other = (path_prices(tariff, np.array(path)).tolist() for path in (edges, best))
        shared = set(best)
        differing = sum(price for edge, price in zip(edges, present, strict=True) if edge not in shared)
        if math.isinf(sum(present)):
            return math.inf
        return float(sum(present) - sum(other) - self._policy.reroute_margin * differing)

    def obstacle_gone_round(self, request: Request, path: Sequence[str], picture: Picture) -> str | None:
        """Describe the closure or fault on the static route that this path avoids, as a clause."""
        outlook = picture.outlook
        if not (
            len(outlook.plant.closures.periods)
            or len(outlook.blockages)
            or outlook.outages["chance"].max() >= 0.5
        ):
            return None
        cars = [car for ends in pairwise(path) for car in self._graph.cars[ends]]
        return obstacle_avoided(self._kept_shortest(request.origin, path[-1]), cars, 0.0, picture)

    def is_usual(self, route: Sequence[str]) -> bool:
        """Whether the site takes it most often between its ends, or with no such trip logged, it is the
        shortest."""
        edges = self._usual_routes.get((route[0], route[-1])) or self._kept_shortest(route[0], route[-1])
        return [self._graph.edges[edge] for edge in edges] == list(pairwise(route))

    def shut_for_long(self, picture: Picture) -> Flags:
        """Flag the edges that stay closed for longer than a carrier may wait.

        This is for searches that do not track the time of arrival.
        """
        plant, later = picture.plant, self._longest_closure
        shut = np.zeros(len(self._graph.edges), bool)
        for edge in np.flatnonzero(np.diff(plant.closures.bounds)).tolist():
            shut[edge] = (
                opens_at(plant.closures, edge, plant.moment, later, plant.transfer.item(edge)) > later
            )
        return shut

    def unseen_turns(self, request: Request, path: Sequence[int]) -> list[str]:
        """Describe each turn of the path that the settings forbid, as a clause."""
        names, turns = self._graph.edges, pairwise([*self._came_by(request)[:1], *path])
        return [
            f"the turn {'>'.join(names[first])}>{names[second][1]} is not in the log, "
            "and FABROUTE_SEEN_TURNS_ONLY is set"
            for first, second in turns
            if self._turns is not None and (first, second) not in self._turns
        ]

    def _habits(self, request: Request, site_routes: SiteRoutes | None) -> list[list[int]]:
        """Return the routes to try, in order. Without `site_routes`, use the most common route in the log."""
        flow = request.origin, request.destination
        if site_routes is None:
            return [self._usual_routes[flow]] if flow in self._usual_routes else []
        drawn = in_drawn_order(site_routes.get(flow, ()), request.command_id)
        routes = (list(map(self._graph.edge_of, each.nodes, each.nodes[1:], each.devices)) for each in drawn)
        return [edges for edges in routes if min(edges) >= 0]

    def _closed_edges(self, request: Request) -> Flags | None:
        """Flag the edges closed to this request.

        If turns are restricted, they depend on how the carrier came.
        """
        closed = self._screen.closed_edges(request)
        if self._turns is not None and (came_by := self._came_by(request)):
            closed = np.zeros(len(self._graph.edges), bool) if closed is None else closed.copy()
            for edge in self._network.leaving(self._graph.node_index[request.origin]).tolist():
                closed[edge] |= (came_by[0], edge) not in self._turns
        return closed

    def _came_by(self, request: Request) -> list[int]:
        """Return the edges to the origin from the last visited node that has any."""
        ways = (self._graph.cars.get((node, request.origin)) for node in reversed(request.visited))
        return next(filter(None, ways), [])

    def _live_tariff(self, request: Request, picture: Picture, closed: Flags | None) -> Tariff:
        return self._tariff(request, picture, _barring(picture.plant.transfer + self._unforeseen, closed))

    def _tariff(self, request: Request, picture: Picture, seconds: Floats) -> Tariff:
        traveller = picture.traveller(request.priority, self._graph.node_index.get(request.origin, -1))
        prices = Prices.of(request, self._policy)
        return Tariff(prices, picture.outlook, traveller, seconds, picture.into_full, self._longest_closure)

    def _shortest(self, origin: str, destination: str) -> list[int]:
        index = self._graph.node_index
        if origin not in index or destination not in index:
            return []
        return self._network.shortest(self._as_logged, index[origin], index[destination])

    def _on_static_weights(self, request: Request, closed: Flags | None, picture: Picture) -> list[list[int]]:
        shut, prices = self.shut_for_long(picture), Prices.of(request, self._policy)
        if closed is None and not (
            request.alternatives or shut.any() or (prices.full_node and picture.into_full.any())
        ):
            return self._kept(request.origin, request.destination)
        costs = least_costs(prices, _barring(_barring(self._static, closed), shut), picture.into_full)
        return self._on_fixed_costs(request, costs)

    def _unhindered(self, origin: str, destination: str) -> list[list[int]]:
        return self._on_fixed_costs(Request("", origin, destination, 0), self._static)

    def _on_fixed_costs(self, request: Request, costs: Floats) -> list[list[int]]:
        graph, policy, empty = self._graph, self._policy, self._empty_plant
        if policy.candidate_search == "diverse":
            return self._best(request, self._tariff(request, empty, costs), policy.candidate_count, empty)
        if (origin := graph.node_index.get(request.origin)) is None:
            return []
        ends = self._ends(request, empty).costs
        return k_shortest(graph, costs, ends, origin, self._turns, policy.candidate_count, policy.max_detour)

    def _best(self, request: Request, tariff: Tariff, count: int, picture: Picture) -> list[list[int]]:
        if (origin := self._graph.node_index.get(request.origin)) is None:
            return []
        return self._network.best_routes(
            tariff, origin, self._ends(request, picture), count, self._policy.max_detour
        )

    def _ends(self, request: Request, picture: Picture) -> Ends:
        costs, extras = np.full(len(self._graph.nodes), np.inf), request.destinations
        least = min(extras.values())
        for node, extra in extras.items():
            if node in self._graph.node_index and node != request.origin:
                costs[self._graph.node_index[node]] = min(extra - least, LAST_RESORT_SECONDS)
        # With one destination, the carriers bound for it are the same on every route, so they are ignored.
        return Ends(costs, (picture if request.alternatives else self._empty_plant).bound_for)

    def _set_of(self, found: Sequence[list[int]]) -> CandidateSet:
        names = self._graph.edges
        routes: dict[tuple[str, ...], list[int]] = {}
        for path in found:
            if len(path) <= self._policy.max_path_edges:
                # A client identifies a candidate by its nodes, so keep only the best choice of cars for them.
                routes.setdefault((names[path[0]][0], *[names[edge][1] for edge in path]), path)
        return CandidateSet.of(list(routes), list(routes.values()))


def _barring(seconds: Floats, closed: Flags | None) -> Floats:
    return seconds if closed is None else np.where(closed, np.inf, seconds)
