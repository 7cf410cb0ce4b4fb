"""Blocked edges, alarms and slow moves, over gRPC."""

from functools import cache

import pytest

from fabroute.server.routing.records import Closure
from fabroute.server.routing.state.overview import device_overview
from tests.server.cases.site import EDGES, NOW, alive, path, plain_model, serving
from tests.server.routing.lift_site import (
    BUILT,
    BY_LIFT,
    HOUR,
    LIFT,
    ROUND,
    build,
    drive,
    reading,
    traffic,
    waiting,
)
from tests.server.routing.scenes import at, command, move

# Each of these starts a server, and several build a model.
pytestmark = pytest.mark.system

OTHER_PORT, SIDE_EXIT, SHUTTLE_OUT, SHUTTLE_ON = ("IN-2", "OUT-2"), ("IN", "OUT-3"), ("IN", "P"), ("P", "Q")
MORE = EDGES | {OTHER_PORT: ("LIFT", 40), SIDE_EXIT: ("LIFT", 40)}
SHARED = EDGES | {SHUTTLE_OUT: ("SHUTTLE", 20), SHUTTLE_ON: ("SHUTTLE", 20)}


@cache
def two_ports():
    return build(traffic(routes=(BY_LIFT, OTHER_PORT, BY_LIFT, ROUND, SIDE_EXIT), edges=MORE))


def views(client):
    seen = client.picture(device_overview)
    return {view.device: view for view in seen}


def test_an_edge_can_fail_while_its_device_works(engine):
    log = alive()
    for minutes in (30, 24, 18, 12, 6):
        waiting(log, NOW - 60 * minutes, 1)
    drive(log, "other", NOW - 100, OTHER_PORT, MORE)
    drive(log, "freed", NOW + 100, LIFT, MORE)
    with serving(engine, two_ports(), log) as client:
        answer = client.ask(explain=True)
        assert tuple(answer.selected.path.nodes) == ROUND
        (refused,) = (each for each in answer.candidates if tuple(each.path.nodes) == BY_LIFT)
        assert refused.total_seconds > 600 and "IN>OUT is" in refused.explanation.summary
        assert views(client)["LIFT"].blocked.startswith("IN → OUT: 5 waiting")
        for open_edge in (OTHER_PORT, SIDE_EXIT):
            assert client.ask(NOW, *open_edge).selected.total_seconds == pytest.approx(41, abs=5)
        assert client.way(NOW + 300) == BY_LIFT


def test_carriers_for_several_edges_that_share_a_port_blame_the_port(engine):
    log = waiting(alive(), NOW - 1800, 1)
    log.commands.append(command("side", NOW - 1500, SIDE_EXIT))
    drive(log, "other", NOW - 100, OTHER_PORT, MORE)
    with serving(engine, two_ports(), log) as client:
        assert client.way() == ROUND
        assert client.ask(NOW, *OTHER_PORT).selected.total_seconds < 50


@pytest.mark.parametrize("count", [1, 5])
def test_one_stray_or_carriers_at_a_closed_edge_block_nothing(engine, count):
    log = waiting(alive(), NOW - 1800, count)
    if count > 1:
        log.closures.append(Closure(at(NOW - HOUR), at(NOW - 5), *LIFT))
    drive(log, "other", NOW - 100, OTHER_PORT, MORE)
    with serving(engine, two_ports(), log) as client:
        client.ask()
        lift = views(client)["LIFT"]
    assert (lift.blocked, lift.out_chance, lift.present) == ("", 0, count if count > 1 else 0)


@cache
def with_alarms(cleared):
    log = traffic(edges=EDGES)
    for time in range(HOUR + 130, BUILT, 4 * HOUR):
        reading(log, time, "IN", "crane_down", 1)
        if cleared:
            reading(log, time + 60, "IN", "crane_down", 0)
    return build(log)


