"""Estimates and promises follow the errors of the deliveries that have ended."""

import random
from functools import cache

import numpy as np
import pytest

from fabroute.server.routing.deliveries.delivery import Poll
from fabroute.server.routing.records import SECOND, Closure, Decision, Log
from fabroute.server.routing.request import Request
from fabroute.server.routing.router import Router
from fabroute.server.routing.settings import PolicySettings, with_preset
from fabroute.server.routing.state.in_flight.drift import Drift, delivered
from fabroute.server.routing.state.plant_state import PlantState
from fabroute.server.routing.state.replay import Replay
from fabroute.server.routing.training.model_fit import train
from tests.server.routing.scenes import QUICK, advice_of, at, command, move, state_of

LIVE, GAP = 400_000, 200


def drive(name, start, seconds):
    """A to C by B, in that many seconds."""
    middle = start + seconds / 2
    return [move(name, 0, "AB", start, start, middle), move(name, 1, "BC", middle, middle, start + seconds)]


@cache
def router():
    """Its history's deliveries took 100 s, give or take 20."""
    log, draws = Log(), np.random.default_rng(0).lognormal(0, 0.2, 400)
    for number, draw in enumerate(draws):
        log.commands.append(command(f"old{number}", 1000 * number, "ABC"))
        log.traversals += drive(f"old{number}", 1000 * number, 100 * draw)
    return Router(train(log, at(LIVE), QUICK.model_copy(update={"max_trees": 3})).model, PolicySettings())


def ask(state, seconds, name="asker", **more):
    request = Request(name, "A", "C", at(seconds), candidates=["ABC"], **more)
    return request, router().score(request, state)[0]


@cache
def go_live(mean, spread, count=400):
    """Returns the log, and for each delivery: its time, estimate, P90 and chance of missing the mean."""
    state, log, rows = PlantState(router().model.reference), Log(), []
    for number, draw in enumerate(np.random.default_rng(1).lognormal(0, spread, count)):
        name, now = f"new{number}", LIVE + GAP * number
        state.forget_before(at(now))
        request, score = ask(state, now, name, deadline=at(now + mean))
        log.commands.append(command(name, now, "ABC"))
        log.traversals += drive(name, now, mean * draw)
        log.decisions.append(advice_of(request, score))
        state.put_command(name, log.commands[-1], log.traversals[-2:], log.decisions[-1:])
        rows.append((mean * draw, score.total_seconds, score.total_p90_seconds, score.miss_probability))
    return log, np.array(rows)


@pytest.mark.parametrize(("mean", "spread"), [(80, 0.05), (125, 0.2), (100, 0.35)])
def test_promises_hold_after_the_plant_changes(mean, spread):
    log, rows = go_live(mean, spread)
    actual, total, p90, miss = rows[50:].T
    uncorrected = np.array([call.model_p90_seconds for call in log.decisions[50:]])

    assert not 0.85 < np.mean(actual <= uncorrected) < 0.95
    assert 0.87 <= np.mean(actual <= p90) <= 0.93
    assert total.mean() == pytest.approx(actual.mean(), rel=0.02)
    assert miss.mean() == pytest.approx(np.mean(actual > mean), abs=0.08)


def test_the_chance_of_a_miss_follows_the_shape_of_recent_errors_and_agrees_with_the_p90():
    log, rows = go_live(100, 0.35)
    state, now = state_of(log, router().model.reference), LIVE + GAP * 400

    def miss(seconds):
        return ask(state, now, deadline=at(now + seconds))[1].miss_probability

    assert miss(ask(state, now)[1].total_p90_seconds) == pytest.approx(0.1, abs=0.005)
    for share in (0.25, 0.5):
        assert miss(np.quantile(rows[-100:, 0], share)) == pytest.approx(1 - share, abs=0.08)
    assert (miss(-1), miss(10_000)) == (1, 0)


def test_a_restart_a_replay_and_any_order_of_loading_agree_with_the_running_server():
    log, rows = go_live(125, 0.2)
    reference, shuffled = router().model.reference, random.Random(0).sample(log.commands, len(log.commands))
    # This state holds the rows of the future too, and is asked out of order.
    whole, replay = (
        state_of(Log([], shuffled, log.traversals, [], log.decisions), reference),
        Replay(log, reference),
    )
    for number, state_at in (
        (390, lambda _: whole),
        (20, lambda _: whole),
        (200, replay.at),
        (390, replay.at),
    ):
        now = LIVE + GAP * number
        _, score = ask(state_at(at(now)), now, f"new{number}")
        assert (score.total_seconds, score.total_p90_seconds) == tuple(rows[number, 1:3])


