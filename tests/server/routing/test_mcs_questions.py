"""Closures, sets of destinations, capacity, priority, and keeping the present route."""

import random
from collections import Counter
from dataclasses import replace
from functools import cache

import pytest

from fabroute.server.routing.answer import Status
from fabroute.server.routing.records import Closure, Decision, Node, SiteLayout
from fabroute.server.routing.request import Alternative, Closures, Request
from fabroute.server.routing.router import Router
from fabroute.server.routing.settings import PolicySettings, with_preset
from tests.server.routing.lift_site import (
    BUILT,
    BY_LIFT,
    EDGES,
    HOUR,
    LIFT,
    ROUND,
    ask,
    build,
    calm_model,
    drive,
    later,
    reading,
    traffic,
    waiting,
    way,
)
from tests.server.routing.scenes import at, command, move, state_of

TEN, ELEVEN = BUILT + 2 * HOUR, BUILT + 3 * HOUR
PAPER = with_preset(PolicySettings, "paper")


def closed(seconds, start=TEN, end=ELEVEN, **what):
    return replace(later(seconds), closures=[Closure(at(start), end and at(end), **what)])


@pytest.mark.parametrize("policy", [None, PAPER], ids=["default", "paper"])
@pytest.mark.parametrize("what", [{"device": "LIFT"}, {"node_id": "IN"}, {"node_id": "IN", "to_node": "OUT"}])
def test_a_closure_holds_for_its_hours(what, policy):
    times = (TEN - 1800, TEN + 1, TEN + 1800, ELEVEN + 1)
    ways = [way(calm_model(), closed(time, **what), time, policy) for time in times]
    assert ways == [BY_LIFT, ROUND, ROUND, BY_LIFT]


def test_a_closure_is_judged_when_the_carrier_would_get_there():
    model = build(traffic(edges=EDGES | {("A", "IN"): ("FEED", 300), ("A", "R"): ("BELT-1", 400)}))
    times = (TEN - 600, TEN - 120, ELEVEN - 120)
    assert [way(model, closed(time, device="LIFT"), time) for time in times] == [BY_LIFT, ROUND, BY_LIFT]


def test_a_closure_about_to_end_is_waited_out():
    now = ELEVEN - 50
    selected = ask(calm_model(), closed(now, device="LIFT"), now).selected
    assert selected.path == BY_LIFT and selected.edge_queue_seconds[1] == pytest.approx(40, abs=4)
    assert selected.total_seconds < selected.total_p90_seconds < selected.total_seconds + 15


def test_a_long_closure_makes_a_candidate_infeasible_and_says_why():
    log = closed(TEN, end=None, device="LIFT", reason="new ropes")
    answer = ask(calm_model(), log, TEN, candidates=[BY_LIFT, ROUND])
    assert answer.selected.path == ROUND
    assert (
        answer.candidates[0].status == Status.INFEASIBLE and "new ropes" in answer.candidates[0].status_detail
    )
    nowhere = ask(calm_model(), closed(TEN, end=None, node_id="B"), TEN)
    assert nowhere.selected is None and "node B is closed" in nowhere.detail


def test_a_closure_that_is_not_yet_recorded_or_was_cancelled_closes_nothing():
    assert way(calm_model(), closed(TEN, device="LIFT", recorded_at=at(TEN)), TEN) == BY_LIFT
    assert way(calm_model(), closed(TEN - 30, end=TEN, device="LIFT"), TEN - 30) == BY_LIFT


@pytest.mark.parametrize("candidates", [(), [BY_LIFT]])
def test_a_carrier_at_a_closed_node_is_routed_out_of_it(candidates):
    log, listed = closed(TEN, end=None, node_id="A"), Closures(nodes=frozenset("A"))
    assert way(calm_model(), log, TEN, candidates=candidates, closed=listed) == BY_LIFT


def test_the_usual_route_is_the_sites_habit_blind_to_queues_but_not_to_closures():
    def usual(model, log):
        request = Request("asker", "A", "B", at(TEN))
        return (
            Router(model, PolicySettings())
            .select_usual(request, state_of(log, model.reference))
            .selected.path
        )

    assert usual(calm_model(), waiting(later(TEN), TEN - 1200)) == BY_LIFT
    assert usual(calm_model(), closed(TEN, device="LIFT")) == ROUND
    assert usual(build(traffic(routes=[ROUND, ROUND, BY_LIFT])), later(TEN)) == ROUND
    assert usual(calm_model(), reading(later(TEN), TEN - 180, "IN", "crane_down", 1)) == ROUND
    small = calm_model().on(SiteLayout([Node("OUT", capacity=5)]))
    assert usual(small, reading(later(TEN), TEN - 180, "OUT", "stored", 5)) == ROUND


