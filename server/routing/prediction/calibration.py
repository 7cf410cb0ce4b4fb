"""Turning the risk boosters' scores into probabilities that never rise with the level."""

import math

import numpy as np

from fabroute.server.routing.compiled import Floats, part
from fabroute.server.routing.prediction.tuning import CALIBRATION_PRIOR, LEAST_SLOPE


def fit_calibration(scores: Floats, labels: Floats) -> tuple[float, float]:
    """Fit Platt scaling: a slope and an intercept on the log-odds.

    Unlike isotonic regression, it creates no ties.
    """
    # Imported here, because a server never trains and should not wait for scipy at its start.
    from scipy.optimize import minimize
    from scipy.special import expit

    design = np.column_stack([scores, np.ones(len(scores))])
    unchanged = np.array([1.0, 0.0])

    def loss(line: Floats) -> tuple[float, Floats]:
        odds, drift = design @ line, line - unchanged
        value = np.sum(np.logaddexp(0, odds) - labels * odds) + CALIBRATION_PRIOR * drift @ drift / 2
        return float(value), design.T @ (expit(odds) - labels) + CALIBRATION_PRIOR * drift

    slope, intercept = minimize(loss, unchanged, jac=True, bounds=[(LEAST_SLOPE, None), (None, None)]).x
    return float(slope), float(intercept)


@part
def calibrated_risks(scores: Floats, calibration: Floats) -> Floats:
    """`scores` has a row for each level. The result has a column for each."""
    risks = np.empty((scores.shape[1], len(scores)))
    for row in range(len(risks)):
        risk = 1.0
        for level in range(len(scores)):
            odds = scores[level, row] * calibration[level, 0] + calibration[level, 1]
            risk = min(risk, 1 / (1 + math.exp(-odds)))
            risks[row, level] = risk
    return risks
