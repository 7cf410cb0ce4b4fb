"""The errors of the baselines, which need no model."""

import numpy as np

from fabroute.jobs.evaluation.accuracy import time_errors
from fabroute.jobs.evaluation.backtest import Backtest
from fabroute.jobs.evaluation.plain_times import PlainTimes, Statistic, plain_times
from fabroute.jobs.evaluation.results import Scores

__all__ = ["Statistic", "baseline_scores"]


def baseline_scores(trial: Backtest) -> dict[str, Scores]:
    test = trial.test
    targets = (test.queue, test.transfer, test.queue + test.transfer)
    scores = {}
    for name, times in (trial.plain or _from_records(trial)).items():
        waits, moves, totals = (
            time_errors(now, own[test.edges]) for now, own in zip(targets, times, strict=True)
        )
        scores[name] = Scores(waits, moves, totals, risks=[])
    return scores


def _from_records(trial: Backtest) -> PlainTimes:
    graph, moves = trial.prepared.encoder.reference.graph, trial.history
    return plain_times(
        np.array([graph.edge_of(*move.edge, move.row.device) for move in moves]),
        np.array([move.queue_seconds for move in moves]),
        np.array([move.transfer_seconds for move in moves]),
        len(graph.edges),
    )
