"""The reference graph: the edges that the log shows or the site declares, and what serves them."""

from collections import Counter
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np

from fabroute.server.routing.compiled import Flags, Floats, Ints
from fabroute.server.routing.records import Node

_Key = TypeVar("_Key", str, tuple[str, str, str])


class Suspect(NamedTuple):
    """A device that an alarm at some place may be about."""

    device: int
    # The number of its logged moves at that place.
    moves: int
    # True if it takes carriers away from the place, and false if it only brings them.
    leaves: bool


@dataclass(frozen=True, eq=False)
class Graph:
    """An edge is a from node, a to node and a device, so two cars between the same ports are two edges.

    Nodes, edges and devices are numbered from the most traversed to the least. An edge with no named device
    gets a device of its own, called FROM>TO.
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
    # What the route master says of each edge, and the device table of each device. Empty means that they say
    # nothing.
    declared: Flags = field(default_factory=lambda: np.zeros(0, bool))
    enabled: Flags = field(default_factory=lambda: np.zeros(0, bool))
    nominal_seconds: Floats = field(default_factory=lambda: np.zeros(0))
    carrier_types: list[list[str] | None] = field(default_factory=list)
    device_kinds: list[str | None] = field(default_factory=list)
    # For each edge: whether the log names its device. Otherwise any name comes from the route master.
    named_in_log: Flags = field(default_factory=lambda: np.zeros(0, bool))
    # For each edge: whether all its logged moves are outliers, and so are not used for its time.
    odd: Flags = field(default_factory=lambda: np.zeros(0, bool))
    # Other spellings of devices' names.
    device_aliases: dict[str, str] = field(default_factory=dict)
    # The rows of the node and device tables that no edge names.
    unlinked_nodes: list[Node] = field(default_factory=list)
    unlinked_devices: list[str] = field(default_factory=list)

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
        if not len(self.odd):
            vars(self).update(odd=np.zeros(len(self.edge_from), bool))
        if not len(self.named_in_log):
            vars(self).update(
                named_in_log=np.array(list(map(bool, self.device_names))) & (self.edge_count > 0)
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
        """The most used edge between each pair of nodes."""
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
        """The next edge between the same two nodes, in a ring.

        An edge with no parallel edge points to itself.
        """
        following = np.arange(len(self.edges))
        for cars in self.cars.values():
            if len(cars) > 1:
                following[cars] = [*cars[1:], cars[0]]
        return following

    @cached_property
    def first_car(self) -> Ints:
        """The most used edge between the same two nodes. It identifies the pair."""
        return np.array([self.edge_index[pair] for pair in self.edges], np.int64)

    @cached_property
    def device_names(self) -> list[str]:
        """Each edge's device as the site names it, or empty."""
        names = (self.devices[device] for device in self.edge_device.tolist())
        return ["" if name == ">".join(pair) else name for pair, name in zip(self.edges, names, strict=True)]

    def edge_of(self, from_node: str, to_node: str, device: str | None = None) -> int:
        """Return that device's edge between the nodes, or else their most used edge, or else -1."""
        cars = self.cars.get((from_node, to_node))
        if cars and len(cars) > 1:
            device = self.device_aliases.get(device or "", device)
            return next((edge for edge in cars if self.device_names[edge] == device), cars[0])
        return cars[0] if cars else -1

    @cached_property
    def device_index(self) -> dict[str, int]:
        return {device: index for index, device in enumerate(self.devices)}

    def device_named(self, name: str) -> int:
        """Return the number of the device with this name, in any of its spellings, or -1."""
        return self.device_index.get(self.device_aliases.get(name, name), -1)

    @cached_property
    def equipment(self) -> dict[str, list[str]]:
        """The nodes that each equipment id stands for. An id that is also a node id is left out."""
        ports: dict[str, list[str]] = {}
        for node in self.nodes:
            if node.equipment_id and node.equipment_id not in self.node_index:
                ports.setdefault(node.equipment_id, []).append(node.node_id)
        return ports

    @cached_property
    def store_index(self) -> dict[str, int]:
        """Numbers the nodes, and then the equipment.

        A port that is on no edge gets its equipment's number.
        """
        stores = {name: number for number, name in enumerate([*self.node_index, *self.equipment])}
        ports = (node for node in self.unlinked_nodes if node.equipment_id in self.equipment)
        return {node.node_id: stores[node.equipment_id or ""] for node in ports} | stores

    def nodes_named(self, name: str) -> list[str]:
        """Return the node with this name, or the ports of the equipment with this name, or nothing."""
        return [name] if name in self.node_index else self.equipment.get(name, [])

    def suspects(self, name: str, to_node: str | None = None) -> list[Suspect]:
        """Return the devices that an alarm may be about.

        Its place is an edge, a device, a node or an equipment.
        """
        leaving, entering = np.zeros((2, len(self.edges)), bool)
        if cars := self.cars.get((name, to_node or "")):
            leaving[cars] = True
        elif (device := self.device_named(name)) >= 0:
            leaving = self.edge_device == device
        else:
            nodes = [self.node_index[node] for node in self.nodes_named(name)]
            entering = np.isin(self.edge_to, nodes)
            leaving = np.isin(self.edge_from, nodes)
            leaving = leaving if leaving.any() else entering
        moves = np.bincount(self.edge_device, self.edge_count * leaving)
        takers, bringers = (set(self.edge_device[edges].tolist()) for edges in (leaving, entering))
        return [Suspect(device, int(moves[device]), device in takers) for device in sorted(takers | bringers)]

    @cached_property
    def node_device(self) -> Ints:
        """The device that each node's telemetry describes: that of its most used outgoing edge, or -1."""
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
        """For each edge, list the other nodes adjacent to either end, with the most traffic first."""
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
