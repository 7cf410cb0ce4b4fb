"""Combines what a model learned with the site's current tables.

Only what was learned from the log is carried over, matched by name. Nothing from an earlier layout is kept,
so activating an older model never brings back an older layout. An edge or a device that was never used gets
its values from similar ones.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fabroute.server.routing.compiled import Flags, Floats, Ints
from fabroute.server.routing.network.graph import Graph
from fabroute.server.routing.network.groups import group_means, group_quantiles
from fabroute.server.routing.network.habits.onward_moves import OnwardMoves
from fabroute.server.routing.network.habits.service_order import ServiceOrder
from fabroute.server.routing.network.layout import Logged, graph_of, learned_edges
from fabroute.server.routing.network.reference import Reference
from fabroute.server.routing.network.usual_times import (
    LEAST_SECONDS,
    UsualTimes,
    expected_transfers,
    least_patience,
)
from fabroute.server.routing.records import SiteLayout

_MOST_SERVERS = 100_000


def with_layout(trained: Reference, layout: SiteLayout) -> Reference:
    """`trained` is a model's own reference."""
    graph = graph_of(Logged.in_graph(trained.graph), layout)
    learned = _Learned(trained.graph, graph)
    graph = replace(graph, odd=learned.of_edges(trained.graph.odd, False))
    trained_scales = np.where(_is_timed(trained), trained.transfer_scales, np.nan)
    scales = learned.of_edges(trained_scales, np.nan)
    expected_then = expected_transfers(trained.graph, trained.graph.edge_count, trained_scales)
    usual = _usual_times(
        trained.usual, learned, expected_then, expected_transfers(graph, graph.edge_count, scales)
    )
    static_waits = learned.by_device((trained.static_weights - trained.transfer_scales).clip(0))
    seen_servers = trained.servers if trained.seen_servers is None else trained.seen_servers
    seen_servers = learned.of_devices(seen_servers, 1)
    by_queueing = learned.renumbered(trained.edges_by_queueing.tolist())
    routes = ((route, learned.renumbered(route)) for route in trained.usual_routes)
    shunned = {
        carrier_type: [edge for edge in learned.renumbered(edges) if not graph.declared[edge]]
        for carrier_type, edges in trained.shunned_edges.items()
    }
    waits, transfers = (
        None if fences is None else learned.of_edges(fences, fences.max())
        for fences in (trained.wait_fences, trained.transfer_fences)
    )
    free = trained.free_transfers
    return replace(
        trained,
        graph=graph,
        usual=usual,
        static_weights=np.where(
            np.isnan(scales), usual.edge_transfer + static_waits, trained.static_weights[learned.edges]
        ),
        transfer_scales=np.where(np.isnan(scales), usual.edge_transfer, scales),
        servers=_servers(seen_servers, graph, layout),
        seen_servers=seen_servers,
        edges_by_queueing=np.array([*by_queueing, *np.flatnonzero(learned.edges < 0)], np.int64),
        service_order=_service_order(trained.service_order, learned, usual),
        onward_moves=trained.onward_moves and _onward_moves(trained.onward_moves, learned),
        shunned_edges={carrier_type: edges for carrier_type, edges in shunned.items() if edges},
        usual_routes=[now for before, now in routes if len(now) == len(before)],
        wait_fences=waits,
        transfer_fences=transfers,
        free_transfers=None if free is None else learned.of_edges(free, np.inf),
        replaced_devices=_still_undeclared(trained.successors, graph, layout),
    )


def _is_timed(reference: Reference) -> Flags:
    return (reference.graph.edge_count > 0) & ~reference.graph.odd