def test_the_window_is_bounded_and_a_late_or_deleted_row_counts_at_once():
    log, _ = go_live(125, 0.2)
    state, end = state_of(log, router().model.reference), at(LIVE + GAP * 400 + 120)
    before = state.picture(end).drift
    assert 100 < before.deliveries < 6 * 3600 / GAP
    assert state.picture(end + 6 * 3600 * SECOND).drift == Drift()

    assert state.picture(end).drift == before
    state.put_command("new399", log.commands[-1], log.traversals[-2:-1], log.decisions[-1:])
    assert state.picture(end).drift.deliveries == before.deliveries - 1
    state.put_command("new399", log.commands[-1], log.traversals[-2:], log.decisions[-1:])
    assert state.picture(end).drift == before


def test_a_closure_is_not_scaled_and_a_listed_delivery_gets_the_same_correction():
    state, now = state_of(go_live(125, 0.2)[0], router().model.reference), LIVE + GAP * 400
    request, open_way = ask(state, now)
    assert open_way.total_seconds > 1.15 * open_way.model_seconds
    assert sum(open_way.edge_queue_seconds) + sum(open_way.edge_transfer_seconds) == open_way.total_seconds

    state.put_command("asker", None, (), [advice_of(request, open_way)])
    (listed,) = router().deliveries(Poll(at(now)), state)
    assert (listed.p90_at - at(now)) / SECOND == pytest.approx(open_way.total_p90_seconds, rel=0.03)

    state.put_closures([Closure(at(now), at(now + 600), "A", "B")])
    assert ask(state, now)[1].total_seconds == pytest.approx(600 + open_way.total_seconds, rel=0.005)


def test_the_papers_method_is_not_corrected():
    state, now = state_of(go_live(125, 0.2)[0], router().model.reference), LIVE + GAP * 400
    request, corrected = ask(state, now)
    (plain,) = Router(router().model, with_preset(PolicySettings, "paper")).score(request, state)
    assert plain.total_seconds == pytest.approx(corrected.model_seconds)
    assert plain.total_p90_seconds == pytest.approx(corrected.model_p90_seconds)


def call(seconds, path, **more):
    times = {"total_seconds": 90, "total_p90_seconds": 120, "model_seconds": 80, "model_p90_seconds": 99}
    return Decision("c", at(seconds), at(seconds), path[:1], tuple(path), **(times if path else {}) | more)


BY_B, BY_D = drive("c", 0, 100), [move("c", 0, "AB", 0, 0, 50), move("c", 1, "BD", 50, 50, 70)]
BY_D += [move("c", 2, "DC", 70, 70, 130)]


@pytest.mark.parametrize(
    ("rows", "calls", "seconds"),
    [
        (BY_B, [call(0, "ABC")], 100),
        (BY_B[::-1], [call(0, "ABC")], 100),
        ([BY_B[0]._replace(queued_at=None), BY_B[1]], [call(-10, "ABC")], 110),
        (BY_D, [call(0, "ABC"), call(50, "BDC", asked_again=True, total_seconds=1)], 130),
        (BY_B, [call(-99, "ADC"), call(-50, "", cancels=True), call(0, "ABC")], 100),
        (BY_B, [call(0, "ABC"), call(500, "", cancels=True)], 100),
        (BY_B, [call(0, "ABC"), call(20, "", cancels=True)], None),
        (BY_D, [call(0, "ABC")], None),
        (BY_B[:1], [call(0, "ABC")], None),
        (BY_B[1:], [call(0, "ABC")], None),
        ([BY_B[0], BY_B[1]._replace(outcome="aborted")], [call(0, "ABC")], None),
        (BY_B, [call(0, "")], None),
        (BY_B, [call(0, "ABC", model_seconds=None)], None),
        (BY_B, [call(200, "ABC")], None),
    ],
)
def test_which_deliveries_judge_a_promise(rows, calls, seconds):
    found = delivered(rows, calls)
    assert (found and (found.actual, found.total)) == (seconds and (seconds * SECOND, 90 * SECOND))
