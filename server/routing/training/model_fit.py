"""Fitting a model to prepared rows."""

import os
from concurrent.futures import Executor, ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import lightgbm
import numpy as np

from fabroute.server.routing.compiled import Flags, Floats, Ints
from fabroute.server.routing.features.examples import Examples
from fabroute.server.routing.model import Model
from fabroute.server.routing.prediction.calibration import calibrated_risks, fit_calibration
from fabroute.server.routing.prediction.corrections import fit_corrections
from fabroute.server.routing.prediction.delivery_promises import DeliveryPromises, recent_delays
from fabroute.server.routing.prediction.predictor import Fitted, Predictions, Predictor
from fabroute.server.routing.prediction.queue_terms import OutsideTerms
from fabroute.server.routing.records import Log
from fabroute.server.routing.settings import MethodSettings
from fabroute.server.routing.training.boosting import Boosting
from fabroute.server.routing.training.preparation import Prepared, Progress, TooLittleData, prepare

__all__ = ["HeldOut", "Targets", "TooLittleData", "Training", "fit", "prepare", "targets", "train"]

_MOST_THREADS = 4


class HeldOut(NamedTuple):
    """The newest commands, and predictions for them by boosters fitted on the older ones."""

    examples: Examples
    predictions: Predictions


@dataclass(frozen=True, eq=False)
class Training:
    model: Model
    cleaning: dict[str, int]
    held_out: HeldOut


class Targets(NamedTuple):
    """What the two regressors learn: the time that remains after each one's base is subtracted."""

    queue_terms: OutsideTerms
    queue: Floats
    transfer: Floats
    # Each time is learned per carrier, and each row is weighted by its number of carriers.
    queue_carriers: Floats = np.ones(0)
    transfer_carriers: Floats = np.ones(0)


class _Regressor(NamedTuple):
    booster: lightgbm.Booster
    held_out: Floats
    out_of_fold: Floats


def train(log: Log, until: int, settings: MethodSettings, progress: Progress = lambda _: None) -> Training:
    return fit(prepare(log, until, settings, progress), settings, progress)


def fit(prepared: Prepared, settings: MethodSettings, progress: Progress = lambda _: None) -> Training:
    encoder, examples = prepared.encoder, prepared.examples
    reference = encoder.reference
    columns = encoder.columns_of(settings)
    features = examples.features
    first_held_out = int(len(examples.trips) * (1 - settings.held_out_share))
    held_out = np.arange(len(features)) >= examples.bounds[first_held_out]
    target = targets(prepared, settings)
    labels = reference.risk_labels(examples.edges, examples.queue, examples.transfer)
    labels[np.isnan(examples.queue)] = np.nan

    progress("Fitting queue time, transfer time and risk")
    boosting = Boosting(features, [encoder.columns[index] for index in columns], settings, columns)
    with (
        ThreadPoolExecutor(min(_MOST_THREADS, os.cpu_count() or 1)) as pool,
        ThreadPoolExecutor(2) as waiting,
    ):
        regressors = [
            waiting.submit(_fit_regressor, pool, boosting, *values, held_out, prepared.folds)
            for values in ((target.queue, target.queue_carriers), (target.transfer, target.transfer_carriers))
        ]
        levels = [pool.submit(_fit_risk, boosting, level, held_out) for level in labels.T]
        queue, transfer = (regressor.result() for regressor in regressors)
        risk_boosters, risk_scores, lines = zip(*(level.result() for level in levels), strict=True)

    progress("Correcting and calibrating")
    corrections = {}
    if settings.stock_key_correction:
        residuals = target.queue - queue.out_of_fold * target.queue_carriers
        corrections = fit_corrections(reference.graph, examples.edges, residuals, settings.stock_key_kappa)
    boosters = [queue.booster, transfer.booster, *risk_boosters]
    fitted = Fitted(boosters, target.queue_terms, np.array(lines), corrections)
    predictor = Predictor(fitted, encoder)
    unseen = predictor.timing.seconds(
        examples.features, examples.edges, queue.out_of_fold, transfer.out_of_fold
    )
    promises = DeliveryPromises.fit(examples, *unseen, recent_delays(examples.features, encoder.column_index))
    model = Model(settings, prepared.until, len(features), encoder, predictor, promises, prepared.choice)

    newest = examples.of_trips(first_held_out, len(examples.trips))
    times = predictor.timing.seconds(
        newest.features, newest.edges, queue.held_out, transfer.held_out, corrected=False
    )
    risks = calibrated_risks(np.array(risk_scores), fitted.calibration)
    return Training(model, prepared.cleaning, HeldOut(newest, Predictions(*times, risks)))


def targets(prepared: Prepared, settings: MethodSettings) -> Targets:
    examples, index = prepared.examples, prepared.encoder.column_index
    features, reference = examples.features, prepared.encoder.reference
    waits, transfers = (
        np.full(len(examples.edges), np.inf) if fences is None else fences[examples.edges]
        for fences in (reference.wait_fences, reference.transfer_fences)
    )
    terms = (
        OutsideTerms.learned(features, index, examples.queue, waits)
        if settings.load_block
        else OutsideTerms()
    )
    # Outliers distort a mean. So cap the unexplained waits at their fence, and drop outlying transfer times.
    queue = np.clip(examples.queue - terms.base(features, index), -waits, waits)
    transfer = np.where(
        examples.transfer > transfers, np.nan, examples.transfer - features[:, index[terms.transfer_base]]
    )
    rows = terms.rows(features, index)
    carriers, queue[rows["queue_carriers"] == 0] = rows["carriers"], np.nan
    slowed = reference.slowed_by_load[examples.edges]
    return Targets(terms, queue, transfer, carriers, np.where(slowed, carriers, 1.0))


def _fit_regressor(
    pool: Executor, boosting: Boosting, seconds: Floats, carriers: Floats, held_out: Flags, folds: Ints
) -> _Regressor:
    """The held-out rows choose the number of trees. The booster that is kept then learns from every row."""
    fit_on = partial(boosting.fit, "regression", seconds / carriers, weights=carriers)
    trial = pool.submit(fit_on, ~held_out, stop_on=held_out).result()
    trees = max(1, trial.num_trees())

    def predict_fold(fold: int) -> Floats:
        booster = fit_on(folds != fold, trees=trees, rough=True)
        return boosting.raw_scores(booster, folds == fold)

    kept = pool.submit(fit_on, np.ones(len(seconds), bool), trees=trees)
    out_of_fold = np.concatenate(list(pool.map(predict_fold, range(folds[-1] + 1))))
    return _Regressor(kept.result(), boosting.raw_scores(trial, held_out), out_of_fold)


def _fit_risk(
    boosting: Boosting, labels: Floats, held_out: Flags
) -> tuple[lightgbm.Booster, Floats, tuple[float, float]]:
    known = labels[~np.isnan(labels)]
    if len(np.unique(labels[~held_out & ~np.isnan(labels)])) < 2:
        # Only one class is present, so every edge gets the level's smoothed rate.
        booster = boosting.fit("regression", np.zeros(len(labels)), ~held_out, trees=1)
        odds = (known.sum() + 0.5) / (len(known) - known.sum() + 0.5) if len(known) else 1e-6
        return booster, np.zeros(held_out.sum()), (0.0, float(np.log(odds)))
    booster = boosting.fit("binary", labels, ~held_out, stop_on=held_out)
    scores = boosting.raw_scores(booster, held_out)
    timed = ~np.isnan(labels[held_out])
    return booster, scores, fit_calibration(scores[timed], labels[held_out][timed])
