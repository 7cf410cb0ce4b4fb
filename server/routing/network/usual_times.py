"""What is usual for each edge and device in the reference period."""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from statistics import median
from typing import NamedTuple

import numpy as np

from fabroute.server.routing.compiled import Floats, Ints
from fabroute.server.routing.network.graph import Graph
from fabroute.server.routing.network.groups import group_means, group_quantiles, mean_or_zero
from fabroute.server.routing.network.moves import Moves, completed_at, ordinary, silences

# Queue times are heavy-tailed, so an edge needs this many rows to weigh as much as its device.
_QUEUE_PRIOR_ROWS = 30.0
_LEAST_SECONDS = 0.01
# A group's own edges outvote what its parent suggests once there are more of them than this.
_PARENT_VOTES = 3
# No plant is taken to be steadier than this, as a standard deviation of log time.
_LEAST_SPREAD = 0.1
# Transfers this many spreads from an edge's time contradict it.
CONTRADICTING_SPREADS = 2.0
# Rows reach the tables some seconds late even where no recorded_at says so.
_FEED_SLACK_SECONDS = 45.0


class UsualTimes(NamedTuple):
    """The statistics that enter features, in seconds. A training row gets them from the other time folds."""

    edge_count: Floats
    edge_queue: Floats
    edge_transfer: Floats
    device_queue: Floats
    # The wait that even an idle device imposes.
    device_delay: Floats
    # A sound device that has work finishes some within this time, 99 times in 100 or more.
    device_patience: Floats
    # Moves under way on average.
    device_busy: Floats
    # The standard deviation of an edge's log transfer time. Empty in a format-1 model.
    edge_spread: Floats = np.zeros(0)


def usual_of(moves: Moves, graph: Graph, span_seconds: float) -> UsualTimes:
    """Rare and undriven edges are pulled toward what their declaration and the edges like them suggest."""
    edges, devices = len(graph.edges), len(graph.devices)
    counts = np.bincount(moves.edge, minlength=edges).astype(np.float64)
    silence = group_quantiles(
        graph.edge_device[moves.edge], silences(moves, graph)[0], devices, 0.9, 0.0, lower=True
    )
    moves = ordinary(moves, graph)
    device = graph.edge_device[moves.edge]
    timed = ~np.isnan(moves.queue)
    queue = moves.queue[timed]
    device_queue = group_means(device[timed], queue, devices, mean_or_zero(queue))
    medians = group_quantiles(moves.edge, moves.transfer, edges, 0.5, np.nan).clip(_LEAST_SECONDS)
    spread = _spreads(moves, graph, medians)
    prior = _expected_transfers(moves, graph, medians)
    contradicted = (counts >= 2) & (np.abs(np.log(medians / prior)) > CONTRADICTING_SPREADS * spread)
    prior = np.where(contradicted, group_means(moves.edge, moves.transfer, edges, prior), prior)
    edge_transfer = group_means(moves.edge, moves.transfer, edges, prior, _prior_rows(moves, prior))
    edge_transfer = edge_transfer.clip(_LEAST_SECONDS)
    undriven_transfer = group_means(graph.edge_device, edge_transfer, devices, 0.0)
    device_transfer = group_means(device, moves.transfer, devices, undriven_transfer)
    delay = group_quantiles(device[timed], queue, devices, 0.1, 0.0)
    slow = group_quantiles(device, moves.transfer, devices, 0.99, 0.0)
    patience = np.maximum(np.maximum(slow, 2 * device_transfer) + 2 * delay, 1.5 * silence)
    return UsualTimes(
        edge_count=counts,
        edge_queue=group_means(
            moves.edge[timed], queue, edges, device_queue[graph.edge_device], _QUEUE_PRIOR_ROWS
        ),
        edge_transfer=edge_transfer,
        device_queue=device_queue,
        device_delay=delay,
        device_patience=patience + _FEED_SLACK_SECONDS,
        device_busy=np.bincount(device, moves.transfer, devices) / span_seconds,
        edge_spread=spread,
    )


