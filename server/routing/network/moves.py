"""The reference period's traversals as columns, and the limits ("fences") beyond which a time is
an outlier.
"""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from fabroute.server.routing.compiled import Flags, Floats, Ints
from fabroute.server.routing.network.graph import Graph
from fabroute.server.routing.network.groups import group_quantiles
from fabroute.server.routing.network.trips import Trip
from fabroute.server.routing.network.tuning import BUSY_HOUR, FAR_OUT, FAR_WAIT, HIGH, HIGH_WAIT, SHUTDOWN
from fabroute.server.routing.records import HOUR, SECOND


class Moves(NamedTuple):
    trip: Ints
    edge: Ints
    started_at: Ints
    # NaN where unknown.
    queue: Floats
    transfer: Floats
    # When a server would assume that the carrier reached the edge: the end of its previous move, or its
    # command's time.
    due_at: Ints = np.zeros(0, np.int64)

    @classmethod
    def of(cls, trips: Sequence[Trip], graph: Graph) -> Self:
        moves = [move for trip in trips for move in trip.moves]
        trip = np.repeat(np.arange(len(trips)), [len(trip.moves) for trip in trips])
        started_at = np.array([move.started_at for move in moves], np.int64)
        due_at = np.roll(np.array([move.row.completed_at for move in moves], np.int64), 1)
        due_at[np.diff(trip, prepend=-1) > 0] = [trip.decided_at for trip in trips if trip.moves]
        return cls(
            trip,
            np.array([graph.edge_of(*move.edge, move.row.device) for move in moves], np.int64),
            started_at,
            np.array([move.queue_seconds for move in moves]),
            np.array([move.transfer_seconds for move in moves]),
            np.minimum(due_at, started_at),
        )

    def where(self, kept: Flags) -> "Moves":
        return Moves._make(column[kept] if len(column) else column for column in self)


def micros(seconds: Floats) -> Ints:
    return np.rint(seconds * SECOND).astype(np.int64)


def completed_at(moves: Moves) -> Ints:
    return moves.started_at + micros(moves.transfer)


def working_time(moments: Ints, moves: Moves) -> Floats:
    """Convert times to seconds on a clock that stops while the plant is shut down."""
    activity = np.sort(np.concatenate([moves.started_at, completed_at(moves)]))
    shutdowns = np.flatnonzero(np.diff(activity) > SHUTDOWN)
    # The first and the last moment of each stretch of work.
    firsts, lasts = activity[np.append(0, shutdowns + 1)], activity[np.append(shutdowns, -1)]
    worked_before = np.cumsum(lasts - firsts) - (lasts - firsts)
    stretch = (np.searchsorted(firsts, moments, "right") - 1).clip(0)
    worked = moments.clip(firsts[stretch], lasts[stretch]) - firsts[stretch]
    return np.asarray((worked_before[stretch] + worked) / SECOND)


def span_seconds(moves: Moves) -> float:
    """The working time that the moves cover."""
    return max(1.0, float(working_time(completed_at(moves), moves).max()))


def silences(moves: Moves, graph: Graph) -> tuple[Floats, Floats]:
    """For each move, return how long it was due while its device finished nothing, and the time since the
    device's previous finish. Both are in working seconds.
    """
    ends, device = working_time(completed_at(moves), moves), graph.edge_device[moves.edge]
    due = working_time(moves.due_at if len(moves.due_at) else moves.started_at, moves)
    order = np.lexsort((ends, device))
    before = np.empty(len(ends))
    before[order] = np.where(np.diff(device[order], prepend=-1) > 0, 0.0, np.roll(ends[order], 1))
    return ends - np.maximum(due, before), ends - before


def transfer_fences(moves: Moves, graph: Graph) -> Floats:
    """For each edge, return the transfer time above which a move is an outlier.

    On an `odd` edge, every move is one.
    """
    by_edge = group_quantiles(moves.edge, moves.transfer, len(graph.edges), HIGH, 0.0, lower=True)
    device = graph.edge_device[moves.edge]
    by_device = group_quantiles(device, moves.transfer, len(graph.devices), HIGH, 0.0, lower=True)
    # The extra second allows for a clock that counts whole seconds.
    fences = FAR_OUT * (np.maximum(by_edge, by_device[graph.edge_device]) + 1)
    return np.where(graph.odd, -1.0, fences)


def wait_fences(moves: Moves, graph: Graph) -> Floats:
    """For each edge, return the wait above which a carrier was probably parked, or its device was down.

    The limit is computed from hourly figures, so that one long stoppage cannot raise it, however many
    carriers it held up.
    """
    timed = moves.where(~np.isnan(moves.queue))
    usual_move = float(np.median(moves.transfer))
    if not len(timed.edge):
        return np.full(len(graph.edges), usual_move)
    hours, hour = np.unique(timed.started_at // HOUR, return_inverse=True)
    hourly = group_quantiles(hour, timed.queue, len(hours), HIGH_WAIT, 0.0, lower=True)
    plant = float(np.quantile(hourly, BUSY_HOUR, method="lower"))
    calm = timed.where(hourly[hour] <= FAR_WAIT * plant + usual_move)
    by_device = group_quantiles(
        graph.edge_device[calm.edge], calm.queue, len(graph.devices), HIGH_WAIT, 0.0, lower=True
    )
    # An edge that nearly always has a queue may be too rarely used to affect any hourly figure.
    by_edge = group_quantiles(timed.edge, timed.queue, len(graph.edges), 0.5, 0.0, lower=True)
    return FAR_WAIT * np.maximum(np.maximum(by_device, plant)[graph.edge_device], by_edge) + usual_move


def ordinary(moves: Moves, graph: Graph) -> Moves:
    """Drop the moves whose transfer time is an outlier, and cap the waits at their fence."""
    fenced = moves._replace(queue=np.minimum(moves.queue, wait_fences(moves, graph)[moves.edge]))
    return fenced.where(moves.transfer <= transfer_fences(moves, graph)[moves.edge])
