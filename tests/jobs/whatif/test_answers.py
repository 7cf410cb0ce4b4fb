"""The twin's answers, against sums done by hand and against another simulator."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from fabroute.jobs.simulation.engine.demand import Order
from fabroute.jobs.simulation.engine.durations import Duration
from fabroute.jobs.simulation.engine.event_loop import Shift, draw_shift, simulate
from fabroute.jobs.simulation.engine.plant import Resource
from fabroute.jobs.simulation.made_up.builder import START, history
from fabroute.jobs.simulation.made_up.rail import rail_fab
from fabroute.jobs.simulation.policies.rivals import LoggedRouting
from fabroute.jobs.whatif.enquiry import Effort, Enquiry
from fabroute.jobs.whatif.scenario import PlannedStop, Scenario
from fabroute.server.routing.records import DAY, HOUR, SECOND, DeclaredEdge, Device, Node
from fabroute.server.routing.settings import MethodSettings
from fabroute.storage.errors import FabrouteError
from tests.benchmarks.whatif.questions import Reality, is_near, logged_days, questions_for
from tests.benchmarks.whatif.sites import EPOCH, make_site
from tests.jobs.simulation.toys import Always, fixed, toy

BRIEF = Effort(hours=12, workers=1)


@pytest.fixture(autouse=True)
def brief_checks(monkeypatch):
    monkeypatch.setattr("fabroute.jobs.whatif.match._MOST_REPLAYS", 1)
    monkeypatch.setattr("fabroute.jobs.whatif.enquiry._CAPACITY_MOVES", 2000)


def enquiry_of(run):
    return Enquiry.fitted(run.log(), run.end, MethodSettings())


def lift_log(lift, seconds, hours=48):
    plant = toy({"AB": ("lift", Duration(seconds))}, {"lift": lift}, per_hour=45)
    return simulate(plant, draw_shift(plant, 0, START, hours), Always("AB"))


@cache
def clockwork():
    """For a day, a carrier comes every 100 s, but for 03:00 to 05:00. A lift takes 50 s, a belt 10 s."""
    plant = toy(
        {"AB": ("lift", fixed(50)), "BC": ("belt", fixed(10))}, declared_devices=[Device("lift", servers=1)]
    )
    times = [at for at in range(0, 86_400, 100) if not 3 * 3600 <= at < 5 * 3600]
    orders = [Order(START + at * SECOND, "A", "C", logged_path=tuple("ABC")) for at in times]
    return enquiry_of(simulate(plant, Shift(0, START, START + DAY, orders, []), LoggedRouting()))


def mean_change(enquiry, scenario, effort=BRIEF):
    return enquiry.ask(scenario, effort).effect.change["mean_seconds"]


def test_no_change_changes_nothing():
    answer = enquiry_of(lift_log(Resource(), 50, 12)).ask(Scenario(servers=(("lift", 1),)), BRIEF)

    assert answer.effect.unchanged.waiting_seconds > 10
    assert set(answer.effect.change.values()) == {(0, 0, 0)}


def test_a_faster_device_saves_its_share_of_the_move():
    assert mean_change(clockwork(), Scenario(speeds=(("lift", 1.25),))) == pytest.approx((-10, -10, -10))


def test_a_second_unit_removes_the_queueing_and_leaves_the_controllers_delay():
    """The lift is taken for 40 s and a return of 20 s. Pollaczek and Khinchine give a queue of 96 s."""
    answer = enquiry_of(lift_log(Resource(1, fixed(15), recovery=0.5), 40, 150)).ask(
        Scenario(servers=(("lift", 2),)), Effort(hours=150, workers=1)
    )

    assert answer.effect.unchanged.waiting_seconds == pytest.approx(15 + 96, rel=0.2)
    assert answer.effect.changed.waiting_seconds == pytest.approx(15 + 5.5, abs=1.5)
    assert [limit.load for limit in answer.limits] == pytest.approx([80 / 60, 160 / 60], rel=0.05)
    assert (answer.queues[0].device, answer.warnings) == ("lift", [])


def test_a_closure_holds_its_orders_and_clears_at_the_spare_rate():
    """36 orders come in the hour. The queue shrinks by one in 100 s, and so takes another hour to clear."""
    stop = PlannedStop(("lift",), START + 9 * DAY + 12 * HOUR, START + 9 * DAY + 13 * HOUR)

    answer = clockwork().ask(Scenario(stop=stop), Effort(hours=4, workers=1))

    assert answer.effect.change["mean_seconds"].estimate == pytest.approx(2700, rel=0.03)
    assert answer.closure.longest_queue == pytest.approx(36, abs=1)
    assert answer.closure.clears_after_seconds == pytest.approx(3600, abs=150)
    assert [trip[:2] for trip in (*answer.impossible, *answer.closure.delayed_trips)] == [("A", "C")] * 2


def test_the_best_window_is_in_the_quiet_hours():
    starts = [START + 9 * DAY + hour * HOUR for hour in range(24)]
    scenario = Scenario(stop=PlannedStop(("lift",), starts[12], starts[14]))

    answer = clockwork().ask(scenario, Effort(hours=4, workers=1), starts=starts)

    assert answer.scenario.stop[1:3] == (starts[3], starts[5])


def test_a_new_edge_is_taken_where_it_is_quicker_and_a_removed_one_is_not():
    bridge, slow = (DeclaredEdge("A", "C", "bridge", seconds) for seconds in (20, 90))
    gone = DeclaredEdge("B", "C", "belt", enabled=False)

    changes = [
        mean_change(clockwork(), Scenario(edges=rows)).estimate for rows in ((bridge,), (slow,), (slow, gone))
    ]

    assert changes == pytest.approx([-40, 0, 30], abs=0.1)
    with pytest.raises(FabrouteError, match="no logged order has a route"):
        clockwork().ask(Scenario(edges=(gone,)), BRIEF)


def test_demand_beyond_the_limit_is_warned_of():
    answer = clockwork().ask(Scenario(load=2.5), BRIEF)

    assert answer.limits[1] == (pytest.approx(2 * 24 / 22, rel=0.01), "lift")
    assert answer.overloaded and "cannot carry this demand" in answer.warnings[0]
    assert not clockwork().ask(Scenario(load=1.5), BRIEF).warnings


def test_a_device_table_that_the_log_contradicts_is_warned_of():
    run = replace(lift_log(Resource(), 60), devices=[Device("lift", servers=3)])

    assert "works as if it had 1" in enquiry_of(run).resemblance.doubts(["lift"])[0]


def test_units_that_no_queue_has_shown_are_warned_of():
    assert "may have more than the 1 parallel unit" in clockwork().resemblance.doubts(["belt"])[0]


def test_waits_that_the_twin_cannot_explain_are_warned_of():
    """Two devices in the log are one crane in the plant."""
    run = lift_log(Resource(), 62)
    names = np.random.default_rng(0).choice(["left", "right"], len(run.traversals)).tolist()
    rows = [row._replace(device=name) for row, name in zip(run.traversals, names, strict=True)]

    assert enquiry_of(replace(run, traversals=rows)).resemblance.doubts(["left"])


def test_capacity_is_refused_where_it_would_only_be_assumed():
    run = lift_log(Resource(), 50, 12)
    blind = replace(
        run, traversals=[row._replace(device=None, queued_at=row.started_at) for row in run.traversals]
    )

    lumped = replace(run, traversals=[row._replace(started_at=row.queued_at) for row in run.traversals])

    for logged, words in (
        (blind, "names no device"),
        (lumped, "no waiting"),
        (history(rail_fab(), 2), "track"),
    ):
        with pytest.raises(FabrouteError, match=words):
            enquiry_of(logged).ask(Scenario(load=1.1), BRIEF)


class ShorterQueue:
    """Sends each carrier by the lift that has fewer open orders."""

    def route(self, request, order, run):
        done = {row.command_id for row in run.traversals[-200:] if row.to_node == "D"}
        lifts = [command.path[1] for command in run.commands[-30:] if command.command_id not in done]
        return "ACD" if lifts.count("C") < lifts.count("B") else "ABD"


class Coin:
    def route(self, request, order, run):
        return "ACD" if np.random.default_rng(order.at).random() < 0.5 else "ABD"


@pytest.mark.parametrize(("mcs", "avoids"), [(ShorterQueue(), True), (Coin(), False)])
def test_a_slower_lift_costs_what_it_does_under_the_sites_own_mcs(mcs, avoids):
    def run(seconds):
        moves = {"AB": ("left", Duration(seconds)), "AC": ("right", Duration(40))}
        plant = toy(moves | {"BD": ("b", fixed(1)), "CD": ("c", fixed(1))}, per_hour=75)
        return simulate(plant, draw_shift(plant, 0, START, 24), mcs)

    before, after = run(40), run(80)
    old, new = (
        np.mean([each.completed_at - each.order.at for each in own.deliveries]) for own in (before, after)
    )

    answer = enquiry_of(before).ask(Scenario(speeds=(("left", 0.5),)), Effort(hours=24, workers=1))

    assert answer.imitates_mcs == avoids
    assert answer.effect.change["mean_seconds"].estimate == pytest.approx((new - old) / SECOND, rel=0.2)


def test_more_runs_of_a_closure_do_not_hide_that_the_log_is_short(monkeypatch):
    monkeypatch.setattr("fabroute.jobs.whatif.match.Resemblance.error", 0)
    enquiry = enquiry_of(lift_log(Resource(), 40, 24))
    scenario = Scenario(stop=PlannedStop(("lift",), START + 12 * HOUR, START + 13 * HOUR))

    few, many = (mean_change(enquiry, scenario, Effort(hours=runs, workers=1)) for runs in (8, 48))

    assert many.high - many.low > 0.7 * (few.high - few.low) > 0


def test_a_new_edge_that_only_just_wins_or_loses_is_warned_of():
    warnings = [
        clockwork().ask(Scenario(edges=(DeclaredEdge("A", "C", "bridge", seconds),)), BRIEF).warnings
        for seconds in (55, 59, 61, 65)
    ]

    assert ["which one your MCS would take" in "".join(each) for each in warnings] == [
        False,
        True,
        True,
        False,
    ]


def test_a_new_edge_that_is_reached_only_by_an_unlogged_move_is_warned_of():
    """The crane has carried from A to B and from C to D. The bridge helps if it can carry from A to D."""
    plant = toy({"AB": ("crane", fixed(30)), "BE": ("belt", fixed(100)), "CD": ("crane", fixed(30))})
    orders = [
        Order(START + 200 * number * SECOND, path[0], path[-1], logged_path=tuple(path))
        for number, path in enumerate(["ABE", "CD"] * 200)
    ]
    log = simulate(plant, Shift(0, START, START + DAY, orders, []), LoggedRouting()).log()
    log = replace(log, nodes=[Node(name, relay=name in "BD") for name in "ABCDE"])
    bridge, reach = DeclaredEdge("D", "E", "bridge", 10), DeclaredEdge("A", "D", "crane", 30)
    driven = [DeclaredEdge(*edge, "crane", 30) for edge in ("AB", "CD")]

    def ask(route_master, *rows):
        enquiry = Enquiry.fitted(replace(log, edges=route_master), START + DAY, MethodSettings())
        answer = enquiry.ask(Scenario(edges=rows), BRIEF)
        return answer.effect.change["mean_seconds"].estimate, " ".join(answer.warnings)

    change, warning = ask([], bridge)
    assert change == 0 and "Another 50.0% of the orders" in warning and "A>D by crane" in warning
    assert ask(driven, bridge) == (0, "")
    assert ask([*driven, reach], bridge) == ask([], bridge, reach) == (pytest.approx(-45, abs=1), "")


@pytest.mark.parametrize("kind", ["empty-runs", "mixed"])
@pytest.mark.system
def test_one_more_unit_does_in_another_simulator_what_the_twin_said(kind):
    site = make_site(kind, 7)
    log = site.log(24, 7)
    question = next(questions_for(site, log))
    true = Reality(site, logged_days(4, 24, 7), 8).change(question)[0]

    enquiry = Enquiry.fitted(log, EPOCH * SECOND + DAY, MethodSettings())

    assert true < -10
    assert is_near(mean_change(enquiry, question.scenario, Effort(hours=48, workers=1)).estimate, true)
