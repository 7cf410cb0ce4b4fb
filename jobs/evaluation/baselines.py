"""Predictions that take no learning: the history's mean or median, overall and for each edge."""

from collections import defaultdict
from collections.abc import Callable

import numpy as np

from fabroute.jobs.evaluation.accuracy import time_errors
from fabroute.jobs.evaluation.backtest import Backtest
from fabroute.jobs.evaluation.results import Scores
from fabroute.server.routing.compiled import Floats

Statistic = Callable[[Floats], np.floating]


def baseline_scores(trial: Backtest) -> dict[str, Scores]:
    """Each target gets its own statistic, as the median total is not the sum of two medians."""
    rows_of: defaultdict[tuple[str, str], list[int]] = defaultdict(list)
    for row, move in enumerate(trial.history):
        rows_of[move.edge].append(row)
    queue = np.array([move.queue_seconds for move in trial.history])
    transfer = np.array([move.transfer_seconds for move in trial.history])
    test, edges = trial.test, trial.prepared.encoder.reference.graph.edges
    targets = (
        (queue, test.queue),
        (transfer, test.transfer),
        (queue + transfer, test.queue + test.transfer),
    )

    def predict(past: Floats, statistic: Statistic, by_edge: bool) -> Floats:
        overall = _of_known(past, statistic, 0.0)
        if not by_edge:
            return np.full(len(test.edges), overall)
        return np.array([_of_known(past[rows_of[edge]], statistic, overall) for edge in edges])[test.edges]

    def scores(statistic: Statistic, *, by_edge: bool) -> Scores:
        waits, moves, totals = (time_errors(now, predict(past, statistic, by_edge)) for past, now in targets)
        return Scores(waits, moves, totals, risks=[])

    return {
        "edge_mean": scores(np.mean, by_edge=True),
        "edge_median": scores(np.median, by_edge=True),
        "history_mean": scores(np.mean, by_edge=False),
        "history_median": scores(np.median, by_edge=False),
    }


def _of_known(values: Floats, statistic: Statistic, otherwise: float) -> float:
    known = values[~np.isnan(values)]
    return float(statistic(known)) if known.size else otherwise
