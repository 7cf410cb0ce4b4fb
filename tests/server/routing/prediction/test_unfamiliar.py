"""A plant whose history shows no queue and no stoppage must still be warned of them."""

from functools import cache

import pytest

from fabroute.server.routing.records import Event, Log
from fabroute.server.routing.request import Request
from fabroute.server.routing.router import Router
from fabroute.server.routing.settings import PolicySettings
from fabroute.server.routing.state.buckets import roll_up
from fabroute.server.routing.training.model_fit import train
from tests.server.routing.scenes import QUICK, at, command, state_of, trips_along

NOW = 120_000


@cache
def calm_log():
    """A to D takes 20 s by B and 40 s by C, after a wait of up to three seconds on each edge."""
    log = trips_along(["ABD", "ACD"] * 60, {"AC": 30})
    log.traversals = [
        row._replace(queued_at=row.queued_at - number * 1_234_567 % 3_000_000)
        for number, row in enumerate(log.traversals)
    ]
    return log


@cache
def model_of(with_commands, load_block=True):
    log = calm_log() if with_commands else Log(traversals=calm_log().traversals)
    return train(log, at(NOW), QUICK.model_copy(update={"max_trees": 5, "load_block": load_block})).model


def ask(model, commands=(), events=(), **asked):
    log = Log(
        [], [*calm_log().commands, *commands], calm_log().traversals, roll_up(events), readings=list(events)
    )
    request = Request("asker", "A", "D", at(NOW), candidates=["ABD", "ACD"], rule="strict", **asked)
    return Router(model, PolicySettings()).select(request, state_of(log, model.reference))


PILE = [command(f"pile{number}", NOW - 1, "AB") for number in range(30)]


@pytest.mark.parametrize("with_commands", [True, False])
def test_a_pile_of_commands_raises_the_wait_the_risk_and_the_chance_of_a_miss(with_commands):
    model = model_of(with_commands)
    calm = ask(model, deadline=at(NOW + 150))
    assert calm.selected.path == "ABD" and calm.selected.miss_probability < 0.05
    answer = ask(model, PILE, deadline=at(NOW + 150))
    jammed = answer.candidates[0]
    assert answer.selected.path == "ACD"
    assert jammed.queue_seconds == pytest.approx(300, rel=0.1)
    assert jammed.risks[-1] > 0.9 and jammed.miss_probability > 0.9


def test_a_first_crane_down_report_is_believed():
    answer = ask(model_of(True), events=[Event(at(NOW - 100), "A", "B", "crane_down", 1.0)], explain=True)
    down = answer.candidates[0]
    assert answer.selected.path == "ACD"
    assert down.queue_seconds > 500 and down.risks[-1] > 0.9
    assert down.explanation.drivers[0].feature == "stoppage_wait"


def test_the_papers_method_sees_neither():
    model, alarm = model_of(True, load_block=False), Event(at(NOW - 100), "A", "B", "crane_down", 1.0)
    assert ask(model, PILE, [alarm]).candidates[0].queue_seconds < 5