@cache
def stockers(cranes=("CRANE-1", "CRANE-2")):
    edges = EDGES | {("A", "S1"): (cranes[0], 60), ("A", "S2"): (cranes[1], 60), ("S1", "B"): ("ON", 5)}
    log = traffic(routes=[("A", "S1"), ("A", "S2"), ("A", "S1", "B"), ROUND], edges=edges)
    return build(replace(log, nodes=[Node("S1", capacity=20)])), edges


def batch(model, log, count, extra=0.0):
    ends = []
    for number in range(count):
        path = way(
            model,
            log,
            TEN,
            command_id=f"b{number}",
            destination="S1",
            alternatives=[Alternative("S2", extra)],
        )
        log.decisions.append(Decision(f"b{number}", at(TEN), number, "A", path))
        ends.append(path[-1])
    return ends


@pytest.mark.parametrize("cranes", [("CRANE-1", "CRANE-2"), ("CRANE", "CRANE")])
def test_a_batch_is_shared_between_like_stockers(cranes):
    assert 4 <= Counter(batch(stockers(cranes)[0], later(TEN), 12))["S1"] <= 8


def test_an_extra_cost_counts_in_the_choice_and_in_no_time():
    model, _ = stockers()
    asked = {"destination": "S1", "candidates": [("A", "S1"), ("A", "S2")]}
    dear, cheap = (
        ask(model, later(TEN), TEN, alternatives=[Alternative("S2", s)], **asked) for s in (500, -500)
    )
    assert (dear.selected.path[-1], cheap.selected.path[-1]) == ("S1", "S2")
    assert [each.total_seconds for each in dear.candidates] == [
        each.total_seconds for each in cheap.candidates
    ]
    assert way(model, later(TEN), TEN, destination="NOWHERE", alternatives=[Alternative("S2", 9)]) == (
        "A",
        "S2",
    )


@pytest.mark.parametrize("age", [200, 30 * HOUR])
def test_a_stocker_takes_only_what_it_has_room_for(age):
    log = reading(later(TEN), TEN - age, "S1", "stored", 18)
    assert batch(stockers()[0], log, 5, extra=1000) == ["S1", "S1", "S2", "S2", "S2"]


def test_carriers_delivered_since_the_last_reading_take_up_room():
    model, edges = stockers()
    log = reading(reading(later(TEN), TEN - 900, "S1", "stored", 3), TEN - 300, "S1", "stored", 18)
    drive(log, "since", TEN - 200, ("A", "S1"), edges)
    assert batch(model, log, 2, extra=1000) == ["S1", "S2"]


def test_a_full_stocker_is_not_passed_through_unless_there_is_no_other_way():
    model, full = stockers()[0], reading(later(TEN), TEN - 200, "S1", "stored", 20)
    assert way(model, later(TEN), TEN) == ("A", "S1", "B")
    assert way(model, full, TEN) == ROUND
    assert way(model, full, TEN, closed=Closures(nodes=frozenset("R"))) == ("A", "S1", "B")
    assert "full" in ask(model, full, TEN, destination="S1").detail


def contended(by_priority):
    """Every ten minutes, four carriers of mixed priority want the lift at once."""
    log, chance = traffic(routes=[ROUND]), random.Random(0)
    for time in range(0, BUILT - 600, 600):
        first, *others = [(time + 2 * n, chance.choice([50, 50, 90])) for n in range(4)]
        if by_priority:
            others.sort(key=lambda carrier: -carrier[1])
        for turn, (came, priority) in enumerate([first, *others]):
            log.commands.append(command(f"p{came}", came, LIFT, priority=priority))
            log.traversals.append(
                move(f"p{came}", 0, LIFT, came, time + 40 * turn, time + 40 * turn + 40, "LIFT")
            )
        drive(log, f"whole{time}", time + 300, BY_LIFT, priority=50)
    return build(log)


@pytest.mark.parametrize(("by_priority", "urgent_takes"), [(True, BY_LIFT), (False, ROUND)])
def test_an_urgent_lot_takes_a_lift_that_serves_it_first(by_priority, urgent_takes):
    model, log = contended(by_priority), waiting(later(TEN), TEN - 10, 6, priority=50)
    assert [way(model, log, TEN, priority=priority) for priority in (90, 50, None)] == [
        urgent_takes,
        ROUND,
        ROUND,
    ]


@pytest.mark.parametrize(("saving", "switches"), [(90, True), (4, False)])
def test_a_saving_is_judged_on_the_part_where_the_routes_differ(saving, switches):
    slow, quick = ("A", "T", "P", "B"), ("A", "T", "Q", "B")
    edges = {("A", "T"): ("TRUNK", 2000), ("T", "P"): ("P1", 100 + saving), ("T", "Q"): ("Q1", 100)}
    edges |= {("P", "B"): ("P2", 20), ("Q", "B"): ("Q2", 20)}
    model = build(traffic(routes=[slow, quick], edges=edges), BUILT + HOUR)
    assert way(model, later(TEN), TEN, current_route=slow) == (quick if switches else slow)
