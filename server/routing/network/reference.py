"""Everything that is counted, rather than fitted, in the reference period."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fabroute.server.routing.compiled import Floats, Ints
from fabroute.server.routing.network.graph import Graph, build_graph, by_frequency
from fabroute.server.routing.network.staleness import COMMANDS, TELEMETRY, TRAVERSALS, silence_limits
from fabroute.server.routing.network.trips import Trip
from fabroute.server.routing.network.usual_times import (
    Moves,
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
    # A command with no progress for this long stops counting as load.
    expiry: int
    silence_limits: dict[str, int]

    @property
    def command_lookback(self) -> int:
        """Commands with no activity this long before a decision time cannot affect its answer."""
        limits = (self.silence_limits.get(feed, 0) for feed in (COMMANDS, TRAVERSALS))
        return max(self.expiry, WINDOWS[-1], *limits) + SECOND

    @property
    def telemetry_lookback(self) -> int:
        """The same for buckets. Trends look two windows back from a cutoff up to two minutes old."""
        return max(2 * WINDOWS[-1], self.silence_limits.get(TELEMETRY, 0) + MINUTE) + 2 * MINUTE

    def risk_labels(self, edges: Ints, queue_seconds: Floats) -> Floats:
        """Whether each wait reached each risk level. No wait at all is never congestion."""
        ratio = (queue_seconds / self.transfer_scales[edges])[:, None]
        return ((ratio >= self.risk_thresholds) & (ratio > 0)).astype(np.float64)


def span_seconds(moves: Moves) -> float:
    ends = moves.started_at / SECOND + moves.transfer
    return max(1.0, float(ends.max() - moves.started_at.min() / SECOND))


def build_reference(log: Log, trips: Sequence[Trip], until: int, settings: MethodSettings) -> Reference:
    graph = build_graph(trips, log.nodes)
    moves = Moves.of(trips, graph)
    scales = transfer_scales(moves, graph)
    timed = moves.where(~np.isnan(moves.queue))
    ratios = timed.queue / scales[timed.edge] if len(timed.edge) else np.zeros(1)
    queueing = np.bincount(timed.edge, timed.queue, len(graph.edges))
    slowest = float(np.quantile(np.nan_to_num(moves.queue) + moves.transfer, 0.999)) * SECOND
    newest = min(until, max(move.row.completed_at for trip in trips for move in trip.moves) + HOUR)
    return Reference(
        graph=graph,
        usual=usual_of(moves, graph, span_seconds(moves)),
        static_weights=static_weights(moves, graph),
        transfer_scales=scales,
        servers=server_counts(moves, graph),
        risk_thresholds=np.quantile(ratios, settings.risk_percentiles),
        edges_by_queueing=np.argsort(-queueing, kind="stable"),
        carrier_types=by_frequency(Counter(trip.carrier_type for trip in trips if trip.carrier_type)),
        expiry=int(min(LONGEST_EXPIRY, max(settings.min_expiry_hours * HOUR, 2 * slowest))),
        silence_limits=silence_limits(
            log, trips[0].decided_at, newest, int(settings.min_stale_minutes * MINUTE)
        ),
    )
