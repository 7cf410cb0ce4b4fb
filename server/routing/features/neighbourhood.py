"""The graph-aware block: the state around an edge, pooled and passed through a fixed projection."""

import math
from typing import NamedTuple, Self

import numpy as np

from fabroute.server.routing.compiled import Floats, Ints, Matrix, part, part_in_place
from fabroute.server.routing.features.columns import Column
from fabroute.server.routing.network.graph import Graph
from fabroute.server.routing.network.paths import Paths
from fabroute.server.routing.network.reference import WINDOWS
from fabroute.server.routing.settings import MethodSettings
from fabroute.server.routing.state.telemetry import QUANTITIES, Windows

_STATE = len(WINDOWS) * len(QUANTITIES)
_EVENTS = QUANTITIES.index("events")
# Mean and maximum at the ends, mean and maximum around them, and the contrast of the means.
POOLED = 5 * _STATE


class Projection(NamedTuple):
    mean: Floats
    deviation: Floats
    weights: Floats

    @classmethod
    def standardising(cls, pooled: Floats, settings: MethodSettings) -> Self:
        deviation = pooled.std(axis=0)
        random = np.random.default_rng(settings.projection_seed)
        weights = random.normal(0.0, math.sqrt(1 / POOLED), (POOLED, settings.embedding_size))
        return cls(pooled.mean(axis=0), np.where(deviation > 1e-9, deviation, 1.0), weights)


class Neighbourhoods:
    def __init__(self, graph: Graph, settings: MethodSettings) -> None:
        ends = zip(graph.edge_from.tolist(), graph.edge_to.tolist(), strict=True)
        around = graph.neighbourhoods(settings.max_neighbours)
        self.members = Paths.of([[*own, *others] for own, others in zip(ends, around, strict=True)])
        self.min_traversals = settings.min_edge_traversals
        meaning = "recent telemetry around the edge"
        self.columns = (
            *(Column(f"embedding_{index}", meaning, "graph") for index in range(settings.embedding_size)),
            Column("structural_support", "whether the edge has enough history", "graph"),
            Column("dynamic_support", "how many nodes around the edge send telemetry", "graph"),
        )

    def pooled(self, edges: Ints, windows: Windows) -> Floats:
        """Each edge's pooled state after the signed logarithm."""
        pooled = np.empty((len(edges), POOLED))
        members, bounds = self.members
        for row, edge in zip(pooled, edges, strict=True):
            _pool(row, windows.nodes, members[bounds[edge] : bounds[edge + 1]])
        return pooled

    def fill(
        self, out: Matrix, at: int, edges: Ints, windows: Windows, projection: Projection, counts: Floats
    ) -> None:
        fill_neighbourhood(out, at, edges, self.members, windows, projection, counts, self.min_traversals)


@part_in_place
def _pool(pooled: Floats, states: Floats, members: Ints) -> float:
    """`members` is the edge's two ends, then its neighbours. Returns the share of them with recent events."""
    neighbours = len(members) - 2
    available = 0
    for node in members:
        available += states[node, -1, _EVENTS] > 0
    for index in range(_STATE):
        window, quantity = divmod(index, len(QUANTITIES))
        at_start, at_end = states[members[0], window, quantity], states[members[1], window, quantity]
        total, highest = 0.0, -np.inf
        for member in range(2, len(members)):
            total += states[members[member], window, quantity]
            highest = max(highest, states[members[member], window, quantity])
        pooled[index] = (at_start + at_end) / 2
        pooled[_STATE + index] = max(at_start, at_end)
        pooled[2 * _STATE + index] = total / neighbours if neighbours else 0.0
        pooled[3 * _STATE + index] = highest if neighbours else 0.0
        pooled[4 * _STATE + index] = pooled[index] - pooled[2 * _STATE + index]
    for index in range(POOLED):
        if pooled[index] != 0:
            pooled[index] = math.copysign(math.log(1.0 + abs(pooled[index])), pooled[index])
    return available / len(members)


@part
def fill_neighbourhood(
    out: Matrix,
    at: int,
    edges: Ints,
    around: Paths,
    windows: Windows,
    projection: Projection,
    counts: Floats,
    least: int,
) -> None:
    members, member_bounds = around
    mean, deviation, weights = projection
    size = weights.shape[1]
    pooled, embedding = np.empty(POOLED), np.empty(size)
    # Candidates share most of their edges, and the block depends on the edge alone.
    done_in = np.zeros(len(counts), np.int32)
    for row in range(len(edges)):
        edge = edges[row]
        if done_in[edge]:
            for column in range(at, at + size + 2):
                out[row, column] = out[done_in[edge] - 1, column]
            continue
        done_in[edge] = row + 1
        out[row, at + size] = counts[edge] >= least
        out[row, at + size + 1] = _pool(
            pooled, windows.nodes, members[member_bounds[edge] : member_bounds[edge + 1]]
        )
        for column in range(size):
            embedding[column] = 0.0
        for index in range(POOLED):
            standardised = (pooled[index] - mean[index]) / deviation[index]
            for column in range(size):
                embedding[column] += standardised * weights[index, column]
        for column in range(size):
            out[row, at + column] = math.tanh(embedding[column])
