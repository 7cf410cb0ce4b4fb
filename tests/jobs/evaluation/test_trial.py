"""The evaluation learns nothing from the part that it tests on, and tests what a server would answer."""

from dataclasses import replace

import pytest

from fabroute.jobs.evaluation.backtest import Backtest
from fabroute.jobs.evaluation.deliveries import Deliveries
from fabroute.server.routing.model import Model
from fabroute.server.routing.network.trips import known_trips
from fabroute.server.routing.records import HOUR, MINUTE
from fabroute.server.routing.request import Request
from fabroute.server.routing.router import Router
from fabroute.server.routing.settings import MethodSettings, PolicySettings
from fabroute.server.routing.state.replay import Replay
from fabroute.server.routing.state.row_store import NEVER
from fabroute.server.routing.training.model_fit import fit
from tests.jobs.evaluation.quick import QUICK
from tests.plants import small_run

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


def test_the_promises_tested_are_those_that_a_stored_model_serves(first_hours):
    log, trial, model = first_hours
    # Recent delays get a weight whether or not these hours had a slow spell.
    model = replace(model, promises=replace(model.promises, p90_weights=model.promises.p90_weights + 0.1))
    deliveries = Deliveries.of(trial, model, model.predictor.predict(trial.test.features, trial.test.edges))
    stored = Model.from_bytes(model.to_bytes())
    router, replay = Router(stored, PolicySettings()), Replay(log, stored.reference)

    served = []
    for trip in deliveries.trips:
        ends, about = (trip.plan[0], trip.plan[-1]), (trip.decided_at, trip.carrier_type, trip.priority)
        request = Request(trip.command_id, *ends, *about, candidates=[trip.plan])
        served += router.score(request, replay.at(trip.decided_at))

    assert len(served) > 50
    assert [score.total_seconds for score in served] == pytest.approx(deliveries.predicted)
    assert [score.total_p90_seconds for score in served] == pytest.approx(deliveries.p90)
