from collections import Counter
from dataclasses import replace
from itertools import pairwise

import pytest

from fabroute.server.routing.answer import FallbackReason, Outcome, Status
from fabroute.server.routing.records import HOUR, MINUTE, SECOND, Command, Decision, Event, Traversal
from fabroute.server.routing.request import Closures, Request
from fabroute.server.routing.router import Router
from fabroute.server.routing.settings import PolicySettings
from tests.server.routing.scenes import late_run, state_of, until


@pytest.fixture
def state(model):
    return state_of(late_run().log(), model.reference)


def ask(command_id="asker", later=0, **more):
    return Request(command_id, "ETCH-1", "LITHO-1", until() + later, **more)


def lift_of(path):
    return next(
        (here, there) for here, there in pairwise(path) if (here[:5], there[:5]) == ("STK-1", "STK-2")
    )


def test_a_paths_times_are_sums_and_its_risks_maxima(router, state):
    scores = router.score(ask(), state)
    assert len(scores) > 1
    for score in scores:
        assert len(score.edge_queue_seconds) == len(score.path) - 1
        assert score.queue_seconds == pytest.approx(sum(score.edge_queue_seconds))
        assert score.transfer_seconds == pytest.approx(sum(score.edge_transfer_seconds))
        assert score.total_seconds == pytest.approx(score.queue_seconds + score.transfer_seconds)
        assert score.risks == [max(level) for level in zip(*score.edge_risks, strict=True)]
        assert all(1 >= risks[0] >= risks[1] >= risks[2] >= 0 for risks in score.edge_risks)
        assert min(score.edge_queue_seconds) >= 0


def test_a_score_does_not_depend_on_the_other_candidates(router, state):
    together = router.score(ask(), state)
    mixed = router.score(ask(candidates=[("ETCH-1", "NOWHERE", "LITHO-1"), together[-1].path]), state)
    assert mixed[0].status == Status.UNSUPPORTED
    assert mixed[1] == together[-1]


@pytest.mark.parametrize(
    ("changes", "named"),
    [
        ({"destination": "NOWHERE"}, "NOWHERE"),
        ({"destination": "ETCH-1"}, "already"),
        ({"closed": Closures(devices=frozenset(["LIFT-A", "LIFT-B", "LIFT-C"]))}, "No open route"),
    ],
)
def test_no_route_is_a_fallback_that_says_why(router, state, changes, named):
    answer = router.select(replace(ask(), **changes), state)
    assert answer.fallback_reason == FallbackReason.NO_USABLE_CANDIDATE and named in answer.detail


def test_dynamic_support_can_be_required(model):
    log = late_run().log()
    log.buckets = [bucket for bucket in log.buckets if bucket.node_id == "STK-1A"]
    state = state_of(log, model.reference)
    assert Router(model, PolicySettings()).select(ask(), state).selected
    answer = Router(model, PolicySettings(min_dynamic_support=0.9)).select(ask(), state)
    assert answer.outcome == Outcome.FALLBACK
    assert {score.status for score in answer.candidates} == {Status.UNSUPPORTED}


@pytest.mark.parametrize(
    ("table", "feed", "far_future"),
    [
        ("commands", "transport_command", Command("x", 2**55, "A", "B", "AB")),
        ("traversals", "edge_traversal", Traversal("x", 1, "A", "B", None, 0, 0, 2**55)),
        ("events", "telemetry_event", Event(2**55, "A", None, "waiting", 1.0)),
    ],
)
def test_one_stalled_feed_is_stale_data_whatever_a_stray_row_says(model, router, table, feed, far_future):
    run = late_run()
    stalled = replace(run, **{table: [*getattr(run.before(until()), table), far_future]})
    state = state_of(stalled.log(), model.reference)
    assert router.select(ask(), state).selected
    request = ask(later=model.reference.silence_limits[feed] + 3 * MINUTE)
    answer = router.select(request, state)
    assert answer.fallback_reason == FallbackReason.STALE_DATA and feed in answer.detail
    assert {score.status for score in router.score(request, state)} == {Status.UNSUPPORTED}


def test_a_batch_spreads_out(router, state):
    def lifts(remember):
        taken = Counter()
        for number in range(12):
            request = replace(ask(f"batch{number}"), origin="STK-1A", destination="STK-2B")
            path = router.select(request, state).selected.path
            taken[lift_of(path)] += 1
            if remember:
                decision = Decision(request.command_id, request.decision_time, number, request.origin, path)
                state.put_command(request.command_id, None, (), [decision])
        return taken

    assert len(lifts(remember=False)) == 1
    assert max(lifts(remember=True).values()) <= 8


def test_traffic_leaves_a_stopped_device_with_no_telemetry_of_it_and_returns(model, router):
    log = late_run().log()
    usual = lift_of(router.select(ask(), state_of(log, model.reference)).selected.path)
    stop, restart = until() - 6 * MINUTE, until() + SECOND
    lift = set(usual)
    log.traversals = [
        row
        for row in log.traversals
        if {row.from_node, row.to_node} != lift or not stop < row.completed_at < restart
    ]
    log.commands.append(Command("stuck", stop, *usual, usual))
    log.traversals.append(Traversal("stuck", 1, *usual, None, stop, restart, restart + MINUTE))
    state = state_of(log, model.reference)
    assert lift_of(router.select(ask(), state).selected.path) != usual
    later = [router.select(ask(later=HOUR + n * 5 * MINUTE), state) for n in range(10)]
    assert usual in [lift_of(answer.selected.path) for answer in later]


def test_a_present_route_that_would_not_be_generated_is_still_weighed(model, state):
    scenic = ("ETCH-1", "STK-1A", "STK-1B", "STK-2B", "STK-2A", "LITHO-1")
    router = Router(model, PolicySettings(candidate_count=1))
    assert [score.path for score in router.score(ask(current_route=scenic), state)][1:] == [scenic]


def test_an_explanation_names_the_jam_and_changes_no_number(model, router):
    log, jammed = late_run().log(), ("STK-1A", "STK-2A")
    log.commands += [Command(f"jam{n}", until() - SECOND, *jammed, jammed) for n in range(15)]
    state = state_of(log, model.reference)
    request = ask(candidates=[("ETCH-1", *jammed, "LITHO-1")])
    (plain,), (explained,) = router.score(request, state), router.score(replace(request, explain=True), state)
    assert plain.explanation is None and replace(explained, explanation=None) == plain
    why = explained.explanation
    assert (why.bottleneck_device, why.bottleneck_edge) == ("LIFT-A", jammed)
    assert why.drivers[0].feature.startswith("forecast_wait") and why.drivers[0].seconds > 100
    assert "LIFT-A" in why.summary and why.drivers[0].meaning in why.summary
