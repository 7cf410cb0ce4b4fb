"""On tracks that log only entry and leave times, a jam is not an edge's usual time."""

from functools import cache

import numpy as np
import pytest

from fabroute.server.routing.model import Model
from fabroute.server.routing.records import Log
from fabroute.server.routing.request import Request
from fabroute.server.routing.router import Router
from fabroute.server.routing.settings import PolicySettings
from fabroute.server.routing.training.model_fit import train
from tests.server.routing.scenes import QUICK, at, command, move, state_of

FREE, HEADWAY, NOW = 50, 15, 27_000


@cache
def jammed_log():
    """Carriers come in rushes, and leave the track from A to B no closer than a headway."""
    random, log, now, left = np.random.default_rng(0), Log(), 0.0, 0.0
    for number in range(900):
        now += random.exponential(9) + (900 if number % 45 == 0 else 0)
        left = max(now + FREE + random.uniform(-2, 2), left + HEADWAY)
        log.commands.append(command(f"c{number}", now, "AB"))
        log.traversals.append(move(f"c{number}", 0, "AB", now, now, left))
    return log


@cache
def model(load_block=True):
    settings = QUICK.model_copy(update={"load_block": load_block})
    return Model.from_bytes(train(jammed_log(), at(NOW), settings).model.to_bytes())


def ask(ahead):
    log = jammed_log()
    assert at(NOW - 1500) < log.traversals[-1].completed_at < at(NOW)
    rush = [command(f"ahead{number}", NOW - 1 - 5 * number, "AB") for number in range(ahead)]
    state = state_of(Log([], log.commands + rush, log.traversals), model().reference)
    return Router(model(), PolicySettings()).select(Request("asker", "A", "B", at(NOW)), state)


def test_the_usual_time_is_the_free_one_except_in_the_papers_method():
    mean = np.mean([row.completed_at - row.started_at for row in jammed_log().traversals]) / 1e6
    assert mean > 3 * FREE
    assert model().reference.usual.edge_transfer[0] == pytest.approx(FREE, abs=2)
    assert model().reference.servers[0] == FREE // HEADWAY + 1
    assert model(load_block=False).reference.usual.edge_transfer[0] == pytest.approx(mean, rel=0.01)


@pytest.mark.parametrize("ahead", [0, 8, 16])
def test_the_time_follows_the_load(ahead):
    first_leaves = max(FREE - 5 * (ahead - 1), 0) if ahead else FREE
    assert ask(ahead).selected.total_seconds == pytest.approx(first_leaves + HEADWAY * ahead, rel=0.25)


def test_risk_tells_a_jam_from_an_empty_track():
    assert min(model().risk_thresholds) > 0
    assert ask(0).selected.risks[-1] < 0.05 and ask(40).selected.risks[-1] > 0.5


def test_times_that_vary_without_regard_to_load_keep_their_mean():
    random, log = np.random.default_rng(0), Log()
    for number, now in enumerate(np.cumsum(random.exponential(20, 600))):
        log.traversals.append(move(f"c{number}", 0, "AB", now, now, now + random.gamma(4, 25)))
    reference = train(log, at(NOW), QUICK.model_copy(update={"max_trees": 1})).model.reference
    assert not reference.slowed_by_load.any()
    assert reference.usual.edge_transfer[0] == pytest.approx(100, rel=0.05)
