"""Other regressors in LightGBM's place, with the same features, targets, folds and stock-key correction."""

from importlib.util import find_spec
from typing import Any

import numpy as np
from sklearn.ensemble import ExtraTreesRegressor, RandomForestRegressor

from fabroute.jobs.evaluation.backtest import Backtest
from fabroute.server.routing.compiled import Flags, Floats, Matrix
from fabroute.server.routing.prediction.corrections import fit_corrections
from fabroute.server.routing.prediction.predictor import Timing
from fabroute.server.routing.settings import MethodSettings
from fabroute.server.routing.training.model_fit import targets

# Each other regressor, and the package that it needs.
RIVALS = {"random_forest": "sklearn", "extra_trees": "sklearn", "xgboost": "xgboost", "catboost": "catboost"}

_FOREST_TREES = 100
# Each tree of a forest draws at most this many rows, or a month of logs would take hours.
_TREE_ROWS = 12_000
_FOREST_LEAF_ROWS = 5
_PATIENCE = 20


def missing_rivals() -> list[str]:
    return [name for name, package in RIVALS.items() if find_spec(package) is None]


def rival_times(name: str, trial: Backtest, settings: MethodSettings) -> tuple[Floats, Floats]:
    """Queue and transfer seconds for the test rows."""
    prepared, test = trial.prepared, trial.test
    graph, target = prepared.encoder.reference.graph, targets(prepared, settings)
    columns = prepared.encoder.columns_of(settings)
    features, asked = prepared.examples.features[:, columns], test.features[:, columns]

    learner = _Learner(name, features, target.queue, target.queue_carriers, settings)
    queue = learner.predict(asked)
    corrections = {}
    if settings.stock_key_correction:
        folds = [prepared.folds == fold for fold in np.unique(prepared.folds)]
        out_of_fold = np.concatenate([learner.predict(features[fold], without=fold) for fold in folds])
        corrections = fit_corrections(
            graph,
            prepared.examples.edges,
            target.queue - out_of_fold * target.queue_carriers,
            settings.stock_key_kappa,
        )
    transfer = _Learner(name, features, target.transfer, target.transfer_carriers, settings).predict(asked)
    timing = Timing(prepared.encoder, target.queue_terms, corrections)
    return timing.seconds(test.features, test.edges, queue, transfer)


class _Learner:
    """As with LightGBM, the newest rows choose a booster's number of trees, and it then learns from all."""

    def __init__(
        self, name: str, features: Matrix, seconds: Floats, carriers: Floats, settings: MethodSettings
    ) -> None:
        target, self._weights = seconds / carriers, carriers / carriers.mean()
        self._name, self._features, self._target, self._settings = name, features, target, settings
        self._known = ~np.isnan(target)
        self._trees = _FOREST_TREES
        if RIVALS[name] != "sklearn":
            self._trees = settings.max_trees
            rows = np.flatnonzero(self._known)
            older, newer = np.split(rows, [int(len(rows) * (1 - settings.held_out_share))])
            if len(older) and np.ptp(target[older]) > 0:
                trial = self._regressor(self._trees, len(older), early_stopping_rounds=_PATIENCE)
                checks = [(features[newer], target[newer])]
                trial.fit(
                    features[older],
                    target[older],
                    sample_weight=self._weights[older],
                    eval_set=checks,
                    verbose=False,
                )
                self._trees = 1 + (trial.best_iteration if name == "xgboost" else trial.best_iteration_)

    def predict(self, asked: Matrix, without: Flags | None = None) -> Floats:
        rows = self._known if without is None else self._known & ~without
        target = self._target[rows]
        if not len(target) or np.ptp(target) == 0:
            return np.full(len(asked), target[0] if len(target) else 0.0)
        # A forest's size changes its noise, not its bias, and the correction measures only bias.
        small = without is not None and RIVALS[self._name] == "sklearn"
        regressor = self._regressor(self._trees // 5 if small else self._trees, len(target))
        regressor.fit(self._features[rows], target, sample_weight=self._weights[rows])
        return np.asarray(regressor.predict(asked), np.float64)

    def _regressor(self, trees: int, rows: int, **stopping: int) -> Any:
        seed, rate = self._settings.seed, self._settings.learning_rate
        if self._name == "xgboost":
            from xgboost import XGBRegressor

            return XGBRegressor(
                n_estimators=trees,
                learning_rate=rate,
                min_child_weight=int(np.clip(rows // 400, 5, 200)),
                reg_lambda=10,
                colsample_bytree=0.4,
                max_bin=64,
                random_state=seed,
                **stopping,
            )
        if self._name == "catboost":
            from catboost import CatBoostRegressor

            return CatBoostRegressor(
                iterations=trees,
                learning_rate=rate,
                rsm=0.4,
                border_count=63,
                random_seed=seed,
                verbose=False,
                allow_writing_files=False,
                **stopping,
            )
        forest = RandomForestRegressor if self._name == "random_forest" else ExtraTreesRegressor
        return forest(
            trees,
            min_samples_leaf=_FOREST_LEAF_ROWS,
            max_features=0.2,
            bootstrap=True,
            max_samples=min(rows, _TREE_ROWS),
            random_state=seed,
            n_jobs=-1,
        )
