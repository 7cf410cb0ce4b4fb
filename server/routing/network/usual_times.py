"""What is usual for each edge and device in the reference period."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from fabroute.server.routing.compiled import Flags, Floats, Ints
from fabroute.server.routing.network.graph import Graph
from fabroute.server.routing.network.trips import Trip
from fabroute.server.routing.records import SECOND

# Queue times are heavy-tailed, so an edge needs this many rows to weigh as much as its device.
_QUEUE_PRIOR_ROWS = 30.0
_LEAST_SECONDS = 0.01


class Moves(NamedTuple):
    """The reference traversals as columns."""

    trip: Ints
    edge: Ints
    started_at: Ints
    # NaN where unknown.
    queue: Floats
    transfer: Floats

    @classmethod
    def of(cls, trips: Sequence[Trip], graph: Graph) -> Self:
        moves = [move for trip in trips for move in trip.moves]
        return cls(
            np.repeat(np.arange(len(trips)), [len(trip.moves) for trip in trips]),
            np.array([graph.edge_index[move.edge] for move in moves], np.int64),
            np.array([move.started_at for move in moves], np.int64),
            np.array([move.queue_seconds for move in moves]),
            np.array([move.transfer_seconds for move in moves]),
        )

    def where(self, kept: Flags) -> "Moves":
        return Moves._make(column[kept] for column in self)


class UsualTimes(NamedTuple):
    """The statistics that enter features, in seconds. A training row gets them from the other time folds."""

    edge_count: Floats
    edge_queue: Floats
    edge_transfer: Floats
    device_queue: Floats
    # The wait that even an idle device imposes.
    device_delay: Floats
    # A device that has work and finishes none for longer than this has stopped.
    device_patience: Floats
    # Moves under way on average.
    device_busy: Floats


def usual_of(moves: Moves, graph: Graph, span_seconds: float) -> UsualTimes:
    """Rare edges are pulled toward their device's mean, and unseen devices get the plant's."""
    edges, devices = len(graph.edges), len(graph.devices)
    device = graph.edge_device[moves.edge]
    timed = ~np.isnan(moves.queue)
    queue = moves.queue[timed]

    device_transfer = group_means(device, moves.transfer, devices, _mean(moves.transfer))
    device_queue = group_means(device[timed], queue, devices, _mean(queue))
    transfer_prior = device_transfer[graph.edge_device]
    edge_transfer = group_means(
        moves.edge, moves.transfer, edges, transfer_prior, _transfer_prior_rows(moves, transfer_prior)
    ).clip(_LEAST_SECONDS)
    edge_queue = group_means(
        moves.edge[timed], queue, edges, device_queue[graph.edge_device], _QUEUE_PRIOR_ROWS
    )
    delay = group_quantiles(device[timed], queue, devices, 0.1, 0.0)
    slow = group_quantiles(device, moves.transfer, devices, 0.99, 0.0)
    return UsualTimes(
        edge_count=np.bincount(moves.edge, minlength=edges).astype(np.float64),
        edge_queue=edge_queue,
        edge_transfer=edge_transfer,
        device_queue=device_queue,
        device_delay=delay,
        device_patience=np.maximum(slow, 2 * device_transfer) + 2 * delay + 45.0,
        device_busy=np.bincount(device, moves.transfer, devices) / span_seconds,
    )


def server_counts(moves: Moves, graph: Graph) -> Ints:
    """The most moves that each device is commonly seen to run at once."""
    device = graph.edge_device[moves.edge]
    completed_at = moves.started_at + np.rint(moves.transfer * SECOND).astype(np.int64)
    # Ends sort before starts, so a move that begins as another ends does not overlap it.
    change = np.concatenate([np.full(len(device), -1), np.full(len(device), 1)])
    owner = np.concatenate([device, device])
    order = np.lexsort((change, np.concatenate([completed_at, moves.started_at]), owner))
    running = np.cumsum(change[order]).astype(np.float64)
    starts = change[order] > 0
    common = group_quantiles(owner[order][starts], running[starts], len(graph.devices), 0.99, 1.0)
    return np.ceil(common).clip(1).astype(np.int64)


def static_weights(moves: Moves, graph: Graph) -> Floats:
    """Each edge's median queue-plus-transfer time."""
    total = np.nan_to_num(moves.queue) + moves.transfer
    return group_quantiles(moves.edge, total, len(graph.edges), 0.5, 0.0).clip(_LEAST_SECONDS)


def transfer_scales(moves: Moves, graph: Graph) -> Floats:
    """Each edge's plain mean transfer time, which risk levels are measured against."""
    return group_means(moves.edge, moves.transfer, len(graph.edges), 0.0).clip(_LEAST_SECONDS)


def group_means(
    groups: Ints, values: Floats, size: int, prior: Floats | float, prior_rows: float = 0.0
) -> Floats:
    """Means shrunk toward `prior`, which is also what an empty group gets."""
    weight = np.bincount(groups, minlength=size) + prior_rows
    total = np.bincount(groups, values, size) + prior_rows * prior
    return np.where(weight > 0, total / np.maximum(weight, 1e-12), prior)


def group_quantiles(groups: Ints, values: Floats, size: int, level: float, empty: float) -> Floats:
    counts = np.bincount(groups, minlength=size)
    seen = counts > 0
    ordered = values[np.lexsort((values, groups))]
    first = (np.cumsum(counts) - counts)[seen]
    rank = level * (counts[seen] - 1)
    low, high = ordered[first + np.floor(rank).astype(int)], ordered[first + np.ceil(rank).astype(int)]
    quantiles = np.full(size, empty)
    quantiles[seen] = low + (high - low) * (rank % 1)
    return quantiles


def _mean(values: Floats) -> float:
    return float(values.mean()) if len(values) else 0.0


def _transfer_prior_rows(moves: Moves, prior: Floats) -> float:
    """Noise within an edge over the spread between a device's edges."""
    means = group_means(moves.edge, moves.transfer, len(prior), prior)
    spare_rows = max(1, len(moves.edge) - len(np.unique(moves.edge)))
    within = float(np.sum((moves.transfer - means[moves.edge]) ** 2)) / spare_rows
    between = _mean((moves.transfer - prior[moves.edge]) ** 2) - within
    return min(20.0, within / between) if between > 0 else 20.0
