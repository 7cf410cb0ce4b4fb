"""The paper's formulas and the rules around them, against values worked out by hand."""

import math
from collections import Counter

import numpy as np
import pytest

from fabroute.server.routing.features.neighbourhood import POOLED, Neighbourhoods, Projection
from fabroute.server.routing.network.trips import clean_moves, known_trips
from fabroute.server.routing.prediction.calibration import calibrated_risks, fit_calibration
from fabroute.server.routing.prediction.corrections import edge_corrections, fit_corrections
from fabroute.server.routing.records import DAY, HOUR, MINUTE, Log, Node
from fabroute.server.routing.settings import MethodSettings
from fabroute.server.routing.state.telemetry import Windows
from tests.server.routing.scenes import T0, at, move, prepared, reference_of, trips_along


def test_the_graph_drops_loops_blanks_and_repeats_and_ranks_by_traffic():
    log = trips_along(["ABC", "ABC", "BC", "AA", ("A", " "), "CD"])
    graph = reference_of(log).graph
    assert graph.edges == [("B", "C"), ("A", "B"), ("C", "D")]
    assert graph.edge_count.tolist() == [3, 2, 1]
    assert graph.devices == ["B>C", "A>B", "C>D"]


def test_neighbours_are_ordered_by_traffic_and_capped():
    graph = reference_of(trips_along(["AB"] * 9 + ["XA"] * 2 + ["BY"] * 3 + ["ZB", "YQ"])).graph
    names = list(graph.node_index)
    assert [names[node] for node in graph.neighbourhoods(48)[0]] == ["Y", "X", "Z"]
    assert [names[node] for node in graph.neighbourhoods(2)[0]] == ["Y", "X"]


def test_scales_thresholds_labels_and_static_weights():
    waits_and_transfers = [("AB", 0, 10), ("AB", 20, 20), ("AB", 60, 30), ("CD", 10, 5), ("CD", 20, 5)]
    log = Log(
        traversals=[
            move(f"c{n}", 1, edge, 500 * n, 500 * n + wait, 500 * n + wait + transfer)
            for n, (edge, wait, transfer) in enumerate(waits_and_transfers)
        ]
    )
    reference = reference_of(log, risk_percentiles=(0.5, 0.875))
    assert reference.transfer_scales.tolist() == [20, 5]
    # The ratios are 0, 1, 3, 2 and 4.
    assert reference.risk_thresholds.tolist() == [2, 3.5]
    labels = reference.risk_labels(np.array([0, 0, 0, 1]), np.array([39.9, 40, 70, 10]))
    assert labels.tolist() == [[0, 0], [1, 0], [1, 1], [1, 0]]
    assert reference.static_weights.tolist() == [40, 20]


def test_no_wait_is_no_congestion_even_where_the_threshold_is_zero():
    reference = reference_of(trips_along(["AB"] * 5, {"AB": 0}))
    assert reference.risk_thresholds.tolist() == [0, 0, 0]
    assert reference.risk_labels(np.array([0, 0]), np.array([0.0, 1.0])).tolist() == [[0] * 3, [1] * 3]
    assert reference.static_weights[0] > 0


