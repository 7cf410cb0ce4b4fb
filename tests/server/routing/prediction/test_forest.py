import lightgbm
import numpy as np
import pytest

from fabroute.server.routing.prediction.forest import Forest
from tests.server.routing.scenes import prepared

COLUMNS = range(4)


def booster(objective="regression", categories=12, **parameters):
    """Column 0 is never missing, 1 often is, 2 is often zero, and 3 is a category."""
    random = np.random.default_rng(0)
    rows = random.normal(size=(3000, 4))
    rows[::5, 1] = np.nan
    rows[::3, 2] = 0
    rows[:, 3] = random.integers(categories, size=len(rows))
    target = np.sin(3 * rows[:, 0]) + np.nan_to_num(rows[:, 1], nan=2) + (rows[:, 2] > 0) + rows[:, 3] % 3
    target = target > 2 if objective == "binary" else target
    base = {"objective": objective, "verbosity": -1, "num_threads": 1, "min_data_per_group": 5}
    return lightgbm.train(base | parameters, lightgbm.Dataset(rows, target, categorical_feature=[3]), 15)


def awkward_rows(boosters):
    def thresholds(node):
        if "threshold" in node:
            yield from [node["threshold"]] * (node["decision_type"] == "<=")
            yield from thresholds(node["left_child"])
            yield from thresholds(node["right_child"])

    trees = [tree["tree_structure"] for one in boosters for tree in one.dump_model()["tree_info"]]
    exact = np.array([value for tree in trees for value in thresholds(tree)]).clip(-1e30, 1e30)
    on = exact.astype(np.float32)
    special = np.array([np.nan, 0, -0.0, 1e-36, -1e-36, 1e-34, 3e38, -3e38] * 40, np.float32)
    values = np.concatenate([on, np.nextafter(on, np.inf), np.nextafter(on, -np.inf), special])
    random = np.random.default_rng(1)
    rows = random.choice(values, (5003, 4))
    rows[:, 3] = random.choice([*range(14), -1, -0.5, 2.5, 63, 64, 65, 100, 1e9, np.nan], len(rows))
    return rows


def lightgbms(boosters, rows):
    return np.array([one.predict(rows, raw_score=True, num_threads=1) for one in boosters])


def test_the_kernel_equals_lightgbm_on_thresholds_missing_values_and_unseen_categories():
    boosters = [booster(), booster("binary"), booster(num_leaves=32), booster(min_data_in_leaf=3000)]
    forest, rows = Forest(boosters, COLUMNS), awkward_rows(boosters)
    assert forest.is_compiled
    np.testing.assert_array_equal(forest.predict(rows), lightgbms(boosters, rows))


@pytest.mark.parametrize(
    "unusual",
    [
        {"num_leaves": 33},
        {"categories": 90},
        {"zero_as_missing": True},
        {"linear_tree": True},
        {"boosting": "rf", "bagging_fraction": 0.5, "bagging_freq": 1},
    ],
    ids=lambda unusual: next(iter(unusual)),
)
def test_what_the_kernel_cannot_represent_is_run_by_lightgbm(unusual):
    boosters = [booster(), booster(**unusual)]
    forest, rows = Forest(boosters, COLUMNS), awkward_rows(boosters)
    assert not forest.is_compiled
    np.testing.assert_array_equal(forest.predict(rows), lightgbms(boosters, rows))


@pytest.mark.parametrize("count", [0, 1, 31, 128, 129, 1000])
def test_a_built_model_runs_in_the_kernel_whatever_the_batch(model, count):
    predictor, rows = model.predictor, prepared().examples.features[:1000]
    assert predictor.forest.is_compiled
    expected = lightgbms(predictor.fitted.boosters, rows[:, predictor.columns])
    np.testing.assert_array_equal(predictor.forest.predict(rows[:count]), expected[:, :count])
