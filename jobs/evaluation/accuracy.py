"""How close predictions came. A figure that the data cannot define is None, never NaN."""

import math
from dataclasses import dataclass

import numpy as np
from sklearn.metrics import average_precision_score, roc_auc_score

from fabroute.server.routing.compiled import Flags, Floats

Figures = dict[str, float | None]

# Most probabilities are small, so the bands are narrow there.
_BAND_LIMITS = np.array([0.02, 0.05, 0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 0.9])


@dataclass(frozen=True)
class Band:
    """Cases given about the same probability, and how often the thing then happened."""

    predicted: float
    observed: float
    count: int


def mean(values: Floats | Flags) -> float | None:
    return float(values.mean()) if values.size else None


def time_errors(actual: Floats, predicted: Floats) -> Figures:
    """Rows with no actual time (NaN) are left out. Coverage also leaves out times of zero."""
    known = ~np.isnan(actual)
    actual, predicted = actual[known], np.maximum(predicted[known], 0)
    error = predicted - actual
    relative = np.abs(error[actual > 0]) / actual[actual > 0]
    return {
        "mae": mean(np.abs(error)),
        "rmse": _root_mean_square(error),
        "rmsle": _root_mean_square(np.log1p(predicted) - np.log1p(actual)),
        "cov25": mean(relative <= 0.25),
        "cov50": mean(relative <= 0.5),
        "bias": mean(error),
    }


def risk_quality(happened: Flags, risk: Floats) -> Figures:
    ranked = happened.any() and not happened.all()
    return {
        "prevalence": mean(happened),
        "mean_predicted": mean(risk),
        "pr_auc": float(average_precision_score(happened, risk)) if ranked else None,
        "roc_auc": float(roc_auc_score(happened, risk)) if ranked else None,
        "precision_at_1": precision_at(0.01, happened, risk),
        "precision_at_5": precision_at(0.05, happened, risk),
        "brier": mean((risk - happened) ** 2),
        "calibration_error": calibration_error(calibration(happened, risk)),
    }


def precision_at(share: float, happened: Flags, risk: Floats) -> float | None:
    """The hit rate among the riskiest `share` of rows. Rows tied at the cut share the places left."""
    if not risk.size:
        return None
    places = max(1, math.ceil(round(share * risk.size, 9)))
    cut = np.partition(risk, -places)[-places]
    above = happened[risk > cut]
    return float((above.sum() + (places - above.size) * happened[risk == cut].mean()) / places)


def calibration(happened: Flags, probability: Floats) -> list[Band]:
    band_of = np.searchsorted(_BAND_LIMITS, probability, side="right")
    bands = (band_of == band for band in np.unique(band_of))
    return [
        Band(float(probability[rows].mean()), float(happened[rows].mean()), int(rows.sum())) for rows in bands
    ]


def calibration_error(bands: list[Band]) -> float | None:
    """The mean gap between what was predicted and what was observed, over all cases."""
    cases = sum(band.count for band in bands)
    return sum(abs(band.predicted - band.observed) * band.count for band in bands) / cases if cases else None


def _root_mean_square(values: Floats) -> float | None:
    return math.sqrt((values**2).mean()) if values.size else None
