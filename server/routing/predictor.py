"""From feature rows to each edge's queue time, transfer time and risks."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import lightgbm
import numpy as np

from fabroute.server.routing.calibration import calibrated_risks
from fabroute.server.routing.compiled import Floats, Ints, Matrix
from fabroute.server.routing.corrections import edge_corrections
from fabroute.server.routing.features.encoder import Encoder
from fabroute.server.routing.forest import Forest

# Trees cannot predict past the values they saw, so they learn what is left after these two columns.
QUEUE_BASE, TRANSFER_BASE = "forecast_wait", "usual_transfer"
# A log may show no stoppage to learn from, so this column is a floor on the queue estimate.
QUEUE_FLOOR = "stoppage_wait"


class Predictions(NamedTuple):
    queue: Floats
    transfer: Floats
    # A column for each risk level.
    risks: Floats


@dataclass(frozen=True, eq=False)
class Fitted:
    """What fitting leaves behind."""

    # Queue, transfer, then one for each risk level.
    boosters: Sequence[lightgbm.Booster]
    # The weight of QUEUE_BASE in the queue estimate.
    queue_slope: float
    # The share of QUEUE_FLOOR that is believed.
    floor_weight: float
    # A slope and an intercept for each risk level.
    calibration: Floats
    corrections: dict[str, float]


class Timing:
    """Turns the two regressors' raw scores into seconds, whichever library fitted them."""

    def __init__(
        self, encoder: Encoder, queue_slope: float, corrections: dict[str, float], floor_weight: float
    ) -> None:
        index = encoder.column_index
        self._queue_slope, self._floor_weight = queue_slope, floor_weight
        self._corrections = edge_corrections(encoder.reference.graph, corrections)
        self._queue_base, self._transfer_base = index[QUEUE_BASE], index[TRANSFER_BASE]
        self._queue_floor = index[QUEUE_FLOOR]

    def seconds(
        self,
        features: Matrix,
        edges: Ints,
        queue_score: Floats,
        transfer_score: Floats,
        *,
        corrected: bool = True,
    ) -> tuple[Floats, Floats]:
        """Queue time, then transfer time."""
        queue = queue_score + self._queue_slope * features[:, self._queue_base].astype(np.float64)
        if corrected:
            queue += self._corrections[edges]
        transfer = transfer_score + features[:, self._transfer_base]
        return np.maximum(queue, self.queue_floor(features)), np.maximum(transfer, 0.0)

    def queue_floor(self, features: Matrix) -> Floats:
        return self._floor_weight * features[:, self._queue_floor].astype(np.float64)


class Predictor:
    def __init__(self, fitted: Fitted, encoder: Encoder) -> None:
        names = fitted.boosters[0].feature_name()
        self.fitted = fitted
        self.columns = [encoder.column_index[name] for name in names]
        self.forest = Forest(fitted.boosters, self.columns)
        self.timing = Timing(encoder, fitted.queue_slope, fitted.corrections, fitted.floor_weight)

    def predict(self, features: Matrix, edges: Ints, *, corrected: bool = True) -> Predictions:
        scores = self.forest.predict(features)
        queue, transfer = self.timing.seconds(features, edges, scores[0], scores[1], corrected=corrected)
        return Predictions(queue, transfer, calibrated_risks(scores[2:], self.fitted.calibration))
