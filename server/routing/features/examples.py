"""Training and test rows: one for each completed traversal, built as of its command's decision."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from itertools import pairwise

import numpy as np

from fabroute.server.routing.compiled import Flags, Floats, Ints, Matrix
from fabroute.server.routing.features.encoder import Encoder
from fabroute.server.routing.network.graph import Graph
from fabroute.server.routing.network.history.source import LogSource
from fabroute.server.routing.network.paths import Paths
from fabroute.server.routing.network.trips import Move, Trip, is_whole, known_trips
from fabroute.server.routing.network.usual_times import UsualTimes
from fabroute.server.routing.records import NEVER, SECOND, Log
from fabroute.server.routing.state.replay import Replay


@dataclass(frozen=True, eq=False)
class Examples:
    """Rows are in order of decision, and trip `i` has rows `bounds[i] : bounds[i + 1]`."""

    trips: list[Trip]
    bounds: Ints
    # For each trip: whether its rows are its whole route, with every time known.
    whole: Flags
    # For each trip: seconds from its decision to the end of its last row.
    elapsed: Floats
    features: Matrix
    edges: Ints
    # NaN where unknown.
    queue: Floats
    transfer: Floats

    def of_trips(self, first: int, end: int) -> "Examples":
        rows = slice(self.bounds[first], self.bounds[end])
        return Examples(
            self.trips[first:end],
            self.bounds[first : end + 1] - self.bounds[first],
            self.whole[first:end],
            self.elapsed[first:end],
            *(getattr(self, column.name)[rows] for column in fields(self)[4:]),
        )

    def trip_sums(self, values: Floats) -> Floats:
        return np.add.reduceat(values, self.bounds[:-1]) if self.trips else np.zeros(0)


def build_examples(log: Log, encoder: Encoder, start: int, end: int) -> Examples:
    """Rows for the commands decided in [start, end). Edges outside the reference graph get none."""
    trips = [trip for trip in known_trips(log, start, NEVER) if trip.decided_at < end]
    return encode_trips(log, encoder, trips, lambda _: encoder.reference.usual)


def encode_trips(
    log: Log | LogSource, encoder: Encoder, trips: Sequence[Trip], usual_for: Callable[[int], UsualTimes]
) -> Examples:
    graph = encoder.reference.graph
    replay = Replay(log, encoder.reference)
    features = np.empty((sum(len(trip.moves) for trip in trips), len(encoder.columns)), np.float32)
    kept, whole, bounds = [], [], [0]
    for index, trip in enumerate(trips):
        moves = [move for move in trip.moves if move.edge in graph.edge_index]
        if not moves:
            continue
        route, positions = _route(trip, moves, graph)
        state = replay.at(trip.decided_at)
        rows = encoder.encode(trip, trip.decided_at, Paths.of([route]), state, usual_for(index))
        features[bounds[-1] : bounds[-1] + len(moves)] = rows[positions]
        bounds.append(bounds[-1] + len(moves))
        whole.append(len(moves) == len(trip.moves) and is_whole(trip))
        kept.append(trip._replace(moves=moves))
    moves = [move for trip in kept for move in trip.moves]
    return Examples(
        trips=kept,
        bounds=np.array(bounds, np.int64),
        whole=np.array(whole, bool),
        elapsed=np.array([(trip.moves[-1].row.completed_at - trip.decided_at) / SECOND for trip in kept]),
        features=features[: bounds[-1]],
        edges=np.array([graph.edge_of(*move.edge, move.row.device) for move in moves], np.int64),
        queue=np.array([move.queue_seconds for move in moves]),
        transfer=np.array([move.transfer_seconds for move in moves]),
    )


def _route(trip: Trip, moves: Sequence[Move], graph: Graph) -> tuple[list[int], list[int]]:
    """Return the path to encode, and each move's index in it.

    Use the plan if the carrier kept to it. A path that was cut short would reveal that the command failed.
    """
    taken = {move.edge: graph.edge_of(*move.edge, move.row.device) for move in moves}
    planned = [pair for pair in pairwise(trip.plan) if pair in graph.edge_index]
    if len(taken) == len(moves) and taken.keys() <= set(planned):
        route = [taken.get(pair, graph.edge_index[pair]) for pair in planned]
        return route, [planned.index(move.edge) for move in moves]
    return [graph.edge_of(*move.edge, move.row.device) for move in moves], list(range(len(moves)))
