"""What is usual for each edge and device in the reference period."""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from statistics import median
from typing import NamedTuple

import numpy as np

from fabroute.server.routing.compiled import Floats, Ints
from fabroute.server.routing.network.graph import Graph
from fabroute.server.routing.network.groups import group_means, group_quantiles, mean_or_zero
from fabroute.server.routing.network.habits.free_flow import at_free_flow
from fabroute.server.routing.network.moves import Moves, completed_at, ordinary, silences
from fabroute.server.routing.network.tuning import (
    CONTRADICTING_SPREADS,
    EXTREME,
    FEED_SLACK_SECONDS,
    FEW,
    HIGH,
    LEAST_SPREAD,
    PRIOR_ROWS,
    SILENCE_ALLOWED,
)

# Times are never less than this, so that ratios and logarithms stay finite.
LEAST_SECONDS = 0.01


class UsualTimes(NamedTuple):
    """The statistics that enter features, in seconds. A training row gets them from the other time folds."""

    edge_count: Floats
    edge_queue: Floats
    edge_transfer: Floats
    device_queue: Floats
    # The wait that even an idle device imposes.
    device_delay: Floats
    # A timeout. A working device with a queue finishes a move within this time, at least 99 times in 100.
    device_patience: Floats
    # The average number of moves in progress.
    device_busy: Floats
    # The standard deviation of an edge's log transfer time. Empty in a format-1 model.
    edge_spread: Floats = np.zeros(0)
    # The share of an edge's time that comes from its prior. Empty before format 3.
    prior_share: Floats = np.zeros(0)


def usual_of(moves: Moves, graph: Graph, span_seconds: float, free: Floats | None = None) -> UsualTimes:
    """Compute the usual times. A rare or undriven edge is shrunk toward a prior: see `expected_transfers`."""
    edges, devices = len(graph.edges), len(graph.devices)
    counts = np.bincount(moves.edge, minlength=edges).astype(np.float64)
    silence = group_quantiles(
        graph.edge_device[moves.edge], silences(moves, graph)[0], devices, HIGH, 0.0, lower=True
    )
    moves = ordinary(moves, graph)
    device = graph.edge_device[moves.edge]
    timed = ~np.isnan(moves.queue)
    queue = moves.queue[timed]
    device_queue = group_means(device[timed], queue, devices, mean_or_zero(queue))
    # Measure an edge's spread with its jams included, or each jam would look like a fault.
    spread = _spreads(moves, graph, _medians(moves, edges))
    slow = group_quantiles(device, moves.transfer, devices, EXTREME, 0.0)
    moves = at_free_flow(moves, free)
    medians = _medians(moves, edges)
    means = np.where(np.isnan(medians), np.nan, transfer_scales(moves, graph))
    prior = expected_transfers(graph, counts, means)
    contradicted = (counts >= 2) & (np.abs(np.log(medians / prior)) > CONTRADICTING_SPREADS * spread)
    prior = np.where(contradicted, group_means(moves.edge, moves.transfer, edges, prior), prior)
    prior_rows, rows = _prior_rows(moves, prior), np.bincount(moves.edge, minlength=edges)
    edge_transfer = group_means(moves.edge, moves.transfer, edges, prior, prior_rows)
    edge_transfer = edge_transfer.clip(LEAST_SECONDS)
    undriven_transfer = group_means(graph.edge_device, edge_transfer, devices, 0.0)
    device_transfer = group_means(device, moves.transfer, devices, undriven_transfer)
    delay = group_quantiles(device[timed], queue, devices, 1 - HIGH, 0.0)
    seen = np.maximum(slow + 2 * delay, SILENCE_ALLOWED * silence) + FEED_SLACK_SECONDS
    return UsualTimes(
        edge_count=counts,
        edge_queue=group_means(moves.edge[timed], queue, edges, device_queue[graph.edge_device], PRIOR_ROWS),
        edge_transfer=edge_transfer,
        device_queue=device_queue,
        device_delay=delay,
        device_patience=np.maximum(seen, least_patience(device_transfer + delay)),
        device_busy=np.bincount(device, moves.transfer, devices) / span_seconds,
        edge_spread=spread,
        prior_share=np.where(rows > 0, ~contradicted * prior_rows / (rows.clip(1) + prior_rows), 1.0),
    )


def least_patience(move_seconds: Floats) -> Floats:
    """A carrier may arrive just as another move begins, so a working device can take two moves to
    serve it.
    """
    return 2 * move_seconds + FEED_SLACK_SECONDS