def test_a_devices_servers_are_the_moves_it_runs_at_once():
    pairs = [move(f"p{n}", 1, "AB", 0, 10 * (n // 2), 10 * (n // 2) + 10, "TWIN") for n in range(40)]
    single = [move(f"s{n}", 1, "CD", 0, 10 * n, 10 * n + 10, "SOLO") for n in range(40)]
    reference = reference_of(Log(traversals=pairs + single))
    assert dict(zip(reference.graph.devices, reference.servers, strict=True)) == {"TWIN": 2, "SOLO": 1}


def test_pooling_contrast_and_signed_log():
    graph = reference_of(trips_along(["AB", "AB", "XA", "BY", "PQ"])).graph
    states = np.zeros((len(graph.nodes), 2, 6))
    for node, waiting in {"A": 1, "B": 3, "X": 4, "Y": 10, "P": 6}.items():
        states[graph.node_index[node], 0, 1] = waiting
    edges = np.array([graph.edge_index["A", "B"], graph.edge_index["P", "Q"]])
    pooled = Neighbourhoods(graph, MethodSettings()).pooled(edges, Windows(None, states, None, None))
    log = math.log
    assert pooled[0, 1::12] == pytest.approx([log(3), log(4), log(8), log(11), -log(6)])
    assert pooled[1, 1::12] == pytest.approx([log(4), log(7), 0, 0, log(4)])


def test_the_projection_is_fixed_by_its_seed_and_has_the_papers_variance():
    pooled = np.zeros((2, POOLED))
    pooled[:, 0] = [1, 5]
    projection = Projection.standardising(pooled, MethodSettings())
    assert (projection.mean[0], projection.deviation[0], projection.deviation[1]) == (3, 2, 1)
    assert projection.weights.shape == (POOLED, 16)
    assert projection.weights.var() == pytest.approx(1 / POOLED, rel=0.15)
    assert np.array_equal(
        projection.weights, Projection.standardising(pooled, MethodSettings(seed=1)).weights
    )


def test_stock_keys_and_their_shrunken_corrections():
    log = trips_along(["AB", "AC", "AD", "AE"])
    log.nodes = [Node("B", "EQ", stock_key="K"), Node("C", "EQ"), Node("D", "EQ")]
    graph = reference_of(log).graph
    assert graph.stock_keys == ["K", "EQ", "EQ", "E"]
    residuals = np.array([10, 20, math.nan, -3, -9, 0])
    corrections = fit_corrections(graph, np.array([0, 0, 0, 1, 2, 2]), residuals, kappa=3)
    assert corrections == pytest.approx({"K": 2 / 5 * 15, "EQ": 3 / 6 * -4, "E": 0})
    assert edge_corrections(graph, {"K": 6.0}).tolist() == [6, 0, 0, 0]


def test_the_correction_moves_only_the_queue_estimate_and_stops_at_zero(model):
    edges = np.array([0, 0])
    correction = model.predictor.fitted.corrections[model.reference.graph.stock_keys[0]]
    rows = np.zeros((2, len(model.encoder.columns)), np.float32)
    queue, transfer = model.predictor.timing.seconds(
        rows, edges, np.array([100.0, -100]), np.array([7.0, -7])
    )
    assert correction != 0
    assert queue.tolist() == [100 + correction, 0]
    assert transfer.tolist() == [7, 0]


def test_calibration_undoes_overconfidence():
    random = np.random.default_rng(0)
    log_odds = random.normal(-2, 1.5, 20_000)
    labels = (random.random(len(log_odds)) < 1 / (1 + np.exp(-log_odds))).astype(float)
    assert fit_calibration(2 * log_odds + 1, labels) == pytest.approx((0.5, -0.5), abs=0.06)


def test_risks_never_rise_with_the_level():
    scores = np.log([[1.0], [3.0], [1 / 9]])
    assert calibrated_risks(scores, np.array([[1.0, 0.0]] * 3))[0] == pytest.approx([0.5, 0.5, 0.1])


def test_dirty_times():
    rows = [
        move("c", 1, "AB", None, 5, 10),
        move("c", 2, "BC", None, 14, 20),
        move("c", 3, "CD", 30, 25, 40),
        move("c", 4, "DE", 40, 45, 50, outcome="aborted"),
        move("c", 5, "DE", 50, 70, 60),
        move("c", 6, "EE", 60, 61, 62),
    ]
    touched = Counter()
    first, second, third = clean_moves(rows, touched)
    assert math.isnan(first.queue_seconds) and first.transfer_seconds == 5
    assert (second.queue_seconds, third.queue_seconds, third.transfer_seconds) == (4, 0, 15)
    assert len(touched) == 6 and set(touched.values()) == {1}


def test_a_placeholder_date_is_a_missing_time():
    rows = [
        move("c", 1, "AB", None, 5, 10)._replace(queued_at=0),
        move("c", 2, "BC", None, 14, 20)._replace(queued_at=0),
        move("c", 3, "CD", 20, None, 30)._replace(started_at=0),
    ]
    (trip,) = known_trips(Log(traversals=rows), 1, T0 + DAY)
    assert (trip.decided_at, [step.queued_at for step in trip.moves]) == (at(5), [None, at(10)])


def test_a_command_with_no_row_is_pieced_together():
    log = Log(traversals=[move("c", 2, "BC", 20, 21, 30), move("c", 1, "AB", 3, 5, 20)])
    (trip,) = known_trips(log, 0, T0 + DAY)
    assert (trip.decided_at, [step.edge for step in trip.moves]) == (at(3), [("A", "B"), ("B", "C")])


def test_folds_follow_time_and_keep_a_command_whole():
    built = prepared()
    bounds = built.examples.bounds
    assert np.array_equal(built.folds[bounds[:-1]], built.folds[bounds[1:] - 1])
    assert (np.diff(built.folds) >= 0).all() and built.folds[-1] == 1
    assert (np.diff([trip.decided_at for trip in built.examples.trips]) >= 0).all()


@pytest.mark.parametrize(("night_hours", "limit"), [(0, 10 * MINUTE), (5, 3 * (5 * HOUR + MINUTE))])
def test_a_feed_may_be_silent_for_three_times_a_typical_days_longest_silence(night_hours, limit):
    minutes = [n for n in range(5 * 1440) if not 120 <= n % 1440 < 120 + 60 * night_hours]
    # One outage must not teach it that long silences are normal.
    minutes = [n for n in minutes if not 3400 < n < 4000]
    log = Log(traversals=[move(f"c{n}", 1, "AB", 60 * n, 60 * n, 60 * n + 1) for n in minutes])
    assert reference_of(log).silence_limits == {"edge_traversal": limit}
