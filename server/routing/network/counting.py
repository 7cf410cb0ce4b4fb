"""Builds a Reference from a log."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fabroute.server.routing.feeds import COMMANDS
from fabroute.server.routing.network.graph import by_frequency
from fabroute.server.routing.network.habits.carrier_types import shunned_edges
from fabroute.server.routing.network.habits.doubted_edges import odd_edges, replaced_devices
from fabroute.server.routing.network.habits.free_flow import (
    at_free_flow,
    free_transfers,
    hidden_waits,
    runs_on_tracks,
)
from fabroute.server.routing.network.habits.onward_moves import learn_onward_moves
from fabroute.server.routing.network.habits.reliability import (
    learn_reliability,
    placeholder_carriers,
)
from fabroute.server.routing.network.habits.service_order import learn_service_order
from fabroute.server.routing.network.habits.usual_routes import usual_routes
from fabroute.server.routing.network.layout import build_graph
from fabroute.server.routing.network.moves import Moves, ordinary, span_seconds, transfer_fences, wait_fences
from fabroute.server.routing.network.overlay import with_layout
from fabroute.server.routing.network.reference import Reference
from fabroute.server.routing.network.staleness import silence_limits
from fabroute.server.routing.network.trips import Trip
from fabroute.server.routing.network.tuning import EXTREME, FAR_OUT, LONGEST_EXPIRY
from fabroute.server.routing.network.usual_times import (
    server_counts,
    static_weights,
    transfer_scales,
    usual_of,
)
from fabroute.server.routing.records import HOUR, MINUTE, SECOND, Log
from fabroute.server.routing.settings import MethodSettings


def build_reference(
    log: Log, trips: Sequence[Trip], until: int, settings: MethodSettings, *, free_flow: bool = False
) -> Reference:
    """With `free_flow`, an edge that load slows gets its free time, and not its mean in the log."""
    graph = build_graph(trips, log.nodes, log.edges, log.devices)
    moves = Moves.of(trips, graph)
    graph = replace(graph, odd=odd_edges(moves, graph))
    free = free_transfers(moves, graph) if free_flow else None
    usual, fenced = usual_of(moves, graph, span_seconds(moves), free), ordinary(moves, graph)
    unhindered = at_free_flow(fenced, free)
    service_order, parked = learn_service_order(trips, moves, graph, usual)
    scales = transfer_scales(unhindered, graph, usual.edge_transfer)
    queued = moves.where(~np.isnan(moves.queue) & ~parked)
    delays = queued.queue + hidden_waits(free, queued.edge, queued.transfer)
    ratios = delays / scales[queued.edge] if len(queued.edge) else np.zeros(1)
    if len(queued.edge) and runs_on_tracks(graph, free):
        # A path has tens of edges, so nearly every one would meet a level that one move in twenty reaches.
        ratios = np.maximum.reduceat(ratios, np.flatnonzero(np.diff(queued.trip, prepend=-1)))
    queueing = np.bincount(fenced.edge, np.nan_to_num(fenced.queue), len(graph.edges))
    slowest = float(np.quantile(np.nan_to_num(fenced.queue) + fenced.transfer, EXTREME)) * SECOND
    newest = min(until, max(move.row.completed_at for trip in trips for move in trip.moves) + HOUR)
    limits = silence_limits(log, trips[0].decided_at, newest, int(settings.min_stale_minutes * MINUTE))
    counted = Reference(
        graph=graph,
        usual=usual,
        static_weights=static_weights(fenced, graph, usual.edge_transfer),
        transfer_scales=scales,
        servers=server_counts(unhindered, graph),
        risk_thresholds=np.quantile(ratios, settings.risk_percentiles),
        edges_by_queueing=np.argsort(-queueing, kind="stable"),
        carrier_types=by_frequency(Counter(trip.carrier_type for trip in trips if trip.carrier_type)),
        expiry=int(min(LONGEST_EXPIRY, max(settings.min_expiry_hours * HOUR, FAR_OUT * slowest))),
        silence_limits=limits,
        reliability=learn_reliability(log, trips, moves, parked, graph, usual, until),
        service_order=service_order,
        onward_moves=None if COMMANDS in limits else learn_onward_moves(moves, graph),
        shunned_edges=shunned_edges(trips, graph),
        usual_routes=usual_routes(log, trips, graph, until),
        placeholder_carriers=placeholder_carriers(log, trips),
        wait_fences=wait_fences(moves, graph),
        transfer_fences=transfer_fences(moves, graph),
        successors=replaced_devices(moves, graph, log.closures),
        free_transfers=free,
    )
    # Undriven edges get their values from the same code that a server runs when it reads the layout.
    return with_layout(counted, log.layout)