def server_counts(moves: Moves, graph: Graph) -> Ints:
    """The most moves that each device is commonly seen to run at once."""
    device = graph.edge_device[moves.edge]
    # Ends sort before starts, so a move that begins as another ends does not overlap it.
    change = np.concatenate([np.full(len(device), -1), np.full(len(device), 1)])
    owner = np.concatenate([device, device])
    order = np.lexsort((change, np.concatenate([completed_at(moves), moves.started_at]), owner))
    running = np.cumsum(change[order]).astype(np.float64)
    starts = change[order] > 0
    common = group_quantiles(owner[order][starts], running[starts], len(graph.devices), EXTREME, 1.0)
    return np.ceil(common).clip(1).astype(np.int64)


def static_weights(moves: Moves, graph: Graph, undriven: Floats | float = 0.0) -> Floats:
    """Each edge's median queue-plus-transfer time."""
    medians = group_quantiles(
        moves.edge, np.nan_to_num(moves.queue) + moves.transfer, len(graph.edges), 0.5, np.nan
    )
    return np.where(np.isnan(medians), undriven, medians).clip(LEAST_SECONDS)


def transfer_scales(moves: Moves, graph: Graph, undriven: Floats | float = 0.0) -> Floats:
    """Each edge's plain mean transfer time, which risk levels are measured against."""
    return group_means(moves.edge, moves.transfer, len(graph.edges), undriven).clip(LEAST_SECONDS)


def expected_transfers(graph: Graph, counts: Floats | Ints, means: Floats) -> Floats:
    """Return the prior of each edge's transfer time. In `means`, an undriven edge is NaN.

    The prior is nominal seconds × the median ratio of actual to nominal time on the edge's device. That ratio
    is shrunk toward the ratio of the device's kind, and then of the plant. With no nominal seconds, the prior
    is the mean time of the device, or else of its kind, or else of the plant.
    """
    kinds, kind_of = np.unique([kind or "" for kind in graph.device_kinds], return_inverse=True)
    counts = np.where(np.isnan(means), 0, counts)
    totals = np.nan_to_num(means) * counts

    def mean_by(groups: Ints, size: int, parent: Floats | float) -> Floats:
        moves = np.bincount(groups, counts, size)
        return np.where(moves > 0, np.bincount(groups, totals, size) / moves.clip(1), parent)

    by_kind = mean_by(kind_of[graph.edge_device], len(kinds), totals.sum() / max(counts.sum(), 1))
    by_device = mean_by(graph.edge_device, len(graph.devices), by_kind[kind_of])
    ratios = means / graph.nominal_seconds
    stretch = np.ones(len(ratios))
    if not np.isnan(ratios).all():
        for groups in (np.zeros_like(graph.edge_device), kind_of[graph.edge_device], graph.edge_device):
            stretch = _outvoted(groups.tolist(), ratios, stretch)
    declared = graph.nominal_seconds * stretch
    return np.where(np.isnan(declared), by_device[graph.edge_device], declared).clip(LEAST_SECONDS)


def _outvoted(groups: Sequence[Hashable], values: Floats, parent: Floats) -> Floats:
    """Return each group's median, with a few copies of the parent's value added, so that one wrong row has no
    effect.
    """
    votes: defaultdict[Hashable, list[float]] = defaultdict(list)
    for group, value, inherited in zip(groups, values.tolist(), parent.tolist(), strict=True):
        if not votes[group]:
            votes[group] += [inherited] * FEW
        if not np.isnan(value):
            votes[group].append(value)
    medians = {group: median(own) for group, own in votes.items()}
    return np.array([medians[group] for group in groups])


def _medians(moves: Moves, edges: int) -> Floats:
    return group_quantiles(moves.edge, moves.transfer, edges, 0.5, np.nan).clip(LEAST_SECONDS)


def _spreads(moves: Moves, graph: Graph, medians: Floats) -> Floats:
    # Skip rare edges. Their median is fitted to so few rows that it hides their spread.
    known = moves.where(np.bincount(moves.edge, minlength=len(medians))[moves.edge] > FEW)
    squares = np.log(known.transfer.clip(LEAST_SECONDS) / medians[known.edge]) ** 2
    device = graph.edge_device[known.edge]
    by_device = group_means(device, squares, len(graph.devices), mean_or_zero(squares), PRIOR_ROWS)
    by_edge = group_means(known.edge, squares, len(medians), by_device[graph.edge_device], PRIOR_ROWS)
    return np.sqrt(by_edge).clip(LEAST_SPREAD)


def _prior_rows(moves: Moves, prior: Floats) -> float:
    """Return the prior's weight in rows: the variance within edges, divided by the variance of edges around
    their prior.
    """
    means = group_means(moves.edge, moves.transfer, len(prior), prior)
    spare_rows = max(1, len(moves.edge) - len(np.unique(moves.edge)))
    within = float(np.sum((moves.transfer - means[moves.edge]) ** 2)) / spare_rows
    between = mean_or_zero((moves.transfer - prior[moves.edge]) ** 2) - within
    return min(PRIOR_ROWS, within / between) if between > 0 else PRIOR_ROWS
