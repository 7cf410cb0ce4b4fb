"""Builds a Reference from a log."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fabroute.server.routing.compiled import Flags, Floats, Ints
from fabroute.server.routing.feeds import COMMANDS
from fabroute.server.routing.network.graph import Graph, by_frequency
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
    SeenOutages,
    learn_reliability,
    placeholder_carriers,
)
from fabroute.server.routing.network.habits.service_order import (
    ServiceOrder,
    learn_service_order,
    usual_priority_of,
)
from fabroute.server.routing.network.habits.usual_routes import usual_routes
from fabroute.server.routing.network.habits.vehicles import learn_vehicles, passing_through
from fabroute.server.routing.network.history.columns import History
from fabroute.server.routing.network.history.parts import PlantPart, PlantParts
from fabroute.server.routing.network.history.reading import history_of
from fabroute.server.routing.network.layout import Logged, graph_of
from fabroute.server.routing.network.moves import Moves, ordinary, span_seconds, transfer_fences, wait_fences
from fabroute.server.routing.network.overlay import with_layout
from fabroute.server.routing.network.reference import Reference
from fabroute.server.routing.network.trips import Trip
from fabroute.server.routing.network.tuning import EXTREME, FAR_OUT, LONGEST_EXPIRY
from fabroute.server.routing.network.usual_times import (
    UsualTimes,
    server_counts,
    static_weights,
    transfer_scales,
    usual_of,
)
from fabroute.server.routing.records import HOUR, MINUTE, SECOND, Log
from fabroute.server.routing.settings import MethodSettings


class Counted(NamedTuple):
    reference: Reference
    parts: PlantParts
    # For each move: whether its carrier was parked, and so was in no queue.
    parked: Flags
    # The working time that the moves cover.
    span_seconds: float


class _PartFigures(NamedTuple):
    """See `PlantParts.merged`, which needs these names."""

    usual: UsualTimes
    free: Floats
    static_weights: Floats
    scales: Floats
    queueing: Floats
    wait_fences: Floats
    transfer_fences: Floats
    device_servers: Ints
    device_by_priority: Flags
    device_reordering: Floats


def build_reference(
    log: Log, trips: Sequence[Trip], until: int, settings: MethodSettings, *, free_flow: bool = False
) -> Reference:
    """With `free_flow`, an edge that load slows gets its free time, and not its mean in the log."""
    return count_history(history_of(log, trips, until), settings, free_flow=free_flow).reference


def count_history(history: History, settings: MethodSettings, *, free_flow: bool = False) -> Counted:
    graph = graph_of(Logged.in_routes(history.hops, history.route_counts()), history.layout)
    parts = PlantParts(history, graph)
    graph = replace(graph, odd=odd_edges(parts, graph))
    # The figures of the whole plant need no more than a sample.
    sampled, sample, _ = whole_trips = parts.sample()
    vehicles = learn_vehicles(history, whole_trips, graph) if free_flow else None
    span, usual_priority = span_seconds(sample), usual_priority_of(history.trips["priority"])
    parked, outages = np.zeros(len(history.hop), bool), []

    def count(part: PlantPart) -> _PartFigures:
        moves, own_graph = part.moves, replace(graph, edge_count=graph.edge_count * part.owns)
        passing = passing_through(history, part, vehicles)
        free = free_transfers(passing, own_graph) if free_flow else np.full(len(graph.edges), np.inf)
        usual, fenced = usual_of(passing, graph, span, free), ordinary(passing, graph)
        priorities = np.nan_to_num(history.trips["priority"][moves.trip], nan=usual_priority)
        order, parked[part.rows] = learn_service_order(priorities, moves, graph, usual)
        outages.append(SeenOutages.of(moves, parked[part.rows], graph, usual))
        unhindered = at_free_flow(fenced, free)
        return _PartFigures(
            usual,
            free,
            static_weights(fenced, graph, usual.edge_transfer),
            transfer_scales(unhindered, graph, usual.edge_transfer),
            np.bincount(fenced.edge, np.nan_to_num(fenced.queue), len(graph.edges)).astype(np.float64),
            wait_fences(moves, graph),
            transfer_fences(moves, graph),
            server_counts(unhindered, graph),
            order.by_priority,
            order.reordering_seconds,
        )

    figures = parts.merged(count)
    free = figures.free if free_flow else None
    ratios = _delay_ratios(sample.where(~np.isnan(sample.queue) & ~parked[sampled]), graph, figures, free)
    limits = history.feed_times.silence_limits(
        history.start, min(history.until, history.end + HOUR), int(settings.min_stale_minutes * MINUTE)
    )
    counted = Reference(
        graph=graph,
        usual=figures.usual,
        static_weights=figures.static_weights,
        transfer_scales=figures.scales,
        servers=figures.device_servers,
        risk_thresholds=np.quantile(ratios, settings.risk_percentiles),
        edges_by_queueing=np.argsort(-figures.queueing, kind="stable"),
        carrier_types=_carrier_types(history),
        expiry=_expiry(sample, figures, settings),
        silence_limits=limits,
        reliability=learn_reliability(history, outages, parked, graph),
        service_order=ServiceOrder(figures.device_by_priority, figures.device_reordering, usual_priority),
        onward_moves=None if COMMANDS in limits else learn_onward_moves(history, graph),
        shunned_edges=shunned_edges(history, graph),
        usual_routes=usual_routes(history, graph),
        placeholder_carriers=placeholder_carriers(history),
        wait_fences=figures.wait_fences,
        transfer_fences=figures.transfer_fences,
        successors=replaced_devices(parts, sample, graph),
        free_transfers=free,
        vehicles=vehicles,
    )
    # Undriven edges get their values from the same code that a server runs when it reads the layout.
    reference = with_layout(counted, history.layout)
    return Counted(reference, PlantParts(history, reference.graph), parked, span)


def _delay_ratios(queued: Moves, graph: Graph, figures: _PartFigures, free: Floats | None) -> Floats:
    """The waits as multiples of their edges' transfer times. The risk levels are percentiles of these."""
    if not len(queued.edge):
        return np.zeros(1)
    ratios = (queued.queue + hidden_waits(free, queued.edge, queued.transfer)) / figures.scales[queued.edge]
    if runs_on_tracks(graph, free):
        # A path has tens of edges, so nearly every one would meet a level that one move in twenty reaches.
        return np.maximum.reduceat(ratios, np.flatnonzero(np.diff(queued.trip, prepend=-1)))
    return ratios


def _expiry(moves: Moves, figures: _PartFigures, settings: MethodSettings) -> int:
    seconds = np.nan_to_num(np.minimum(moves.queue, figures.wait_fences[moves.edge])) + moves.transfer
    slowest = float(np.quantile(seconds[moves.transfer <= figures.transfer_fences[moves.edge]], EXTREME))
    return int(min(LONGEST_EXPIRY, max(settings.min_expiry_hours * HOUR, FAR_OUT * (slowest * SECOND))))


def _carrier_types(history: History) -> list[str]:
    types = history.trips["carrier_type"]
    numbers, counts = np.unique(types[types >= 0], return_counts=True)
    return by_frequency(Counter({history.names[n]: int(c) for n, c in zip(numbers, counts, strict=True)}))
