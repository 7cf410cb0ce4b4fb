"""Outliers, shutdowns and wild dates must not move what is learned."""

import pytest

from fabroute.server.routing.records import MINUTE, SECOND, Log
from tests.server.routing.lift_site import (
    BUILT,
    BY_LIFT,
    EDGES,
    ELSEWHERE,
    HOUR,
    LIFT,
    ROUND,
    ask,
    build,
    calm_model,
    drive,
    later,
    traffic,
    waiting,
    way,
)
from tests.server.routing.scenes import reference_of

DAY = 24 * HOUR


def times(model, log, now):
    return [score.total_seconds for score in ask(model, log, now, candidates=[BY_LIFT, ROUND]).candidates]


def test_one_wild_move_does_not_set_an_edges_time():
    log, edges = traffic(), EDGES | {("A", "B"): ("NEW", 25)}
    drive(log, "first", HOUR, "AB", EDGES | {("A", "B"): ("NEW", 1800)})
    for number in range(20):
        drive(log, f"next{number}", (2 + number) * HOUR, "AB", edges)
    selected = ask(build(log), later(BUILT), BUILT).selected
    assert selected.path == ("A", "B") and selected.total_seconds == pytest.approx(26, abs=3)


@pytest.mark.parametrize("logged_as", ["wait", "transfer"])
def test_carriers_that_rest_for_hours(logged_as):
    log = traffic()
    for number in range(5):
        edges = EDGES | ({LIFT: ("LIFT", 4 * HOUR)} if logged_as == "transfer" else {})
        waits = {LIFT: 4 * HOUR} if logged_as == "wait" else {}
        drive(log, f"rest{number}", number * 4 * HOUR + 50, BY_LIFT, edges, waits)
    model = build(log)
    for now in range(BUILT, BUILT + DAY, 3 * HOUR):
        assert times(model, later(now, now), now) == pytest.approx([63, 152], abs=6)
    assert ask(model, later(BUILT), BUILT).selected.total_p90_seconds < 80
    assert model.reference.servers.max() == 1


def test_a_long_stoppage_in_the_history():
    log = traffic(0, 10 * HOUR)
    for number in range(60):
        start = 10 * HOUR + 300 * number
        drive(log, f"held{number}", start, BY_LIFT, waits={LIFT: 15 * HOUR + 45 * number - start})
        drive(log, f"other{number}", start, ELSEWHERE)
    model = build(traffic(16 * HOUR, BUILT, log=log))
    assert times(model, later(BUILT), BUILT) == pytest.approx([63, 152], abs=10)
    assert way(model, waiting(later(BUILT + HOUR), BUILT + HOUR - 1200), BUILT + HOUR) == ROUND


def test_a_shutdown_and_then_a_stall():
    restart, log = 7 * DAY, traffic(0, 2 * DAY)
    drive(log, "left in the queue", 2 * DAY - 30, BY_LIFT, waits={LIFT: 5 * DAY})
    drive(log, "left on the belt", 2 * DAY - 30, ROUND, EDGES | {("A", "R"): ("BELT-1", 5 * DAY)})
    built = restart + 2 * HOUR
    model = build(traffic(restart + 300, built, log=log), built)
    assert times(model, later(built, built), built) == pytest.approx([63, 152], abs=6)
    assert max(model.reference.silence_limits.values()) < 20 * MINUTE
    assert model.reference.usual.device_busy == pytest.approx(
        calm_model().reference.usual.device_busy, rel=0.1
    )
    now = built + 5 * HOUR + 60
    assert way(model, waiting(later(now, built), built + 60), now) == ROUND


def test_rows_with_a_wrong_year():
    log, year = traffic(), 365 * DAY * SECOND
    wrong = {
        0: {"queued_at": -year},
        1: {"started_at": -year},
        2: {"completed_at": year},
        3: {"queued_at": year},
    }
    rows = [
        row._replace(**{name: getattr(row, name) + off for name, off in wrong.get(number % 41, {}).items()})
        for number, row in enumerate(log.traversals)
    ]
    assert times(build(Log([], log.commands, rows)), later(BUILT), BUILT) == pytest.approx([63, 152], abs=6)


def test_a_mistyped_device_is_no_second_car():
    log = traffic()
    drive(log, "typo", 120, BY_LIFT, EDGES | {LIFT: ("LFIT", 40)})
    assert "LFIT" not in reference_of(log).graph.devices
