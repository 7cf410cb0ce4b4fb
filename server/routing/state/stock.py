"""Works out which nodes and which equipment are full."""

from collections.abc import Mapping

import numpy as np

from fabroute.server.routing.compiled import Flags, Ints, Records, compiled, record, table
from fabroute.server.routing.network.graph import Graph
from fabroute.server.routing.records import NEVER
from fabroute.server.routing.state.in_flight.open_commands import is_real
from fabroute.server.routing.state.plant_facts import PlantFacts

# A store is a node or an equipment. Equipment is numbered after the nodes. `whole` is the equipment whose
# count includes this node's carriers, or -1.
_STORE = record(capacity=float, count=float, counted_at=int, whole=int)


class Stores:
    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        self._numbers = {name: number for number, name in enumerate([*graph.node_index, *graph.equipment])}
        capacity = np.zeros(len(self._numbers))
        for node in (*graph.nodes, *graph.unlinked_nodes):
            for name in (node.node_id, node.equipment_id if node.equipment_id in graph.equipment else None):
                if (store := self._numbers.get(name or "")) is not None:
                    capacity[store] = max(capacity[store], node.capacity or 0)
        # Many tables write a capacity of zero to mean that none is given.
        self._capacity = np.where(capacity > 0, capacity, np.inf)
        self.any_limited = bool(capacity.any())

    def is_limited(self, name: str) -> bool:
        return name in self._numbers and bool(self._capacity[self._numbers[name]] < np.inf)

    def counted(self, counts: Mapping[str, tuple[int, float]]) -> Records:
        """`counts` maps each name to the time and the value of its latest count."""
        stores = table(_STORE, len(self._numbers), capacity=self._capacity, counted_at=NEVER, whole=-1)
        for name, (counted_at, count) in counts.items():
            if self.is_limited(name):
                store = self._numbers[name]
                stores["counted_at"][store], stores["count"][store] = counted_at, count
                for port in self._graph.equipment.get(name, ()):
                    stores["whole"][self._numbers[port]] = store
                    if port not in counts or counts[port][0] < counted_at:
                        stores["capacity"][self._numbers[port]] = np.inf
        return stores


@compiled
def bound_for(commands: Records, nodes: int) -> Ints:
    """For each node, count the carriers whose route ends there."""
    carriers = np.zeros(nodes, np.int64)
    for command in commands:
        if command.end_node >= 0 and is_real(command):
            carriers[command.end_node] += 1
    return carriers


@compiled
def edges_into_full(stores: Records, finishes: Records, commands: Records, plant: PlantFacts) -> Flags:
    """Flag the edges into full stores.

    A store's contents are its last count, plus the moves in since then, minus the moves out, plus the
    carriers on their way to it.
    """
    held, coming = np.empty(len(stores)), np.zeros(len(stores))
    for number, store in enumerate(stores):
        held[number] = store.count
    for finish in finishes:
        if finish.counts_from <= plant.moment:
            for node, step in ((finish.to_store, 1), (finish.from_store, -1)):
                for number in (node, stores[node].whole if node >= 0 else -1):
                    if number >= 0 and stores[number].counted_at < finish.finished_at:
                        held[number] += step
    for command in commands:
        if command.end_node >= 0 and is_real(command):
            coming[command.end_node] += 1
            whole = stores[command.end_node].whole
            inside = command.edge >= 0 and stores[plant.edges[command.edge].from_node].whole == whole
            if whole >= 0 and not inside:
                coming[whole] += 1

    full, entering = np.empty(len(stores), np.bool_), np.empty(len(plant.edges), np.bool_)
    for number, store in enumerate(stores):
        full[number] = max(held[number], 0.0) + coming[number] >= store.capacity
    for number, edge in enumerate(plant.edges):
        whole = stores[edge.to_node].whole
        entering[number] = full[edge.to_node] or (
            whole >= 0 and whole != stores[edge.from_node].whole and full[whole]
        )
    return entering
