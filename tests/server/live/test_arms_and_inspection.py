"""What others hook into the request path: a trial's arms, and a look at the mirrored period."""

import pytest

from fabroute.server.errors import NoModel
from fabroute.server.live.trial_arms import USUAL, Trial, assignment
from fabroute.server.routing.records import MINUTE
from fabroute.server.routing.router import Router
from fabroute.v1 import routing_pb2 as pb
from tests.server.serving import MOMENT, peek, select_request, sql

TRIAL = Trial(7, MOMENT, MOMENT + 4 * MINUTE, 1, 60, 0, {})
START = f"""INSERT INTO fabroute.trial (trial_id, starts_at, ends_at, seed, block_seconds, washout_seconds)
    VALUES (7, fabroute.moment({TRIAL.starts_at}), fabroute.moment({TRIAL.ends_at}), 1, 60, 0)"""


@pytest.fixture
def usual_at(monkeypatch):
    """The decision times at which the usual route was asked for."""
    times, select_usual = [], Router.select_usual

    def watched(router, request, *rest):
        times.append(request.decision_time)
        return select_usual(router, request, *rest)

    monkeypatch.setattr(Router, "select_usual", watched)
    return times


def test_every_answer_in_a_trial_names_its_arm_and_is_that_arms_choice(plant, server, usual_at):
    peek(server.stub)
    period = server.advisor.inspect(id)
    usual_at.clear()
    sql(plant, START)
    times = [MOMENT + minutes * MINUTE for minutes in range(-1, 5)]
    answers = [server.stub.SelectRoute(select_request(f"c{at}", at)) for at in times]
    assert server.advisor.inspect(id) == period
    sql(plant, "DELETE FROM fabroute.model")
    answers.append(server.stub.SelectRoute(select_request("no model")))
    assert answers[-1].fallback_reason == pb.FALLBACK_REASON_NO_MODEL

    expected = [assignment([TRIAL], at) or (None, None) for at in [*times, MOMENT]]
    names = {pb.ARM_UNSPECIFIED: None, pb.ARM_FABROUTE: "fabroute", pb.ARM_USUAL: "usual"}
    assert [(answer.trial_id or None, names[answer.arm]) for answer in answers] == expected
    assert usual_at == [at for at in times if assignment([TRIAL], at) == (7, USUAL)] != []
    assert server.flush()
    assert sql(plant, "SELECT trial_id, arm FROM fabroute.decision ORDER BY called_at") == expected


def test_after_the_guard_ends_a_trial_the_usual_route_is_given_with_no_arm(plant, server, usual_at):
    sql(plant, START)
    sql(plant, """UPDATE fabroute.trial SET design = '{"guarded": true}'""")
    answer = peek(server.stub, TRIAL.ends_at)
    assert (answer.arm, answer.trial_id, usual_at[-1]) == (pb.ARM_UNSPECIFIED, 0, TRIAL.ends_at)
    assert "fabroute trial resume" in answer.detail


def test_an_inspection_sees_the_period_of_the_last_logged_call_and_has_its_own_errors(plant, server):
    server.stub.SelectRoute(select_request("logged", shadow=True), timeout=60)
    before = peek(server.stub)
    assert server.advisor.inspect(lambda period: (period.moment, period.loaded.model_id)) == (MOMENT, "1")
    with pytest.raises(ZeroDivisionError):
        server.advisor.inspect(lambda period: 1 / 0)
    assert peek(server.stub) == before
    sql(plant, "DELETE FROM fabroute.model")
    server.stub.SelectRoute(select_request("logged", shadow=True), timeout=60)
    with pytest.raises(NoModel):
        server.advisor.inspect(id)
