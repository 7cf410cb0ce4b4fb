import json
import math
from itertools import permutations

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fabroute.jobs.evaluation.accuracy import Band, calibration, precision_at, risk_quality, time_errors


def test_time_errors_equal_values_worked_by_hand():
    actual = np.array([100.0, 40.0, 0.0, 10.0, np.nan])
    predicted = np.array([125.0, 20.0, 3.0, -5.0, 999.0])
    logs = [math.log(126 / 101), math.log(21 / 41), math.log(4), math.log(1 / 11)]

    assert time_errors(actual, predicted) == pytest.approx(
        {
            "mae": (25 + 20 + 3 + 10) / 4,
            "rmse": math.sqrt((625 + 400 + 9 + 100) / 4),
            "rmsle": math.sqrt(sum(value**2 for value in logs) / 4),
            # Errors of exactly 25% and 50% count; the zero has no relative error.
            "cov25": 1 / 3,
            "cov50": 2 / 3,
            "bias": (25 - 20 + 3 - 10) / 4,
        }
    )


def test_risk_quality_equals_values_worked_by_hand():
    happened = np.array([True, False, True, False, False])
    risk = np.array([0.95, 0.6, 0.55, 0.3, 0.0])

    assert risk_quality(happened, risk) == pytest.approx(
        {
            "prevalence": 0.4,
            "mean_predicted": 0.48,
            "pr_auc": (1 + 2 / 3) / 2,
            "roc_auc": 5 / 6,
            "precision_at_1": 1.0,
            "precision_at_5": 1.0,
            "brier": (0.05**2 + 0.6**2 + 0.45**2 + 0.3**2) / 5,
            "calibration_error": (0.05 + 2 * 0.075 + 0.3) / 5,
        }
    )


def test_precision_counts_the_riskiest_rows():
    happened = np.zeros(700, dtype=bool)
    happened[[699, 698, 693, 692, 670, 3]] = True

    figures = risk_quality(happened, np.arange(700) / 700)

    assert (figures["precision_at_1"], figures["precision_at_5"]) == pytest.approx((3 / 7, 5 / 35))


@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.lists(st.tuples(st.booleans(), st.sampled_from([0.1, 0.5, 0.9])), min_size=4, max_size=4))
def test_ties_give_the_mean_over_every_order_of_the_rows(rows):
    hit_rates = [
        sum(hit for hit, _ in sorted(order, key=lambda row: -row[1])[:2]) / 2 for order in permutations(rows)
    ]
    happened, risk = map(np.array, zip(*rows, strict=True))

    assert precision_at(0.5, happened, risk) == pytest.approx(sum(hit_rates) / len(hit_rates))


def test_calibration_groups_like_probabilities():
    bands = calibration(np.array([False, False, True, False, True]), np.array([0, 0, 0.5, 0.5, 1]))

    assert bands == [Band(0, 0, 2), Band(0.5, 0.5, 2), Band(1, 1, 1)]


def test_figures_that_the_data_cannot_define_are_none():
    no_waits = time_errors(np.zeros(3), np.ones(3))
    no_positives = risk_quality(np.zeros(3, dtype=bool), np.full(3, 0.1))
    nothing = time_errors(np.empty(0), np.empty(0)) | risk_quality(np.empty(0, dtype=bool), np.empty(0))

    assert (no_waits["mae"], no_waits["cov25"]) == (1, None)
    assert (no_positives["prevalence"], no_positives["pr_auc"], no_positives["roc_auc"]) == (0, None, None)
    assert set(nothing.values()) == {None}
    json.dumps([no_waits, no_positives], allow_nan=False)
