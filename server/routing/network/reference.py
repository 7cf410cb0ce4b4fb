"""Everything that is counted, rather than fitted, in the reference period."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from fabroute.server.routing.compiled import Floats, Ints
from fabroute.server.routing.feeds import COMMANDS, TELEMETRY, TRAVERSALS
from fabroute.server.routing.network.graph import Graph, by_frequency
from fabroute.server.routing.network.groups import group_quantiles
from fabroute.server.routing.network.habits.carrier_types import shunned_edges
from fabroute.server.routing.network.habits.onward_moves import OnwardMoves, learn_onward_moves
from fabroute.server.routing.network.habits.reliability import (
    Reliability,
    learn_reliability,
    placeholder_carriers,
)
from fabroute.server.routing.network.habits.service_order import ServiceOrder, learn_service_order
from fabroute.server.routing.network.habits.usual_routes import usual_routes
from fabroute.server.routing.network.layout import build_graph
from fabroute.server.routing.network.moves import Moves, ordinary, span_seconds, transfer_fences, wait_fences
from fabroute.server.routing.network.staleness import silence_limits
from fabroute.server.routing.network.trips import Trip
from fabroute.server.routing.network.usual_times import (
    UsualTimes,
    server_counts,
    static_weights,
    transfer_scales,
    usual_of,
)
from fabroute.server.routing.records import DAY, HOUR, MINUTE, SECOND, Log
from fabroute.server.routing.settings import MethodSettings

WINDOWS = (15 * MINUTE, 60 * MINUTE)
LONGEST_EXPIRY = 3 * DAY
_MOST_SERVERS = 100_000


@dataclass(frozen=True, eq=False)
class Reference:
    graph: Graph
    usual: UsualTimes
    static_weights: Floats
    transfer_scales: Floats
    servers: Ints
    # Ratios of queue time to transfer scale, mildest first.
    risk_thresholds: Floats
    # Edge numbers, from the most total queue time to the least.
    edges_by_queueing: Ints
    carrier_types: list[str]
    # Commands and moves say nothing of the plant this long after them.
    expiry: int
    silence_limits: dict[str, int]
    # The rest are not in a format-1 model, which gets these defaults.
    reliability: Reliability = field(default_factory=Reliability)
    service_order: ServiceOrder = field(default_factory=lambda: ServiceOrder.first_come(0))
    # None at a site that logs its commands.
    onward_moves: OnwardMoves | None = None
    # For each carrier type, the undeclared edges that it has conspicuously never used.
    shunned_edges: dict[str, list[int]] = field(default_factory=dict)
    usual_routes: list[list[int]] = field(default_factory=list)
    placeholder_carriers: list[str] = field(default_factory=list)
    # For each edge: the longest wait and transfer that are learned from as they stand.
    wait_fences: Floats | None = None
    transfer_fences: Floats | None = None

    def __post_init__(self) -> None:
        if not len(self.service_order.by_priority):
            vars(self).update(service_order=ServiceOrder.first_come(len(self.graph.devices)))

    @property
    def command_lookback(self) -> int:
        """Commands with no activity this long before a decision time cannot affect its answer."""
        limits = (self.silence_limits.get(feed, 0) for feed in (COMMANDS, TRAVERSALS))
        return max(self.expiry, WINDOWS[-1], *limits) + SECOND

    @property
    def telemetry_lookback(self) -> int:
        """The same for buckets. Trends look two windows back from a cutoff up to two minutes old."""
        return max(2 * WINDOWS[-1], self.silence_limits.get(TELEMETRY, 0) + MINUTE) + 2 * MINUTE

    def priority_of(self, stated: int | None) -> int:
        return self.service_order.usual_priority if stated is None else stated

    def risk_labels(self, edges: Ints, queue_seconds: Floats) -> Floats:
        """Whether each wait reached each risk level. No wait at all is never congestion."""
        ratio = (queue_seconds / self.transfer_scales[edges])[:, None]
        return ((ratio >= self.risk_thresholds) & (ratio > 0)).astype(np.float64)


def build_reference(log: Log, trips: Sequence[Trip], until: int, settings: MethodSettings) -> Reference:
    graph = build_graph(trips, log.nodes, log.edges, log.devices)
    moves = Moves.of(trips, graph)
    usual, fenced = usual_of(moves, graph, span_seconds(moves)), ordinary(moves, graph)
    service_order, parked = learn_service_order(trips, moves, graph, usual)
    scales = transfer_scales(fenced, graph, usual.edge_transfer)
    queued = moves.where(~np.isnan(moves.queue) & ~parked)
    ratios = queued.queue / scales[queued.edge] if len(queued.edge) else np.zeros(1)
    queueing = np.bincount(fenced.edge, np.nan_to_num(fenced.queue), len(graph.edges))
    slowest = float(np.quantile(np.nan_to_num(fenced.queue) + fenced.transfer, 0.999)) * SECOND
    newest = min(until, max(move.row.completed_at for trip in trips for move in trip.moves) + HOUR)
    limits = silence_limits(log, trips[0].decided_at, newest, int(settings.min_stale_minutes * MINUTE))
    return Reference(
        graph=graph,
        usual=usual,
        static_weights=static_weights(fenced, graph, usual.edge_transfer + _median_waits(fenced, graph)),
        transfer_scales=scales,
        servers=_servers(log, fenced, graph),
        risk_thresholds=np.quantile(ratios, settings.risk_percentiles),
        edges_by_queueing=np.argsort(-queueing, kind="stable"),
        carrier_types=by_frequency(Counter(trip.carrier_type for trip in trips if trip.carrier_type)),
        expiry=int(min(LONGEST_EXPIRY, max(settings.min_expiry_hours * HOUR, 2 * slowest))),
        silence_limits=limits,
        reliability=learn_reliability(log, trips, moves, parked, graph, usual, until),
        service_order=service_order,
        onward_moves=None if COMMANDS in limits else learn_onward_moves(moves, graph),
        shunned_edges=shunned_edges(trips, graph),
        usual_routes=usual_routes(log, trips, graph, until),
        placeholder_carriers=placeholder_carriers(log, trips),
        wait_fences=wait_fences(moves, graph),
        transfer_fences=transfer_fences(moves, graph),
    )


def _median_waits(moves: Moves, graph: Graph) -> Floats:
    """For each edge, its device's."""
    waits = np.nan_to_num(moves.queue)
    by_device = group_quantiles(
        graph.edge_device[moves.edge], waits, len(graph.devices), 0.5, float(np.median(waits))
    )
    return by_device[graph.edge_device]


def _servers(log: Log, moves: Moves, graph: Graph) -> Ints:
    servers = server_counts(moves, graph)
    for device in log.devices:
        if device.servers and device.servers > 0 and device.device_id in graph.device_index:
            servers[graph.device_index[device.device_id]] = min(device.servers, _MOST_SERVERS)
    return servers
