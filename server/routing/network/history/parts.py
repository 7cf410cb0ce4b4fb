"""Divides a history by device, so that its statistics need only a limited amount of memory.

A device's statistics come from all its moves, which are in one part. The plant's figures that serve as their
priors come from the devices of the same part. A plant of ordinary size has only one part.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from fabroute.server.routing.compiled import Flags, Ints
from fabroute.server.routing.network.graph import Graph
from fabroute.server.routing.network.history.columns import History
from fabroute.server.routing.network.moves import Moves

# Moves. Counting needs about 300 bytes for each move of a part. A larger part would not improve the priors.
PART_MOVES = 1_000_000

_Figures = TypeVar("_Figures", bound=tuple[Any, ...])


class PlantPart(NamedTuple):
    # The numbers of its moves in the history.
    rows: Ints
    moves: Moves
    # For each edge of the graph: whether it belongs to this part.
    owns: Flags


class PlantParts:
    def __init__(self, history: History, graph: Graph) -> None:
        self.history, self._graph = history, graph
        self._device_part = _dealt(graph)
        self._edge_part = self._device_part[graph.edge_device]

    def __iter__(self) -> Iterator[PlantPart]:
        history, hop_edges = self.history, self.history.edges_in(self._graph)
        for number in range(self._device_part.max() + 1):
            owns = self._edge_part == number
            rows = np.flatnonzero(owns[hop_edges][history.hop])
            yield PlantPart(rows, history.moves(self._graph, rows), owns)

    def merged(self, count: Callable[[PlantPart], _Figures]) -> _Figures:
        """Count each part, and take each device's and each edge's figures from its own part.

        `count` returns a named tuple of arrays, or of such tuples. An array whose name begins with `device_`
        has an entry for each device, and any other has one for each edge.
        """
        return self.merge(list(map(count, self)))

    def merge(self, counted: Sequence[_Figures]) -> _Figures:
        first: Any = counted[0]
        fields = zip(first._fields, zip(*counted, strict=True), strict=True)
        merged: _Figures = first._make(
            self.merge(each) if isinstance(each[0], tuple) else self._picked(name, each)
            for name, each in fields
        )
        return merged

    def sample(self) -> PlantPart:
        """Whole trips from all over the plant and the period, with about as many moves as one part has."""
        history = self.history
        share = PART_MOVES / len(history.hop)
        kept = np.random.default_rng(0).random(len(history.trips)) < share
        rows = np.flatnonzero(np.repeat(kept, np.diff(history.bounds)))
        return PlantPart(rows, history.moves(self._graph, rows), np.ones(len(self._edge_part), bool))

    def _picked(self, name: str, arrays: Sequence[NDArray[Any]]) -> NDArray[Any]:
        part = self._device_part if name.startswith("device_") else self._edge_part
        return np.stack(arrays)[part, np.arange(len(part))]


def _dealt(graph: Graph) -> Ints:
    """Return each device's part. Tracks that lead to the same node stay together, as they jam together."""
    _, busiest = np.unique(graph.edge_device, return_index=True)
    nodes, group = np.unique(graph.edge_to[busiest], return_inverse=True)
    sizes = np.bincount(group[graph.edge_device], graph.edge_count)
    loads = np.zeros(max(1, round(sizes.clip(max=PART_MOVES).sum() / PART_MOVES)))
    part = np.zeros(len(nodes), np.int64)
    for each in np.argsort(-sizes, kind="stable"):
        part[each] = loads.argmin()
        loads[part[each]] += sizes[each]
    return part[group]