@pytest.mark.parametrize("hours", [1.25, 5, 30])
def test_an_alarm_stands_at_a_site_that_clears_its_alarms(engine, hours):
    log = reading(
        reading(alive(), NOW - hours * HOUR, "IN", "crane_down", 1), NOW + 10, "IN", "crane_down", 0
    )
    with serving(engine, with_alarms(cleared=True), log) as client:
        assert [client.way(), client.way(NOW + 200)] == [ROUND, BY_LIFT]


def test_an_alarm_fades_at_a_site_that_does_not(engine):
    with serving(
        engine, with_alarms(cleared=False), reading(alive(), NOW - 3 * HOUR, "IN", "crane_down", 1)
    ) as client:
        assert client.way() == BY_LIFT


@pytest.mark.parametrize(("device", "expected"), [("LIFT", BY_LIFT), (None, BY_LIFT), ("BY-HAND", ROUND)])
def test_the_devices_own_move_ends_an_alarm_however_long_ago(engine, device, expected):
    log = reading(alive(), NOW - 11 * HOUR, "IN", "crane_down", 1)
    log.traversals.append(move("since", 0, LIFT, None, None, NOW - 10 * HOUR, device))
    with serving(engine, with_alarms(cleared=True), log) as client:
        assert client.way() == expected


def test_slow_moves_are_forgotten_so_that_the_lift_is_tried_again(engine):
    log = alive(NOW + 3 * HOUR, hours=4)
    for number in range(3):
        drive(log, f"slow{number}", NOW - 1500 + 450 * number, BY_LIFT, EDGES | {LIFT: ("LIFT", 300)})
    with serving(engine, plain_model(), log) as client:
        assert [client.way(NOW + hours * HOUR) for hours in (0, 1, 2.5)] == [ROUND, ROUND, BY_LIFT]


@cache
def shared_node():
    return build(traffic(routes=(BY_LIFT, ("IN", "P", "Q"), ROUND, SHUTTLE_OUT), edges=SHARED))


@pytest.mark.parametrize(
    ("stopped", "works", "edge"), [("LIFT", "SHUTTLE", SHUTTLE_ON), ("SHUTTLE", "LIFT", LIFT)]
)
@pytest.mark.parametrize("reports", [1, 10])
def test_a_device_that_is_seen_working_is_cleared_and_the_other_takes_the_blame(
    engine, stopped, works, edge, reports
):
    log = alive()
    for minute in range(reports):
        reading(log, NOW - 720 + 60 * minute, "IN", "crane_down", 1)
    for time in (NOW - 700, NOW - 500, NOW - 300):
        drive(log, f"works{time}", time, edge, SHARED)
    drive(log, "recovered", NOW + 10, LIFT if stopped == "LIFT" else SHUTTLE_OUT, SHARED)
    with serving(engine, shared_node(), log) as client:
        client.ask()
        during = views(client)
        client.ask(NOW + 100)
        after = views(client)
    assert during[stopped].out_chance > 0.4 and during[works].out_chance == during["FEED"].out_chance == 0
    assert not any(view.out_chance for view in after.values())


@pytest.mark.parametrize("earlier_alarm", [False, True])
def test_an_idle_device_does_not_take_the_blame_from_one_that_only_finished_its_move(engine, earlier_alarm):
    log = reading(alive(hours=2), NOW - 5000, "IN", "crane_down", 1) if earlier_alarm else alive()
    for minute in range(4):
        reading(log, NOW - 400 + 60 * minute, "IN", "crane_down", 1)
    drive(log, "under way", NOW - 420, LIFT, SHARED)
    with serving(engine, shared_node(), log) as client:
        assert client.way() == ROUND


def test_an_alarm_that_outlasts_the_devices_that_leave_a_node_is_about_the_one_that_comes(engine):
    log = alive()
    for minute in range(10):
        reading(log, NOW - 720 + 60 * minute, "OUT", "crane_down", 1)
    drive(log, "drained", NOW - 500, ("OUT", "B"), EDGES)
    with serving(engine, plain_model(), log) as client:
        client.ask(candidates=[path(BY_LIFT)])
        assert [name for name, view in views(client).items() if view.out_chance] == ["LIFT"]
