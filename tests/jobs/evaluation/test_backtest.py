"""The evaluation learns nothing from the part that it tests on, and tests what a server would answer."""

from dataclasses import replace
from statistics import mean

import pytest

from fabroute.jobs.evaluation.backtest import Backtest
from fabroute.jobs.evaluation.baselines import baseline_scores
from fabroute.jobs.evaluation.deliveries import DEADLINE_FACTORS, Deliveries
from fabroute.server.routing.model import Model
from fabroute.server.routing.network.trips import known_trips
from fabroute.server.routing.records import HOUR, MINUTE, NEVER, SECOND, DeclaredEdge
from fabroute.server.routing.request import Request
from fabroute.server.routing.router import Router
from fabroute.server.routing.settings import MethodSettings, PolicySettings
from fabroute.server.routing.state.replay import Replay
from fabroute.server.routing.training.model_fit import fit
from tests.jobs.evaluation.quick import QUICK
from tests.plants import small_run
from tests.server.routing.scenes import advice_of

SETTINGS = MethodSettings(**QUICK)


def fitted(log):
    trial = Backtest.of(log, known_trips(log, 0, NEVER), SETTINGS, lambda _: None)
    return trial, fit(trial.prepared, SETTINGS).model


@pytest.fixture(scope="module")
def first_hours():
    log = small_run().before(small_run().start + 4 * HOUR).log()
    return log, *fitted(log)


def test_later_outcomes_change_nothing_that_is_fitted(first_hours):
    log, trial, model = first_hours
    at = trial.prepared.until
    slower = [
        row._replace(completed_at=row.completed_at + MINUTE * (row.completed_at >= at))
        for row in log.traversals
    ]
    early = [bucket for bucket in log.buckets if bucket.minute < at]

    other_trial, other_model = fitted(replace(log, traversals=slower, buckets=early))

    assert other_model.to_bytes() == model.to_bytes()
    assert other_trial.history == trial.history
    assert other_trial.test.transfer == pytest.approx(trial.test.transfer + 60)


def test_baselines_tell_two_devices_apart_and_know_an_edge_that_was_only_declared(first_hours):
    log, trial, _ = first_hours
    at = trial.prepared.until
    ends = ("STK-1A", "STK-2A")

    def moved(row):
        """The lift gets a second car throughout, and a third after the split."""
        if (row.from_node, row.to_node) != ends or row.command_id[-1] not in "02468":
            return row
        return row._replace(device="NEW" if row.queued_at > at and row.command_id[-1] == "0" else "SECOND")

    rows = [moved(row) for row in log.traversals]
    log = replace(log, traversals=rows, edges=[DeclaredEdge(*ends, "NEW")])
    trial = Backtest.of(log, known_trips(log, 0, NEVER), SETTINGS, lambda _: None)
    later = [move for trip in trial.test.trips for move in trip.moves]
    assert {"NEW", "SECOND", "LIFT-A"} <= {move.row.device for move in later}

    def usual(move):
        same = [old for old in trial.history if (old.edge, old.row.device) == (move.edge, move.row.device)]
        return mean(old.transfer_seconds for old in same or trial.history)

    expected = mean(abs(usual(move) - move.transfer_seconds) for move in later)
    assert baseline_scores(trial)["edge_mean"].transfer["mae"] == pytest.approx(expected)


def test_the_promises_tested_are_those_that_a_stored_model_serves(first_hours):
    log, trial, model = first_hours
    # Recent delays get a weight whether or not these hours had a slow spell.
    model = replace(model, promises=replace(model.promises, p90_weights=model.promises.p90_weights + 0.1))
    deliveries = Deliveries.of(trial, model, model.predictor.predict(trial.test.features, trial.test.edges))
    stored = Model.from_bytes(model.to_bytes())
    router, replay = Router(stored, PolicySettings()), Replay(log, stored.reference)

    served, commands = [], {command.command_id: command for command in log.commands}
    for trip in deliveries.trips:
        edges = [model.reference.graph.edge_index[move.edge] for move in trip.moves]
        left = model.promises.slack + DEADLINE_FACTORS[-1] * model.reference.static_weights[edges].sum()
        deadline = trip.decided_at + round(left * SECOND)
        ends, about = (trip.plan[0], trip.plan[-1]), (trip.decided_at, trip.carrier_type, trip.priority)
        request = Request(trip.command_id, *ends, *about, deadline, candidates=[trip.plan])
        state = replay.at(trip.decided_at)
        served += router.score(request, state)
        advice = advice_of(request, served[-1])
        state.put_command(
            trip.command_id, commands[trip.command_id], [move.row for move in trip.moves], [advice]
        )

    assert len(served) > 50 and served[-1].total_seconds != pytest.approx(served[-1].model_seconds)
    assert [score.total_seconds for score in served] == pytest.approx(deliveries.predicted)
    assert [score.total_p90_seconds for score in served] == pytest.approx(deliveries.p90)
    misses = deliveries.miss_probability[-len(served) :]
    assert [score.miss_probability for score in served] == pytest.approx(misses, abs=1e-6)
