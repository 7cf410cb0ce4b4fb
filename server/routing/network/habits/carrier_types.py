"""Finds the edges that a carrier type has avoided too consistently for chance."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator

import numpy as np

from fabroute.server.routing.network.graph import Graph
from fabroute.server.routing.network.history.columns import History
from fabroute.server.routing.network.tuning import BATCH, SIGNIFICANCE


def shunned_edges(history: History, graph: Graph) -> dict[str, list[int]]:
    """Return the avoided edges of each type. A declared edge is never included.

    Fisher's exact test compares only commands with the same origin and destination, because a type that had
    no reason to go near an edge is no evidence about it.
    """
    used: set[tuple[str, int]] = set()
    log_chances: defaultdict[tuple[str, int], float] = defaultdict(float)
    for flow in _batches_by_flow(history, graph):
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


def _batches_by_flow(history: History, graph: Graph) -> Iterator[dict[tuple[str, int], set[int]]]:
    """For each origin and destination, yield the edges that each type drove in each batch."""
    trips, edges = history.trips, history.edges_in(graph).tolist()
    typed = np.flatnonzero((trips["carrier_type"] >= 0) & (trips["origin"] >= 0))
    flows = trips["origin"][typed].astype(np.int64) * len(history.names) + trips["destination"][typed]
    order = np.argsort(flows, kind="stable")
    columns = trips[["carrier_type", "decided_at", "route"]]
    for rows in np.split(typed[order], np.flatnonzero(np.diff(flows[order])) + 1):
        batches: defaultdict[tuple[str, int], set[int]] = defaultdict(set)
        for kind, decided_at, route in columns[rows].tolist():
            batches[history.names[kind], decided_at // BATCH].update(edges[h] for h in history.routes[route])
        yield batches


def _log_ways(among: int, chosen: int) -> float:
    return math.lgamma(among + 1) - math.lgamma(among - chosen + 1)
