"""A stopped device is gone round, and a dirty log is not taken for one."""

import pytest

from fabroute.server.routing.records import Closure, Decision, Log
from fabroute.server.routing.state.overview import device_overview
from tests.server.routing.lift_site import (
    BUILT,
    BY_LIFT,
    ELSEWHERE,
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

NOW = BUILT + 8 * HOUR


def lift(log, seconds=NOW):
    reference = calm_model().reference
    views = device_overview(state_of(log, reference).picture(at(seconds)))
    return next(view for view in views if view.device == "LIFT")


def aborted(log, count, outcome="aborted", last=NOW - 60):
    for number in range(count):
        time = last - 60 * number
        log.traversals.append(
            move(f"abort{number}", 1, LIFT, time - 20, time - 15, time, "LIFT", outcome=outcome)
        )
    return log


def test_a_calm_plant_takes_the_lift():
    assert way(calm_model(), later(NOW), NOW) == BY_LIFT
    assert lift(later(NOW)).out_chance == 0


@pytest.mark.parametrize("minutes", [5, 20, 120, 300])
def test_work_waiting_and_nothing_finishing(minutes):
    log = waiting(later(NOW), NOW - 60 * minutes)
    answer = ask(calm_model(), log, NOW, explain=True)
    assert answer.selected.path == ROUND
    stopped = next(candidate for candidate in answer.candidates if candidate.path == BY_LIFT)
    assert stopped.risks[-1] > 0.9 and stopped.total_p90_seconds > 1.5 * stopped.total_seconds
    assert (
        "3 waiting" in stopped.explanation.summary
        and stopped.explanation.drivers[0].feature == "stoppage_wait"
    )


def test_more_waiting_carriers_are_stronger_evidence():
    chances = [lift(waiting(later(NOW), NOW - 1200, count)).out_chance for count in (1, 2, 3)]
    assert chances[0] < 0.5 < chances[1] < chances[2]


@pytest.mark.parametrize(
    ("count", "outcome", "expected"),
    [(30, "aborted", ROUND), (4, "failed", ROUND), (30, "cancelled", BY_LIFT)],
)
def test_a_run_of_aborted_moves(count, outcome, expected):
    assert way(calm_model(), aborted(later(NOW), count, outcome), NOW) == expected


def test_aborts_among_finished_moves_are_no_outage():
    log = aborted(later(NOW), 30, last=NOW - 300)
    drive(log, "through", NOW - 200, BY_LIFT)
    assert way(calm_model(), log, NOW) == BY_LIFT


@pytest.mark.parametrize("place", ["IN", "LIFT"])
@pytest.mark.parametrize("minutes", [3, 5, 30])
def test_an_alarm_lasts(minutes, place):
    log = reading(later(NOW), NOW - 60 * minutes, place, "crane_down", 1)
    assert way(calm_model(), log, NOW) == ROUND
    assert "crane_down" in lift(log).evidence


def test_a_zero_or_a_finished_move_ends_an_alarm():
    def alarmed():
        return reading(later(NOW), NOW - 600, "IN", "crane_down", 1)

    moved = alarmed()
    drive(moved, "through", NOW - 400, BY_LIFT)
    cleared = reading(waiting(alarmed(), NOW - 700, 1), NOW - 121, "IN", "crane_down", 0)
    assert lift(moved).out_chance == 0 and lift(cleared).out_chance < 0.5
    assert way(calm_model(), moved, NOW) == BY_LIFT


def test_a_zero_every_minute_does_not_hide_a_stall():
    log = waiting(later(NOW), NOW - 1200)
    for minute in range(30):
        reading(log, NOW - 60 * minute, "IN", "crane_down", 0)
    assert lift(log).out_chance > 0.9


@pytest.mark.parametrize(
    "sign",
    [
        lambda log, time: reading(log, time, "IN", "crane_down", 1),
        lambda log, time: aborted(log, 5, last=time),
        lambda log, time: waiting(log, time, 1),
    ],
    ids=["alarm", "aborts", "one carrier"],
)
def test_belief_fades_so_that_the_device_is_tried_again(sign):
    chances = [lift(sign(later(NOW), NOW - age)).out_chance for age in (400, 1800, 3 * HOUR)]
    assert chances[0] > chances[1] > chances[2]
    assert way(calm_model(), sign(later(NOW), NOW - 3 * HOUR), NOW) == BY_LIFT


def test_orders_left_open_whose_carriers_have_moved_on():
    log = later(NOW)
    for number in range(3):
        waiting(log, NOW - 1800 + 10 * number, 1, carrier_id=f"LOT{number}")
    assert way(calm_model(), log, NOW) == ROUND
    for number in range(3):
        drive(log, f"newer{number}", NOW - 900 + 200 * number, ROUND, carrier_id=f"LOT{number}")
    assert way(calm_model(), log, NOW) == BY_LIFT
    assert lift(log).present == 0


def test_a_placeholder_carrier_id_belies_nothing():
    log = traffic()
    for time in range(0, BUILT - 600, 600):
        for number in range(3):
            drive(log, f"u{time}-{number}", time + 5 * number, ELSEWHERE, carrier_id="UNKNOWN")
    assert build(log).reference.placeholder_carriers == ["UNKNOWN"]


@pytest.mark.parametrize("count", [1, 8])
@pytest.mark.parametrize("passed", [70, 2 * HOUR])
def test_carriers_on_a_shelf_that_a_later_one_has_passed(count, passed):
    log = waiting(later(NOW), NOW - 3 * HOUR, count)
    drive(log, "through", NOW - passed, BY_LIFT)
    assert way(calm_model(), log, NOW) == BY_LIFT
    assert lift(log).present == 0


def test_advice_that_went_unused():
    log = later(NOW)
    log.decisions = [Decision(f"unused{n}", at(NOW - 600), n, "IN", BY_LIFT[1:]) for n in range(12)]
    assert way(calm_model(), log, NOW - 590) == ROUND
    assert way(calm_model(), log, NOW) == BY_LIFT
    assert lift(log, NOW - 310).out_chance == 0


def test_carriers_that_the_mcs_took_another_way():
    log = later(NOW)
    for number in range(5):
        drive(log, f"own{number}", NOW - 1800 + 200 * number, ROUND)
        log.commands[-1] = command(f"own{number}", NOW - 1800 + 200 * number, BY_LIFT)
    assert way(calm_model(), log, NOW) == BY_LIFT


def test_carriers_that_waited_out_a_closure_are_no_sign_of_an_outage():
    log = waiting(later(NOW), NOW - HOUR)
    log.closures = [Closure(at(NOW - 2 * HOUR), at(NOW - 5), device="LIFT")]
    assert lift(log).out_chance == lift(log, NOW - 600).out_chance == 0


def test_a_site_with_only_traversals_sees_a_stoppage():
    model = build(Log(traversals=traffic().traversals))
    assert way(model, Log(traversals=later(NOW).traversals), NOW) == BY_LIFT
    assert way(model, Log(traversals=waiting(later(NOW), NOW - 1200).traversals), NOW) == ROUND


def test_outage_lengths_are_learned():
    log = Log()
    for time in range(0, BUILT, 2 * HOUR):
        traffic(time, time + 4800, log=log)
        drive(log, f"held{time}", time + 4900, BY_LIFT, waits={LIFT: 2000})
    learned, calm = build(log).reference.reliability, calm_model().reference.reliability
    assert learned.mean_outage_seconds == pytest.approx(2000, rel=0.1)
    assert learned.outages_per_second > 5 * calm.outages_per_second