def server_counts(moves: Moves, graph: Graph) -> Ints:
    """The most moves that each device is commonly seen to run at once."""
    device = graph.edge_device[moves.edge]
    # Ends sort before starts, so a move that begins as another ends does not overlap it.
    change = np.concatenate([np.full(len(device), -1), np.full(len(device), 1)])
    owner = np.concatenate([device, device])
    order = np.lexsort((change, np.concatenate([completed_at(moves), moves.started_at]), owner))
    running = np.cumsum(change[order]).astype(np.float64)
    starts = change[order] > 0
    common = group_quantiles(owner[order][starts], running[starts], len(graph.devices), 0.99, 1.0)
    return np.ceil(common).clip(1).astype(np.int64)


def static_weights(moves: Moves, graph: Graph, undriven: Floats | float = 0.0) -> Floats:
    """Each edge's median queue-plus-transfer time."""
    medians = group_quantiles(
        moves.edge, np.nan_to_num(moves.queue) + moves.transfer, len(graph.edges), 0.5, np.nan
    )
    return np.where(np.isnan(medians), undriven, medians).clip(_LEAST_SECONDS)


def transfer_scales(moves: Moves, graph: Graph, undriven: Floats | float = 0.0) -> Floats:
    """Each edge's plain mean transfer time, which risk levels are measured against."""
    return group_means(moves.edge, moves.transfer, len(graph.edges), undriven).clip(_LEAST_SECONDS)


def _expected_transfers(moves: Moves, graph: Graph, medians: Floats) -> Floats:
    """What an edge would take, going by everything but its own moves.

    That is its nominal time, stretched as those of its device, kind and plant prove to be. With no nominal
    time it is the mean of its device, or else of the devices of that kind, or else of the plant.
    """
    device = graph.edge_device[moves.edge]
    kinds, kind_of = np.unique([kind or "" for kind in graph.device_kinds], return_inverse=True)
    by_kind = group_means(kind_of[device], moves.transfer, len(kinds), mean_or_zero(moves.transfer))
    by_device = group_means(device, moves.transfer, len(graph.devices), by_kind[kind_of])
    ratios = medians / graph.nominal_seconds
    stretch = np.ones(len(ratios))
    if not np.isnan(ratios).all():
        for groups in (np.zeros_like(graph.edge_device), kind_of[graph.edge_device], graph.edge_device):
            stretch = _outvoted(groups.tolist(), ratios, stretch)
    declared = graph.nominal_seconds * stretch
    return np.where(np.isnan(declared), by_device[graph.edge_device], declared).clip(_LEAST_SECONDS)


def _outvoted(groups: Sequence[Hashable], values: Floats, parent: Floats) -> Floats:
    """Each group's median, with its parent's figure among the votes, so that one wrong row moves nothing."""
    votes: defaultdict[Hashable, list[float]] = defaultdict(list)
    for group, value, inherited in zip(groups, values.tolist(), parent.tolist(), strict=True):
        if not votes[group]:
            votes[group] += [inherited] * _PARENT_VOTES
        if not np.isnan(value):
            votes[group].append(value)
    medians = {group: median(own) for group, own in votes.items()}
    return np.array([medians[group] for group in groups])


def _spreads(moves: Moves, graph: Graph, medians: Floats) -> Floats:
    # A rare edge's median follows its few rows, which hides their spread.
    known = moves.where(np.bincount(moves.edge, minlength=len(medians))[moves.edge] >= 5)
    squares = np.log(known.transfer.clip(_LEAST_SECONDS) / medians[known.edge]) ** 2
    device = graph.edge_device[known.edge]
    by_device = group_means(device, squares, len(graph.devices), mean_or_zero(squares), _QUEUE_PRIOR_ROWS)
    by_edge = group_means(known.edge, squares, len(medians), by_device[graph.edge_device], _QUEUE_PRIOR_ROWS)
    return np.sqrt(by_edge).clip(_LEAST_SPREAD)


def _prior_rows(moves: Moves, prior: Floats) -> float:
    """Noise within an edge over the spread of edges around their prior."""
    means = group_means(moves.edge, moves.transfer, len(prior), prior)
    spare_rows = max(1, len(moves.edge) - len(np.unique(moves.edge)))
    within = float(np.sum((moves.transfer - means[moves.edge]) ** 2)) / spare_rows
    between = mean_or_zero((moves.transfer - prior[moves.edge]) ** 2) - within
    return min(20.0, within / between) if between > 0 else 20.0
