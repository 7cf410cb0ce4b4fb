"""Finds the edges that a carrier type has avoided too consistently for chance."""

import math
from collections import Counter, defaultdict
from collections.abc import Sequence

from fabroute.server.routing.network.graph import Graph
from fabroute.server.routing.network.trips import Trip
from fabroute.server.routing.network.tuning import BATCH, SIGNIFICANCE


def shunned_edges(trips: Sequence[Trip], graph: Graph) -> dict[str, list[int]]:
    """Return the avoided edges of each type. A declared edge is never included.

    Fisher's exact test compares only commands with the same origin and destination, because a type that had
    no reason to go near an edge is no evidence about it.
    """
    batches: defaultdict[tuple[str, str], defaultdict[tuple[str, int], set[int]]]
    batches = defaultdict(lambda: defaultdict(set))
    for trip in trips:
        if trip.carrier_type and trip.plan:
            driven = batches[trip.plan[0], trip.plan[-1]][trip.carrier_type, trip.decided_at // BATCH]
            driven.update(graph.edge_of(*move.edge, move.row.device) for move in trip.moves)
    used: set[tuple[str, int]] = set()
    log_chances: defaultdict[tuple[str, int], float] = defaultdict(float)
    for flow in batches.values():
        used.update((name, edge) for (name, _), edges in flow.items() for edge in edges)
        types = Counter(name for name, _ in flow)
        for edge, uses in Counter(edge for edges in flow.values() for edge in edges).items():
            for name, own in types.items():
                if own + uses <= len(flow):
                    log_chances[name, edge] += _log_ways(len(flow) - own, uses) - _log_ways(len(flow), uses)
    shunned = defaultdict(list)
    for (name, edge), log_chance in sorted(log_chances.items()):
        if log_chance < math.log(SIGNIFICANCE) and (name, edge) not in used and not graph.declared[edge]:
            shunned[name].append(edge)
    return dict(shunned)


def _log_ways(among: int, chosen: int) -> float:
    return math.lgamma(among + 1) - math.lgamma(among - chosen + 1)
