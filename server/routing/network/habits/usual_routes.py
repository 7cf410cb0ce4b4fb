"""The route that the site's own dispatcher usually gives between two places."""

from collections import Counter, defaultdict
from collections.abc import Sequence

from fabroute.server.routing.network.graph import Graph
from fabroute.server.routing.network.trips import Trip, is_whole
from fabroute.server.routing.records import Log

# Of the busiest flows, which bounds a model's size.
_MOST_ROUTES = 5000


def usual_routes(log: Log, trips: Sequence[Trip], graph: Graph, until: int) -> list[list[int]]:
    """As edge numbers. Commands that fabroute advised on are no guide to the site's habits."""
    advised = {
        decision.command_id for decision in log.decisions if decision.path and decision.decision_time < until
    }
    flows: defaultdict[tuple[str, str], Counter[tuple[int, ...]]] = defaultdict(Counter)
    for trip in trips:
        if trip.command_id not in advised and is_whole(trip):
            route = tuple(graph.edge_of(*move.edge, move.row.device) for move in trip.moves)
            flows[trip.moves[0].edge[0], trip.moves[-1].edge[1]][route] += 1
    commonest = sorted((routes.most_common(1)[0] for routes in flows.values()), key=lambda found: -found[1])
    return [list(route) for route, count in commonest[:_MOST_ROUTES] if count > 1]
