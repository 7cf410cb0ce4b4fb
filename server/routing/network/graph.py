"""The reference graph: the edges that the log shows, and what serves them."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import TypeVar

import numpy as np

from fabroute.server.routing.compiled import Flags, Ints
from fabroute.server.routing.network.trips import Trip
from fabroute.server.routing.records import Node

_Key = TypeVar("_Key", str, tuple[str, str])


@dataclass(frozen=True, eq=False)
class Graph:
    """Nodes, edges and devices are numbered from the most traversed to the least."""

    nodes: list[Node]
    devices: list[str]
    # Whether a carrier may pass through each node.
    relay: Flags
    edge_from: Ints
    edge_to: Ints
    edge_device: Ints
    edge_count: Ints
    # Pairs of edges seen one after the other.
    turns: Ints

    @cached_property
    def node_index(self) -> dict[str, int]:
        return {node.node_id: index for index, node in enumerate(self.nodes)}

    @cached_property
    def edges(self) -> list[tuple[str, str]]:
        names = list(self.node_index)
        return [(names[u], names[v]) for u, v in zip(self.edge_from, self.edge_to, strict=True)]

    @cached_property
    def edge_index(self) -> dict[tuple[str, str], int]:
        return {edge: index for index, edge in enumerate(self.edges)}

    @cached_property
    def device_index(self) -> dict[str, int]:
        return {device: index for index, device in enumerate(self.devices)}

    @cached_property
    def node_device(self) -> Ints:
        """The device that a node's telemetry is taken to describe: that of its busiest way out, or -1."""
        devices = np.full(len(self.nodes), -1, np.int64)
        nodes, busiest = np.unique(self.edge_from, return_index=True)
        devices[nodes] = self.edge_device[busiest]
        return devices

    @cached_property
    def stock_keys(self) -> list[str]:
        """Each edge's stock key."""
        receivers = (self.nodes[index] for index in self.edge_to)
        return [node.stock_key or node.equipment_id or node.node_id for node in receivers]

    def neighbourhoods(self, limit: int) -> list[list[int]]:
        """For each edge, the other nodes next to either end, by their traffic with those ends."""
        traffic: list[Counter[int]] = [Counter() for _ in self.nodes]
        ends = list(zip(self.edge_from.tolist(), self.edge_to.tolist(), strict=True))
        for (u, v), count in zip(ends, self.edge_count.tolist(), strict=True):
            traffic[u][v] += count
            traffic[v][u] += count
        kept = []
        for u, v in ends:
            around = traffic[u] + traffic[v]
            ranked = sorted((-count, node) for node, count in around.items() if node not in (u, v))
            kept.append([node for _, node in ranked[:limit]])
        return kept


def by_frequency(counts: Counter[_Key]) -> list[_Key]:
    return sorted(counts, key=lambda key: (-counts[key], key))


def build_graph(trips: Sequence[Trip], described: Iterable[Node]) -> Graph:
    served_by: defaultdict[tuple[str, str], Counter[str]] = defaultdict(Counter)
    edge_counts: Counter[tuple[str, str]] = Counter()
    turns: set[tuple[tuple[str, str], tuple[str, str]]] = set()
    for trip in trips:
        taken = [move.edge for move in trip.moves]
        edge_counts.update(taken)
        turns.update((first, second) for first, second in pairwise(taken) if first[1] == second[0])
        for edge, move in zip(taken, trip.moves, strict=True):
            if move.row.device:
                served_by[edge][move.row.device] += 1

    edges = by_frequency(edge_counts)
    edge_devices = [
        by_frequency(served_by[edge])[0] if edge in served_by else ">".join(edge) for edge in edges
    ]
    node_counts: Counter[str] = Counter()
    device_counts: Counter[str] = Counter()
    for edge, device in zip(edges, edge_devices, strict=True):
        node_counts.update(dict.fromkeys(edge, edge_counts[edge]))
        device_counts[device] += edge_counts[edge]

    descriptions = {node.node_id: node for node in described}
    nodes = [descriptions.get(name) or Node(name) for name in by_frequency(node_counts)]
    node_index = {node.node_id: index for index, node in enumerate(nodes)}
    edge_index = {edge: index for index, edge in enumerate(edges)}
    device_index = {device: index for index, device in enumerate(by_frequency(device_counts))}
    mid_path = {first[1] for first, _ in turns}
    return Graph(
        nodes=nodes,
        devices=list(device_index),
        relay=np.array([node.node_id in mid_path if node.relay is None else node.relay for node in nodes]),
        edge_from=np.array([node_index[u] for u, _ in edges], np.int64),
        edge_to=np.array([node_index[v] for _, v in edges], np.int64),
        edge_device=np.array([device_index[device] for device in edge_devices], np.int64),
        edge_count=np.array([edge_counts[edge] for edge in edges], np.int64),
        turns=np.array(sorted((edge_index[a], edge_index[b]) for a, b in turns), np.int64).reshape(-1, 2),
    )
