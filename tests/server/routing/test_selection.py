"""Each branch of the paper's Algorithm 1, and of the balanced rule."""

from dataclasses import replace

import pytest

from fabroute.server.routing.answer import CandidateScore, FallbackReason, Outcome, Status
from fabroute.server.routing.request import Request
from fabroute.server.routing.selection import choose
from fabroute.server.routing.settings import PolicySettings, with_preset

WITHIN, OVER = Outcome.WITHIN_TOLERANCE, Outcome.OVER_TOLERANCE
PRICED = PolicySettings(deadline_margin=0.05)


def via(name, seconds, risk, others=0.0, miss=None):
    return CandidateScore(
        ("O", name, "D"),
        Status.SCORED,
        total_seconds=seconds,
        risks=[0.99, risk],
        delay_to_others_seconds=others,
        miss_probability=miss,
    )


def pick(candidates, policy=None, **asked):
    answer = choose(
        candidates, Request("c", "O", "D", 0, **asked), policy or PolicySettings(risk_tolerance=0.05)
    )
    assert answer.candidates == candidates and answer.detail
    return answer.selected.path[1], answer.outcome


@pytest.mark.parametrize(
    ("candidates", "expected"),
    [
        ([via("a", 100, 0.2), via("b", 900, 0.01), via("c", 800, 0.04)], ("c", WITHIN)),
        ([via("a", 100, 0.05), via("b", 101, 0.0)], ("a", WITHIN)),
        ([via("a", 100, 0.3), via("b", 900, 0.2)], ("b", OVER)),
        ([via("a", 200, 0.2), via("b", 150, 0.2), via("c", 10, 0.21)], ("b", OVER)),
        ([via("a", 100, 0.0, others=500), via("b", 101, 0.0)], ("a", WITHIN)),
    ],
    ids=["quickest safe", "on the tolerance", "least risky", "tie by time", "others do not count"],
)
def test_the_strict_rule(candidates, expected):
    assert pick(candidates, rule="strict") == expected
    assert pick(candidates, with_preset(PolicySettings, "paper")) == expected


@pytest.mark.parametrize(
    ("candidates", "expected"),
    [
        ([via("a", 100, 0.2), via("b", 100.9, 0.01)], ("b", WITHIN)),
        ([via("a", 100, 0.2), via("b", 101.1, 0.01)], ("a", OVER)),
        ([via("a", 100, 0.3), via("b", 100.5, 0.2), via("c", 200, 0.0)], ("b", OVER)),
        ([via("a", 100, 0.0, others=20), via("b", 110, 0.0)], ("b", WITHIN)),
    ],
    ids=["safety is cheap", "safety is dear", "least risky of the cheap", "others count"],
)
def test_the_balanced_rule(candidates, expected):
    assert pick(candidates) == expected


def test_by_default_a_small_risk_is_avoided_where_that_is_cheap_but_only_a_large_one_is_reported():
    default = PolicySettings()
    assert pick([via("a", 100, 0.2), via("b", 100.9, 0.01)], default) == ("b", WITHIN)
    assert pick([via("a", 100, 0.2), via("b", 101.1, 0.01)], default) == ("a", WITHIN)
    assert pick([via("a", 100, 0.3), via("b", 101.1, 0.01)], default) == ("a", OVER)


def test_a_request_may_set_its_own_tolerance_even_to_zero():
    candidates = [via("a", 100, 0.4), via("b", 100.5, 0.01)]
    assert pick(candidates, risk_tolerance=0.5) == ("a", WITHIN)
    assert pick(candidates, risk_tolerance=0.0) == ("b", OVER)


def test_the_strict_rule_does_not_keep_the_present_route():
    candidates = [via("now", 100, 0.99), via("new", 99, 0.01)]
    assert pick(candidates, rule="strict", current_route=("O", "now", "D")) == ("new", WITHIN)


@pytest.mark.parametrize(
    ("rule", "seconds", "expected"), [(None, 600, "round"), (None, 36_000, "full"), ("strict", 600, "full")]
)
def test_a_full_node_has_a_price_under_the_balanced_rule(rule, seconds, expected):
    full = replace(via("full", 100, 0.0), full_nodes=1)
    assert pick([full, via("round", seconds, 0.0)], rule=rule)[0] == expected


def test_the_present_route_is_not_left_for_a_safer_one_that_costs_more():
    candidates = [via("now", 100, 0.5), via("new", 95.5, 0.0)]
    assert pick(candidates, current_route=("O", "now", "D")) == ("now", OVER)


def test_unscored_candidates_are_never_chosen():
    refused = [CandidateScore(("O", "D"), Status.INFEASIBLE), CandidateScore(("O", "D"), Status.UNSUPPORTED)]
    assert pick([*refused, via("a", 500, 0.9)]) == ("a", OVER)
    answer = choose(refused, Request("c", "O", "D", 0), PolicySettings())
    assert (answer.outcome, answer.selected) == (Outcome.FALLBACK, None)
    assert answer.fallback_reason == FallbackReason.NO_USABLE_CANDIDATE


@pytest.mark.parametrize(("seconds", "expected"), [(96, "now"), (94, "new")])
def test_the_present_route_is_left_only_for_a_clear_gain(seconds, expected):
    candidates = [via("new", seconds, 0.0), via("now", 100, 0.0)]
    assert pick(candidates, current_route=("O", "now", "D"))[0] == expected


@pytest.mark.parametrize(("miss", "expected"), [(0.28, "quick"), (0.1, "sure")])
def test_time_is_given_up_for_a_clearly_better_chance_at_a_deadline(miss, expected):
    candidates = [via("quick", 100, 0.0, miss=0.3), via("sure", 120, 0.0, miss=miss)]
    assert pick(candidates, PRICED, deadline=1)[0] == expected
    assert pick(candidates, PRICED, deadline=1, rule="strict")[0] == "quick"
    assert pick(candidates, deadline=1)[0] == "quick"


def test_a_better_chance_at_a_deadline_is_not_bought_at_any_cost_to_others():
    candidates = [via("quick", 100, 0.0, miss=0.3), via("sure", 120, 0.0, others=100, miss=0.1)]
    assert pick(candidates, PRICED, deadline=1)[0] == "quick"
