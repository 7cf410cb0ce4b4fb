"""The trips of a period as columns, which take about a tenth of the memory of their records."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fabroute.server.routing.compiled import Flags, Floats, Ints, Records, record
from fabroute.server.routing.network.graph import Graph
from fabroute.server.routing.network.moves import Moves, micros
from fabroute.server.routing.network.staleness import FeedTimes
from fabroute.server.routing.network.trips import Hop
from fabroute.server.routing.records import Closure, SiteLayout

_ROWS_AT_ONCE = 1_000_000

TRIP = record(
    decided_at=np.int64,
    # NaN where none is stated.
    priority=np.float64,
    # Its place in `History.routes`.
    route=np.int32,
    # Places in `History.names`, or -1. The origin and the destination are those of the plan.
    origin=np.int32,
    destination=np.int32,
    carrier_type=np.int32,
    carrier=np.int32,
    # See `has_arrived` and `is_whole`.
    arrived=np.bool_,
    whole=np.bool_,
    # Whether fabroute gave it a route.
    advised=np.bool_,
)


@dataclass(frozen=True, eq=False)
class History:
    """Trip `i` has the moves `bounds[i] : bounds[i + 1]`. The trips are in about the order of decision."""

    # The rows were known before `until`, and the last move was completed at `end`.
    until: int
    end: int
    layout: SiteLayout
    closures: Sequence[Closure]
    names: list[str]
    hops: list[Hop]
    # The distinct sequences of hops that the trips took.
    routes: list[tuple[int, ...]]
    trips: Records
    bounds: Ints
    # The ids of all trips, joined, and where each one ends.
    id_bytes: NDArray[np.uint8]
    id_bounds: Ints
    # For each move. The queue time is NaN where it is unknown.
    hop: NDArray[np.int32]
    started_at: Ints
    queue: Floats
    transfer: Floats
    feed_times: FeedTimes
    # The end of each aborted move, and the decision time of each command that never finished its route.
    aborted_at: Ints
    unkept_at: Ints
    # For each place: the times and the values of its alarm readings.
    alarms: Mapping[tuple[str, str | None], tuple[Sequence[int], Sequence[float]]]

    @property
    def start(self) -> int:
        return int(self.trips["decided_at"].min())

    def completed_at(self, rows: Ints | slice) -> Ints:
        return self.started_at[rows] + micros(self.transfer[rows])

    def completed_in(self, start: int, end: int) -> Flags:
        """Flag the moves that were completed in [start, end)."""
        flags = np.empty(len(self.hop), bool)
        for first in range(0, len(flags), _ROWS_AT_ONCE):
            rows = slice(first, first + _ROWS_AT_ONCE)
            ends = self.completed_at(rows)
            flags[rows] = (start <= ends) & (ends < end)
        return flags

    def command_id(self, trip: int) -> str:
        return bytes(self.id_bytes[self.id_bounds[trip] : self.id_bounds[trip + 1]]).decode()

    def route_counts(self, counted: Any = ...) -> list[tuple[tuple[int, ...], int]]:
        """Return each route with its number of trips. `counted` may flag the trips that are to count."""
        counts = np.bincount(self.trips["route"][counted], minlength=len(self.routes)).tolist()
        return [pair for pair in zip(self.routes, counts, strict=True) if pair[1]]

    def edges_in(self, graph: Graph) -> Ints:
        """For each hop, return its edge in this graph, or -1."""
        return np.array([graph.edge_of(*hop) for hop in self.hops], np.int64)

    def moves(self, graph: Graph, rows: Ints) -> Moves:
        trip = np.searchsorted(self.bounds, rows, "right") - 1
        is_first = self.bounds[trip] == rows
        due_at = np.where(is_first, self.trips["decided_at"][trip], self.completed_at(rows - 1))
        started_at = self.started_at[rows]
        return Moves(
            trip,
            self.edges_in(graph)[self.hop[rows]],
            started_at,
            self.queue[rows],
            self.transfer[rows],
            np.minimum(due_at, started_at),
        )