class _Learned:
    """Maps the values of the trained graph onto the current graph."""

    def __init__(self, trained: Graph, graph: Graph) -> None:
        self.trained, self.graph = trained, graph
        # For each present edge and device: its number in the trained graph, or -1.
        self.edges = learned_edges(trained, graph)
        self.driven = driven = np.flatnonzero(self.edges >= 0)
        self.devices = np.full(len(graph.devices), -1)
        # Match a device by its most used edge, because its name may come from the layout and not the log.
        devices, busiest = np.unique(graph.edge_device[driven], return_index=True)
        self.devices[devices] = trained.edge_device[self.edges[driven[busiest]]]
        self.present_edges = np.full(len(trained.edges), -1)
        self.present_edges[self.edges[driven]] = driven

    def of_edges(self, values: NDArray[Any], default: Any) -> NDArray[Any]:
        return np.where(self.edges >= 0, values[self.edges], default)

    def of_devices(self, values: NDArray[Any], default: Any) -> NDArray[Any]:
        return np.asarray(np.where(self.devices >= 0, values[self.devices], default))

    def by_device(self, values: Floats) -> Floats:
        """For each edge, return the mean over its device's moves, or else over the whole plant's moves."""
        graph, counts = self.graph, self.graph.edge_count
        totals = self.of_edges(values, 0.0) * counts
        moves, sums = (np.bincount(graph.edge_device, each) for each in (counts, totals))
        means = np.where(moves > 0, sums / moves.clip(1), totals.sum() / counts.sum())
        return np.asarray(means[graph.edge_device], np.float64)

    def renumbered(self, edges: list[int]) -> list[int]:
        return [edge for edge in self.present_edges[edges].tolist() if edge >= 0]


def _usual_times(usual: UsualTimes, learned: _Learned, expected_then: Floats, expected: Floats) -> UsualTimes:
    trained, graph, devices = learned.trained, learned.graph, len(learned.graph.devices)
    # Part of an edge's time came from a prior based on the layout. Update that part to the current layout.
    prior_share = learned.of_edges(
        usual.prior_share if len(usual.prior_share) else trained.edge_count == 0, 1.0
    )
    revised = usual.edge_transfer[learned.edges] + prior_share * (expected - expected_then[learned.edges])
    transfer = np.where(prior_share < 1, revised, expected).clip(LEAST_SECONDS)
    plant_queue = np.average(usual.device_queue[trained.edge_device], weights=trained.edge_count)
    device_queue = learned.of_devices(usual.device_queue, plant_queue)
    work = trained.edge_count * usual.edge_transfer
    shares = work / np.bincount(trained.edge_device, work).clip(1e-9)[trained.edge_device]
    edge_busy = learned.of_edges(shares * usual.device_busy[trained.edge_device], 0.0)
    spread = usual.edge_spread
    return UsualTimes(
        edge_count=graph.edge_count.astype(np.float64),
        edge_queue=learned.of_edges(usual.edge_queue, device_queue[graph.edge_device]),
        edge_transfer=transfer,
        device_queue=device_queue,
        device_delay=learned.of_devices(usual.device_delay, 0.0),
        device_patience=learned.of_devices(
            usual.device_patience, least_patience(group_means(graph.edge_device, transfer, devices, 0.0))
        ),
        device_busy=np.bincount(graph.edge_device, edge_busy, devices).astype(np.float64),
        edge_spread=learned.of_edges(spread, learned.by_device(spread)) if len(spread) else spread,
        prior_share=prior_share,
    )


def _servers(seen: Ints, graph: Graph, layout: SiteLayout) -> Ints:
    servers = seen.copy()
    for row in layout.devices:
        if row.servers and row.servers > 0 and (device := graph.device_named(row.device_id)) >= 0:
            servers[device] = min(row.servers, _MOST_SERVERS)
    return servers


def _service_order(order: ServiceOrder, learned: _Learned, usual: UsualTimes) -> ServiceOrder:
    graph, trained = learned.graph, learned.trained
    most_do = np.average(order.by_priority[trained.edge_device], weights=trained.edge_count) > 0.5
    one_move = group_quantiles(graph.edge_device, usual.edge_transfer, len(graph.devices), 0.5, 0.0)
    return order._replace(
        by_priority=learned.of_devices(order.by_priority, most_do),
        reordering_seconds=learned.of_devices(order.reordering_seconds, one_move),
    )


def _onward_moves(onward: OnwardMoves, learned: _Learned) -> OnwardMoves:
    following = learned.of_edges(np.where(onward.edge >= 0, learned.present_edges[onward.edge], -1), -1)
    chance = np.where(following >= 0, learned.of_edges(onward.chance, 0.0), 0.0)
    return OnwardMoves(following, chance, learned.of_edges(onward.ends, 1.0))


def _still_undeclared(replaced: dict[str, str], graph: Graph, layout: SiteLayout) -> dict[str, str]:
    declared = {graph.device_aliases.get(row.device or "", row.device) for row in layout.edges}
    return {old: new for old, new in replaced.items() if old not in declared}
