"""Fitting LightGBM boosters on stretches of the training rows."""

import threading
from collections.abc import Sequence
from functools import partial
from typing import Any, Literal

import lightgbm
import numpy as np

from fabroute.server.routing.compiled import Flags, Floats, Matrix
from fabroute.server.routing.features.columns import Column
from fabroute.server.routing.settings import MethodSettings
from fabroute.server.routing.training import tuning

Objective = Literal["regression", "binary"]

_PREDICT_ROWS = 10_000


class _Rows(lightgbm.Sequence):
    """Some columns of a matrix. Only the rows that are asked for are copied."""

    def __init__(self, features: Matrix, places: Sequence[int]) -> None:
        self._features, self._places = features, np.array(places)

    def __len__(self) -> int:
        return len(self._features)

    def __getitem__(self, rows: Any) -> Matrix:
        chosen: Matrix = self._features[rows].take(self._places, axis=-1)
        return chosen


class Boosting:
    """Bins the features once for all fits. Each fit uses one thread, so that fits can run side by side and
    the result does not depend on the machine's cores."""

    def __init__(
        self,
        features: Matrix,
        columns: Sequence[Column],
        settings: MethodSettings,
        places: Sequence[int] | None = None,
    ) -> None:
        """`places` says where `columns` are in `features`, if that has other columns too."""
        self._rows = _Rows(features, range(len(columns)) if places is None else places)
        self._max_trees = settings.max_trees
        self._parameters: dict[str, Any] = {
            "learning_rate": settings.learning_rate,
            "num_leaves": settings.leaves,
            "min_data_in_leaf": int(np.clip(len(features) * tuning.LEAF_SHARE, *tuning.LEAF_ROWS)),
            "lambda_l2": tuning.LEAF_SHRINKAGE,
            "feature_fraction": tuning.COLUMN_SHARE,
            "bagging_fraction": min(1.0, tuning.ROWS_A_TREE / len(features)),
            "bagging_freq": 10,
            # The compiled trees hold a set of categories in 64 bits.
            "max_bin": 63,
            "cat_smooth": tuning.CATEGORY_SHRINKAGE,
            "cat_l2": tuning.CATEGORY_SHRINKAGE,
            "seed": settings.seed,
            "deterministic": True,
            "force_col_wise": True,
            "is_enable_sparse": False,
            "num_threads": 1,
            "feature_pre_filter": False,
            "verbosity": -1,
        }
        dataset = partial(
            lightgbm.Dataset,
            feature_name=[column.name for column in columns],
            categorical_feature=[index for index, column in enumerate(columns) if column.categorical],
            params=self._parameters,
        )
        # The bins come from a sample, and the other rows are binned in batches, so none is copied whole.
        sample = np.sort(np.random.default_rng(0).permutation(len(features))[: tuning.ROWS_A_TREE])
        self._binned = dataset(self._rows[sample], np.zeros(len(sample))).construct()
        if len(sample) < len(features):
            self._binned = dataset(self._rows, np.zeros(len(features)), reference=self._binned).construct()
        self._lock = threading.Lock()

    def fit(
        self,
        objective: Objective,
        target: Floats,
        rows: Flags,
        *,
        stop_on: Flags | None = None,
        trees: int | None = None,
        weights: Floats | None = None,
        rough: bool = False,
    ) -> lightgbm.Booster:
        """Rows whose target is NaN are skipped. With none left, the booster predicts zero.

        A `rough` booster gets about as far with fewer trees, by learning faster.
        """
        known = ~np.isnan(target)
        if not (rows & known).any():
            return self.fit("regression", np.zeros(len(target)), np.ones(len(target), bool), trees=1)
        checks = (
            [self._subset(target, stop_on & known, weights)]
            if stop_on is not None and (stop_on & known).any()
            else []
        )
        trees, rate = trees or self._max_trees, self._parameters["learning_rate"]
        haste = max(1.0, min(trees / tuning.ROUGH_TREES, tuning.ROUGH_RATE / rate)) if rough else 1.0
        booster = lightgbm.train(
            self._parameters | {"objective": objective, "learning_rate": rate * haste},
            self._subset(target, rows & known, weights),
            num_boost_round=round(trees / haste),
            valid_sets=checks,
            callbacks=[lightgbm.early_stopping(tuning.PATIENCE, verbose=False)] if checks else [],
        )
        return booster

    def raw_scores(self, booster: lightgbm.Booster, rows: Flags) -> Floats:
        indices = np.flatnonzero(rows)
        parts = np.array_split(indices, len(indices) // _PREDICT_ROWS + 1) if len(indices) else []
        features = (self._rows[part] for part in parts)
        scores = [np.asarray(booster.predict(some, raw_score=True, num_threads=1)) for some in features]
        return np.concatenate([np.zeros(0), *scores])

    def _subset(self, target: Floats, rows: Flags, weights: Floats | None) -> lightgbm.Dataset:
        with self._lock:
            subset = self._binned.subset(np.flatnonzero(rows).tolist()).construct().set_label(target[rows])
            return subset if weights is None else subset.set_weight(weights[rows] / weights[rows].mean())
