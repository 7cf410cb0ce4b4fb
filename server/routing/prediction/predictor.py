"""From feature rows to each edge's queue time, transfer time and risks."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import lightgbm
import numpy as np

from fabroute.server.routing.compiled import (
    Floats,
    Ints,
    Matrix,
    Records,
    compiled,
    inner,
    part,
    record,
    table,
)
from fabroute.server.routing.features.encoder import Encoder
from fabroute.server.routing.prediction.calibration import calibrated_risks
from fabroute.server.routing.prediction.corrections import edge_corrections
from fabroute.server.routing.prediction.forest import Forest
from fabroute.server.routing.prediction.queue_terms import OutsideTerms, Recipe, terms_of

_EDGE = record(correction=float, slowed_by_load=bool)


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
        self.recipe = terms.recipe(encoder.column_index)
        graph, slowed = encoder.reference.graph, encoder.reference.slowed_by_load
        self.edges = table(
            _EDGE, len(slowed), correction=edge_corrections(graph, corrections), slowed_by_load=slowed
        )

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
        terms = terms_of(features, self.recipe)
        return _seconds(terms, edges, self.edges, queue_score, transfer_score, corrected)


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
        self._levels = (
            fitted.calibration,
            encoder.reference.transfer_scales,
            encoder.reference.risk_thresholds,
        )

    def inputs(self, features: Matrix) -> Matrix:
        if not self._reads_retired:
            return features
        return np.hstack([features, np.full((len(features), 1), np.nan, np.float32)])

    def predict(self, features: Matrix, edges: Ints, *, corrected: bool = True) -> Predictions:
        scores = self.forest.predict(self.inputs(features))
        timing = self.timing
        return Predictions(
            *_predict(features, edges, scores, timing.recipe, timing.edges, self._levels, corrected)
        )


@compiled
def _predict(
    features: Matrix,
    edges: Ints,
    scores: Floats,
    recipe: Recipe,
    about: Records,
    levels: tuple[Floats, Floats, Floats],
    corrected: bool,
) -> tuple[Floats, Floats, Floats]:
    terms, (calibration, scales, thresholds) = terms_of(features, recipe), levels
    queue, transfer = _seconds(terms, edges, about, scores[0], scores[1], corrected)
    risks = calibrated_risks(scores[2:], calibration)
    _raise_risks(risks, terms, edges, scales, thresholds)
    return queue, transfer, risks


@part
def _seconds(
    terms: Records, edges: Ints, about: Records, queue_score: Floats, transfer_score: Floats, corrected: bool
) -> tuple[Floats, Floats]:
    queue, transfer = np.empty(len(edges)), np.empty(len(edges))
    for row, term in enumerate(terms):
        edge = about[edges[row]]
        waiting = queue_score[row] * term.queue_carriers + term.base + corrected * edge.correction
        slowing = np.float64(transfer_score[row]) * (term.carriers if edge.slowed_by_load else 1.0)
        queue[row], transfer[row] = max(waiting, term.floor), max(slowing + term.transfer_base, 0.0)
    return queue, transfer


@inner
def _raise_risks(risks: Floats, terms: Records, edges: Ints, scales: Floats, thresholds: Floats) -> None:
    """Raise each risk to at least the probability that an exponential wait with the `unfamiliar` mean reaches
    that level.
    """
    for row in range(len(edges)):
        for level in range(len(thresholds) if terms[row].unfamiliar > 0 else 0):
            chance = math.exp(-scales[edges[row]] * thresholds[level] / terms[row].unfamiliar)
            risks[row, level] = max(risks[row, level], chance)
