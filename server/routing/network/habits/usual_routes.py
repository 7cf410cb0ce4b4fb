"""The routes that the site's own MCS uses between two places."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from hashlib import sha256
from typing import NamedTuple

from fabroute.server.routing.network.graph import Graph
from fabroute.server.routing.network.history.columns import History

# Only the busiest flows are kept, to limit a model's size.
_MOST_ROUTES = 5000


class SiteRoute(NamedTuple):
    """A route given by names, not numbers, so that it stays valid under any model."""

    nodes: Sequence[str]
    devices: Sequence[str | None]
    # How many commands took it.
    commands: int


# By origin and destination.
SiteRoutes = Mapping[tuple[str, str], Sequence[SiteRoute]]


def by_flow(routes: Iterable[SiteRoute]) -> SiteRoutes:
    flows: dict[tuple[str, str], list[SiteRoute]] = {}
    for route in routes:
        flows.setdefault((route.nodes[0], route.nodes[-1]), []).append(route)
    return flows


def in_drawn_order(routes: Sequence[SiteRoute], command_id: str) -> list[SiteRoute]:
    """A weighted shuffle: a route that twice as many commands took comes first twice as often.

    The draw is a hash of the command's id, so retries, replicas and replays all get the same order.
    """

    def exponential_draw(number: int) -> float:
        digest = sha256(f"{number} {command_id}".encode()).digest()
        return -math.log((int.from_bytes(digest[:6]) + 1) / 2**48) / routes[number].commands

    return [routes[number] for number in sorted(range(len(routes)), key=exponential_draw)]


def usual_routes(history: History, graph: Graph) -> list[list[int]]:
    """Return each flow's most common route, as edge numbers. Commands that fabroute advised are left out."""
    hops, edges = history.hops, history.edges_in(graph).tolist()
    flows: defaultdict[tuple[str, str], Counter[tuple[int, ...]]] = defaultdict(Counter)
    for route, trips in history.route_counts(history.trips["whole"] & ~history.trips["advised"]):
        flows[hops[route[0]].from_node, hops[route[-1]].to_node][tuple(edges[hop] for hop in route)] += trips
    commonest = sorted((routes.most_common(1)[0] for routes in flows.values()), key=lambda found: -found[1])
    return [list(route) for route, count in commonest[:_MOST_ROUTES] if count > 1]
