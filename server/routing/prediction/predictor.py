"""From feature rows to each edge's queue time, transfer time and risks."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import lightgbm
import numpy as np

from fabroute.server.routing.compiled import Flags, Floats, Ints, Matrix, compiled, compiled_in_place
from fabroute.server.routing.features.encoder import Encoder
from fabroute.server.routing.prediction.calibration import calibrated_risks
from fabroute.server.routing.prediction.corrections import edge_corrections
from fabroute.server.routing.prediction.forest import Forest
from fabroute.server.routing.prediction.queue_terms import OutsideTerms


class Predictions(NamedTuple):
    queue: Floats
    transfer: Floats
    # A column for each risk level.
    risks: Floats


@dataclass(frozen=True, eq=False)
class Fitted:
    """The fitted parts of a model."""

    # Queue, transfer, then one for each risk level.
    boosters: Sequence[lightgbm.Booster]
    queue_terms: OutsideTerms
    # A slope and an intercept for each risk level.
    calibration: Floats
    corrections: dict[str, float]


class Timing:
    """Turns the two regressors' raw scores into seconds, whichever library fitted them."""

    def __init__(self, encoder: Encoder, terms: OutsideTerms, corrections: dict[str, float]) -> None:
        self._index, self._terms = encoder.column_index, terms
        self._corrections = edge_corrections(encoder.reference.graph, corrections)
        self._slowed_by_load = encoder.reference.slowed_by_load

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
        terms, index = self._terms, self._index
        base, floor, _, carriers = terms.all(features, index)
        return _seconds(
            features, edges, queue_score, transfer_score, base, floor, carriers, self._slowed_by_load,
            index[terms.transfer_base], self._corrections, corrected,
        )  # fmt: skip


class Predictor:
    def __init__(self, fitted: Fitted, encoder: Encoder, forest: Forest | None = None) -> None:
        names = fitted.boosters[0].feature_name()
        self.fitted = fitted
        # A retired feature reads from one more column, which `inputs` adds.
        positions, self._spare = map(encoder.position, names), len(encoder.columns)
        self.columns = [self._spare if position is None else position for position in positions]
        self._reads_retired = self._spare in self.columns
        self.forest: Forest = forest or Forest(fitted.boosters, self.columns)
        self.timing = Timing(encoder, fitted.queue_terms, fitted.corrections)
        self._index, self._reference = encoder.column_index, encoder.reference

    def inputs(self, features: Matrix) -> Matrix:
        if not self._reads_retired:
            return features
        return np.hstack([features, np.full((len(features), 1), np.nan, np.float32)])

    def predict(self, features: Matrix, edges: Ints, *, corrected: bool = True) -> Predictions:
        scores = self.forest.predict(self.inputs(features))
        queue, transfer = self.timing.seconds(features, edges, scores[0], scores[1], corrected=corrected)
        risks = calibrated_risks(scores[2:], self.fitted.calibration)
        unfamiliar = self.fitted.queue_terms.unfamiliar(features, self._index)
        reference = self._reference
        _raise_risks(risks, unfamiliar, edges, reference.transfer_scales, reference.risk_thresholds)
        return Predictions(queue, transfer, risks)


@compiled
def _seconds(
    features: Matrix,
    edges: Ints,
    queue_score: Floats,
    transfer_score: Floats,
    base: Floats,
    floor: Floats,
    carriers: Floats,
    slowed_by_load: Flags,
    transfer_base: int,
    corrections: Floats,
    corrected: bool,
) -> tuple[Floats, Floats]:
    queue, transfer = np.empty(len(edges)), np.empty(len(edges))
    for row in range(len(edges)):
        edge = edges[row]
        waiting = queue_score[row] * carriers[row] + base[row] + corrected * corrections[edge]
        slowing = np.float64(transfer_score[row]) * (carriers[row] if slowed_by_load[edge] else 1.0)
        queue[row], transfer[row] = max(waiting, floor[row]), max(slowing + features[row, transfer_base], 0.0)
    return queue, transfer


@compiled_in_place
def _raise_risks(risks: Floats, unfamiliar: Floats, edges: Ints, scales: Floats, thresholds: Floats) -> None:
    """Raise each risk to at least the probability that an exponential wait with the `unfamiliar` mean reaches
    that level.
    """
    for row in range(len(edges)):
        for level in range(len(thresholds) if unfamiliar[row] > 0 else 0):
            chance = math.exp(-scales[edges[row]] * thresholds[level] / unfamiliar[row])
            risks[row, level] = max(risks[row, level], chance)
