"""Evaluating several boosters at once, with the same outputs as LightGBM.

Each tree keeps, for each row, a bit for every leaf that the row may still reach. A split that sends the row
right clears the leaves on its left, and the lowest bit that remains is the row's leaf. Splits need no
order and no branch, so each is applied to many rows by a few vector instructions.
"""

from collections.abc import Sequence
from typing import Any

import lightgbm
import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros
from numpy.typing import NDArray

from fabroute.server.routing.compiled import Floats, Ints, Matrix, compiled
from fabroute.server.routing.kernels.lanes import LANES, apply_splits

_MAX_LEAVES = 32
_CATEGORIES = 64
_ALL = 2**_MAX_LEAVES - 1
# LightGBM reads anything this small as zero.
_TINY = float(np.float32(1e-35))
# The ways a split reads a column: with NaN below everything, above everything, or as a category.
_NAN_LEFT, _NAN_RIGHT, _CATEGORY = range(3)


class _Unrepresentable(Exception):
    pass


class Forest:
    """Raw scores. `columns` maps the boosters' feature numbers to columns of the matrices given."""

    def __init__(self, boosters: Sequence[lightgbm.Booster], columns: Sequence[int]) -> None:
        self._boosters = boosters
        self._columns = list(columns)
        try:
            self._arrays: tuple[NDArray[Any], ...] | None = _Flattener(boosters, columns).arrays()
        except _Unrepresentable:
            self._arrays = None

    @property
    def is_compiled(self) -> bool:
        """False where the kernel cannot represent a tree, so that LightGBM runs them all."""
        return self._arrays is not None

    def predict(self, features: Matrix) -> Floats:
        """A row for each booster and a column for each row of `features`."""
        scores = np.zeros((len(self._boosters), len(features)))
        if self._arrays is not None:
            _evaluate(scores, features, *self._arrays)
        elif len(features):
            own = features[:, self._columns]
            for row, booster in zip(scores, self._boosters, strict=True):
                row[:] = booster.predict(own, raw_score=True, num_threads=1)
        return scores


class _Flattener:
    def __init__(self, boosters: Sequence[lightgbm.Booster], columns: Sequence[int]) -> None:
        self._columns = columns
        # A reading is (column, way, categories sent left). Each becomes a vector that splits compare.
        self._readings: dict[tuple[int, int, int], int] = {}
        self._splits: list[tuple[int, int]] = []
        self._thresholds: list[float] = []
        self._leaves: list[list[float]] = []
        self._trees: list[tuple[int, int]] = []
        for output, booster in enumerate(boosters):
            dump = booster.dump_model()
            if dump["num_tree_per_iteration"] != 1 or dump["average_output"]:
                raise _Unrepresentable
            for tree in dump["tree_info"]:
                if tree["num_leaves"] > _MAX_LEAVES:
                    raise _Unrepresentable
                self._leaves.append([])
                self._add(tree["tree_structure"])
                self._trees.append((output, len(self._splits)))

    def arrays(self) -> tuple[NDArray[Any], ...]:
        leaves = np.zeros((len(self._leaves), _MAX_LEAVES))
        for row, values in zip(leaves, self._leaves, strict=True):
            row[: len(values)] = values
        exact = np.array(self._thresholds)
        thresholds = exact.clip(-1e38, np.finfo(np.float32).max).astype(np.float32)
        # Rounding down keeps `x <= threshold` true for exactly the same single-precision values.
        thresholds = np.where(thresholds > exact, np.nextafter(thresholds, np.float32(-np.inf)), thresholds)
        return (
            np.array(list(self._readings), np.uint64).reshape(-1, 3).view(np.int64),
            np.array(self._splits, np.uint32).reshape(-1, 2),
            thresholds,
            np.array(self._trees, np.int64).reshape(-1, 2),
            leaves,
        )

    def _add(self, node: dict[str, Any]) -> int:
        """Number the leaves from left to right, and return the bits of those under this node."""
        if "leaf_value" in node:
            if "leaf_coeff" in node:
                raise _Unrepresentable
            self._leaves[-1].append(node["leaf_value"])
            return 1 << (len(self._leaves[-1]) - 1)
        left = self._add(node["left_child"])
        column, threshold = self._columns[node["split_feature"]], node["threshold"]
        if node["decision_type"] == "==":
            categories = [int(category) for category in str(threshold).split("||")]
            if max(categories) >= _CATEGORIES:
                raise _Unrepresentable
            reading, threshold = (column, _CATEGORY, sum(1 << category for category in categories)), 0.5
        elif node["missing_type"] == "Zero" or threshold < -1e38:
            raise _Unrepresentable
        else:
            # A feature that was never missing in training reads NaN as zero.
            nan_left = node["default_left"] if node["missing_type"] == "NaN" else threshold >= 0
            reading = (column, _NAN_LEFT if nan_left else _NAN_RIGHT, 0)
        self._splits.append((self._readings.setdefault(reading, len(self._readings)), _ALL ^ left))
        self._thresholds.append(threshold)
        return left | self._add(node["right_child"])


@compiled
def _evaluate(
    scores: Floats,
    features: Matrix,
    readings: Ints,
    splits: NDArray[np.uint32],
    thresholds: Matrix,
    trees: Ints,
    leaves: Floats,
) -> None:
    values, reachable = np.empty((len(readings), LANES), np.float32), np.empty(LANES, np.uint32)
    for first in range(0, len(features), LANES):
        block = features[first : first + LANES]
        for reading in range(len(readings)):
            column, way, sent_left = (
                np.uint64(readings[reading, 0]),
                readings[reading, 1],
                readings[reading, 2],
            )
            if way == _CATEGORY:
                for row in range(len(block)):
                    known = -1 < block[row, column] < _CATEGORIES
                    values[reading, row] = not (known and (sent_left >> int(block[row, column])) & 1)
            else:
                missing = np.float32(-np.inf if way == _NAN_LEFT else np.inf)
                for row in range(len(block)):
                    value = block[row, column]
                    value = np.float32(0) if abs(value) <= np.float32(_TINY) else value
                    values[reading, row] = missing if np.isnan(value) else value
            for row in range(len(block), LANES):
                values[reading, row] = 0
        start = 0
        for tree in range(len(trees)):
            apply_splits(reachable, values, splits, thresholds, start, trees[tree, 1])
            start, output = trees[tree, 1], np.uint64(trees[tree, 0])
            for row in range(len(block)):
                scores[output, np.uint64(first + row)] += leaves[tree, trailing_zeros(reachable[row])]
