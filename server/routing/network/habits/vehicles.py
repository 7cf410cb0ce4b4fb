"""On tracks: the times that belong to a delivery, and not to the edges at its ends.

A delivery's first move includes the wait for a vehicle and the loading, and its last includes the unloading.
Fixed routes use some edges only to leave or reach a port. If these times stayed in the edges' means, those
edges would look slow, and no carrier would be sent through them.
"""

from typing import NamedTuple

import numpy as np

from fabroute.server.routing.compiled import Flags, Floats, Ints
from fabroute.server.routing.network.graph import Graph
from fabroute.server.routing.network.groups import group_quantiles, mean_or_zero
from fabroute.server.routing.network.habits.free_flow import free_transfers, runs_on_tracks
from fabroute.server.routing.network.history.columns import History
from fabroute.server.routing.network.history.parts import PlantPart
from fabroute.server.routing.network.moves import Moves, micros, wait_fences
from fabroute.server.routing.network.tuning import FEW, PRIOR_ROWS


class Vehicles(NamedTuple):
    """All times are in seconds."""

    loading: float
    unloading: float
    # The wait before the first move, while a vehicle is free.
    usual_wait: float
    # Each open command beyond the size of the fleet adds `interval` to that wait.
    fleet: int
    interval: float


def learn_vehicles(history: History, sample: PlantPart, graph: Graph) -> Vehicles | None:
    """Return None if the plant does not run on tracks, or its log cannot tell a delivery's ends apart."""
    moves, (first, last), edges = sample.moves, _ends(history, sample), len(graph.edges)
    if not runs_on_tracks(graph, free_transfers(moves, graph)):
        return None
    through = moves.where(~first & ~last)
    extra = moves.transfer - group_quantiles(through.edge, through.transfer, edges, 0.5, np.nan)[moves.edge]
    known = (np.bincount(through.edge, minlength=edges) > FEW)[moves.edge]
    ends = extra[known & first & ~last], extra[known & last & ~first]
    if min(map(len, ends)) < PRIOR_ROWS:
        return None
    loading, unloading = (max(float(np.median(each)), 0.0) for each in ends)

    starts = moves.where(first & ~np.isnan(moves.queue))
    ahead = _open_commands(history, history.trips["decided_at"][starts.trip])
    fleet, interval = _fleet_and_interval(ahead, starts.queue)
    fences = wait_fences(moves, graph)[starts.edge]
    rest = np.clip(starts.queue - interval * (ahead + 1 - fleet).clip(0), -fences, fences)
    return Vehicles(loading, unloading, max(mean_or_zero(rest), 0.0), fleet, interval)


def passing_through(history: History, part: PlantPart, vehicles: Vehicles | None) -> Moves:
    """Return the part's moves as if no delivery began or ended with them."""
    if vehicles is None:
        return part.moves
    moves, (first, last) = part.moves, _ends(history, part)
    handling = np.minimum(first * vehicles.loading + last * vehicles.unloading, moves.transfer)
    return moves._replace(
        started_at=moves.started_at + micros(handling),
        queue=np.where(first, np.nan, moves.queue),
        transfer=moves.transfer - handling,
    )


def _ends(history: History, part: PlantPart) -> tuple[Flags, Flags]:
    trip = part.moves.trip
    return part.rows == history.bounds[trip], part.rows + 1 == history.bounds[trip + 1]


def _open_commands(history: History, moments: Ints) -> Ints:
    issued, ended = (
        np.sort(history.trips["decided_at"]),
        np.sort(history.completed_at(history.bounds[1:] - 1)),
    )
    return (np.searchsorted(issued, moments) - np.searchsorted(ended, moments)).clip(0)


def _fleet_and_interval(ahead: Ints, waits: Floats) -> tuple[int, float]:
    """Fit a line that is flat and then rises, to the median wait at each number of open commands."""
    if len(waits) <= PRIOR_ROWS:
        return 0, 0.0
    numbers, group, counts = np.unique(ahead, return_inverse=True, return_counts=True)
    medians = group_quantiles(group, waits, len(numbers), 0.5, 0.0)
    best = 0.0, 0, 0.0
    for fleet in numbers[1:][np.cumsum(counts[::-1])[::-1][1:] >= PRIOR_ROWS].tolist():
        beyond = (numbers + 1 - fleet).clip(0)
        beyond = beyond - np.average(beyond, weights=counts)
        together = max(float(counts @ (beyond * medians)), 0.0)
        interval = together / float(counts @ beyond**2)
        best = max(best, (together * interval, fleet, interval))
    return best[1:]
