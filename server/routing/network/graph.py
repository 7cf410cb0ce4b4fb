"""The reference graph: the edges that the log shows or the site declares, and what serves them."""

from collections import Counter
from dataclasses import dataclass, field
from functools import cached_property
from typing import TypeVar

import numpy as np

from fabroute.server.routing.compiled import Flags, Floats, Ints
from fabroute.server.routing.records import Node

_Key = TypeVar("_Key", str, tuple[str, str, str])


@dataclass(frozen=True, eq=False)
class Graph:
    """An edge is a from, a to and a device, so two cars between one pair of ports are two edges.

    Nodes, edges and devices are numbered from the most traversed to the least. An edge that names no
    device is its own, called FROM>TO.
    """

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
    # What the route master says of each edge, and the device table of each device. Left out: nothing.
    declared: Flags = field(default_factory=lambda: np.zeros(0, bool))
    enabled: Flags = field(default_factory=lambda: np.zeros(0, bool))
    nominal_seconds: Floats = field(default_factory=lambda: np.zeros(0))
    carrier_types: list[list[str] | None] = field(default_factory=list)
    device_kinds: list[str | None] = field(default_factory=list)

    def __post_init__(self) -> None:
        if not len(self.declared):
            size = len(self.edge_from)
            vars(self).update(
                declared=np.zeros(size, bool),
                enabled=np.ones(size, bool),
                nominal_seconds=np.full(size, np.nan),
                carrier_types=[None] * size,
                device_kinds=[None] * len(self.devices),
            )

    @cached_property
    def node_index(self) -> dict[str, int]:
        return {node.node_id: index for index, node in enumerate(self.nodes)}

    @cached_property
    def edges(self) -> list[tuple[str, str]]:
        names = list(self.node_index)
        return [(names[u], names[v]) for u, v in zip(self.edge_from, self.edge_to, strict=True)]

    @cached_property
    def edge_index(self) -> dict[tuple[str, str], int]:
        """The busiest edge between each pair of nodes."""
        return {pair: cars[0] for pair, cars in self.cars.items()}

    @cached_property
    def cars(self) -> dict[tuple[str, str], list[int]]:
        """All the edges between each pair of nodes."""
        cars: dict[tuple[str, str], list[int]] = {}
        for edge, pair in enumerate(self.edges):
            cars.setdefault(pair, []).append(edge)
        return cars

    @cached_property
    def next_car(self) -> Ints:
        """The next edge between the same nodes, in a ring. An edge with no other is its own next."""
        following = np.arange(len(self.edges))
        for cars in self.cars.values():
            if len(cars) > 1:
                following[cars] = [*cars[1:], cars[0]]
        return following

    @cached_property
    def device_names(self) -> list[str]:
        """Each edge's device as the site names it, or empty."""
        names = (self.devices[device] for device in self.edge_device.tolist())
        return ["" if name == ">".join(pair) else name for pair, name in zip(self.edges, names, strict=True)]

    def edge_of(self, from_node: str, to_node: str, device: str | None = None) -> int:
        """That device's edge between the nodes, or else their busiest, or else -1."""
        cars = self.cars.get((from_node, to_node))
        if cars and len(cars) > 1:
            return next((edge for edge in cars if self.device_names[edge] == device), cars[0])
        return cars[0] if cars else -1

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
