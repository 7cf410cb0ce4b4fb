"""The statistics that are counted directly from the reference period, without fitting a model."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from fabroute.server.routing.compiled import Flags, Floats, Ints
from fabroute.server.routing.feeds import COMMANDS, TELEMETRY, TRAVERSALS
from fabroute.server.routing.network.graph import Graph
from fabroute.server.routing.network.habits.free_flow import hidden_waits
from fabroute.server.routing.network.habits.onward_moves import OnwardMoves
from fabroute.server.routing.network.habits.reliability import (
    Reliability,
)
from fabroute.server.routing.network.habits.service_order import ServiceOrder
from fabroute.server.routing.network.habits.vehicles import Vehicles
from fabroute.server.routing.network.usual_times import (
    UsualTimes,
)
from fabroute.server.routing.records import MINUTE, SECOND

# The paper's short and long window.
WINDOWS = (15 * MINUTE, 60 * MINUTE)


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
    # Commands and moves older than this are ignored.
    expiry: int
    silence_limits: dict[str, int]
    # The fields below are not in a format-1 model, which gets these defaults.
    reliability: Reliability = field(default_factory=Reliability)
    service_order: ServiceOrder = field(default_factory=lambda: ServiceOrder.first_come(0))
    # None at a site that logs its commands.
    onward_moves: OnwardMoves | None = None
    # For each carrier type, the undeclared edges that it has avoided too consistently for chance.
    shunned_edges: dict[str, list[int]] = field(default_factory=dict)
    usual_routes: list[list[int]] = field(default_factory=list)
    placeholder_carriers: list[str] = field(default_factory=list)
    # For each edge: the longest wait and the longest transfer time that are not outliers.
    wait_fences: Floats | None = None
    transfer_fences: Floats | None = None
    # The fields below are not in format 2 either. `servers` is `seen_servers`, overridden by the device
    # table.
    seen_servers: Ints | None = None
    # `successors` maps each device to the one that took over its work. `replaced_devices` keeps only those
    # that the route master does not declare, and these are not used.
    successors: dict[str, str] = field(default_factory=dict)
    replaced_devices: dict[str, str] = field(default_factory=dict)
    # For each edge: the transfer time beyond which a carrier was held up. See `free_flow`.
    free_transfers: Floats | None = None
    # None except on tracks.
    vehicles: Vehicles | None = None

    def __post_init__(self) -> None:
        if not len(self.service_order.by_priority):
            vars(self).update(service_order=ServiceOrder.first_come(len(self.graph.devices)))

    @property
    def slowed_by_load(self) -> Flags:
        """For each edge: whether congestion shows on it as slow moves."""
        free = self.free_transfers
        return np.zeros(len(self.graph.edges), bool) if free is None else np.isfinite(free)

    @cached_property
    def command_lookback(self) -> int:
        """Commands with no activity this long before a decision time cannot affect its answer."""
        limits = (self.silence_limits.get(feed, 0) for feed in (COMMANDS, TRAVERSALS))
        return max(self.expiry, WINDOWS[-1], *limits) + SECOND

    @cached_property
    def telemetry_lookback(self) -> int:
        """Like `command_lookback`, for buckets.

        A trend covers two windows before a cutoff that is up to two minutes old.
        """
        return max(2 * WINDOWS[-1], self.silence_limits.get(TELEMETRY, 0) + MINUTE) + 2 * MINUTE

    def priority_of(self, stated: int | None) -> int:
        return self.service_order.usual_priority if stated is None else stated

    def risk_labels(
        self, edges: Ints, queue_seconds: Floats, transfer_seconds: Floats | None = None
    ) -> Floats:
        """Flag the risk levels that each wait reached, with any hidden wait. A wait of zero reaches none."""
        if transfer_seconds is not None:
            queue_seconds = queue_seconds + hidden_waits(self.free_transfers, edges, transfer_seconds)
        ratio = (queue_seconds / self.transfer_scales[edges])[:, None]
        return ((ratio >= self.risk_thresholds) & (ratio > 0)).astype(np.float64)
