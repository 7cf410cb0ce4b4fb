"""Baselines that need no model: the mean or median of the history, overall and for each edge."""

from collections.abc import Callable

import numpy as np

from fabroute.jobs.evaluation.accuracy import time_errors
from fabroute.jobs.evaluation.backtest import Backtest
from fabroute.jobs.evaluation.results import Scores
from fabroute.server.routing.compiled import Floats, Ints
from fabroute.server.routing.network.groups import edge_means, group_quantiles

# Each group's usual value, from the rows' groups, their values and the number of groups.
Statistic = Callable[[Ints, Floats, int], Floats]


def baseline_scores(trial: Backtest) -> dict[str, Scores]:
    """Each target gets its own statistic, as the median total is not the sum of two medians."""
    test, graph = trial.test, trial.prepared.encoder.reference.graph
    # Group 0 is for moves on edges that the reference period no longer shows.
    edges = np.array([graph.edge_of(*move.edge, move.row.device) for move in trial.history]) + 1
    queue = np.array([move.queue_seconds for move in trial.history])
    transfer = np.array([move.transfer_seconds for move in trial.history])
    targets = (
        (queue, test.queue),
        (transfer, test.transfer),
        (queue + transfer, test.queue + test.transfer),
    )

    def scores(usual: Statistic, *, by_edge: bool) -> Scores:
        taught, asked = (groups * by_edge for groups in (edges, test.edges + 1))
        waits, moves, totals = (
            time_errors(now, usual(taught, past, len(graph.edges) + 1)[asked]) for past, now in targets
        )
        return Scores(waits, moves, totals, risks=[])

    return {
        "edge_mean": scores(edge_means, by_edge=True),
        "edge_median": scores(_edge_medians, by_edge=True),
        "history_mean": scores(edge_means, by_edge=False),
        "history_median": scores(_edge_medians, by_edge=False),
    }


def _edge_medians(edges: Ints, values: Floats, size: int) -> Floats:
    known = ~np.isnan(values)
    overall = float(np.median(values[known])) if known.any() else 0.0
    return group_quantiles(edges[known], values[known], size, 0.5, overall)
