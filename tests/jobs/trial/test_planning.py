import pytest

from fabroute.jobs.trial.planning import Rehearsal, rehearse
from tests.benchmarks.trial import ShortestQueue, Study


@pytest.fixture(scope="module")
def study():
    return Study(3600)


def test_switching_every_few_minutes_hides_the_gain_and_the_plan_says_so(study):
    hasty = rehearse(study.twin, ShortestQueue, Rehearsal(2, lengths=(240, 0)))
    assert hasty.expected_percent["mean"] < -20
    assert hasty.carries_over and hasty.carry_over_points > 0
    assert "queues outlast this washout" in " ".join(hasty.sentences)

    found = rehearse(study.twin, ShortestQueue, Rehearsal(2))
    assert not found.carries_over
    assert found.washout_seconds >= 900 and 1 <= found.days <= 30


def test_the_plan_ends_with_a_command_that_starts_the_trial(site_cli):
    plan = site_cli("trial", "plan", "--days", 2, "--load", 0.05, "--block", "90min", "--json").json
    started = site_cli(*plan["command"].split()[1:], "--json").json
    assert (started["block_seconds"], started["washout_seconds"]) == (5400, 1350)
    assert set(plan["expected_percent"]) == {"mean", "p95", "waiting"}
