"""`fabroute carrier`, on a lift whose move usually takes 40 s."""

import pytest

from fabroute.jobs.moments import to_datetime
from fabroute.server.routing.records import Closure, Log, Traversal
from tests.server.cases.site import EDGES, NOW, plain_model, serving, write
from tests.server.routing.lift_site import BY_LIFT, HOUR, LIFT, drive, reading, traffic, waiting
from tests.server.routing.scenes import at, command, move

START = NOW - HOUR


def calm(until=START - 600):
    return traffic(START - 3 * HOUR, until, edges=EDGES)


def told(cli, engine, log, name="slow", *options):
    write(engine, log)
    return cli("carrier", name, "--json", *options).json


def test_a_queue_names_who_was_ahead(cli, engine):
    log = calm()
    for place in range(6):
        began = START + 40 * place
        log.commands.append(command(f"first{place}", START - 9, LIFT, carrier_id=f"AHEAD{place}"))
        log.traversals.append(move(f"first{place}", 0, LIFT, START - 9 + place, began, began + 40, "LIFT"))
    drive(log, "slow", START, BY_LIFT, EDGES, {LIFT: 230})
    drive(log, "after", START + 300, BY_LIFT, EDGES)

    story = told(cli, engine, log)

    lift = story["moves"][1]
    assert lift["ahead"] == [f"AHEAD{place}" for place in range(6)] and not lift["standstill"]
    assert 230 <= lift["wait_seconds"] <= 232 and lift["usual_wait_seconds"] < 2
    assert lift["usual_move_seconds"] == pytest.approx(40, abs=2)
    assert "waiting for LIFT, behind 6 other carriers" in story["summary"]
    assert "no longer than usual" in cli("carrier", "after").out


def test_a_stoppage_is_told_with_its_alarm_and_a_closure_with_its_reason(cli, engine):
    log = calm()
    drive(log, "slow", START, BY_LIFT, EDGES, {LIFT: 840})
    for minute in (1, 7, 13):
        reading(log, START + 60 * minute, "OUT", "crane_down", 1)
    drive(log, "barred", START + 1800, BY_LIFT, EDGES, {LIFT: 600})
    log.closures.append(Closure(at(START + 1700), at(START + 2400), device="LIFT", reason="belt\x1b[2J"))
    log.closures.append(Closure(at(START), None, device="BELT-1"))

    story = told(cli, engine, log)

    assert "waiting for LIFT, which was in alarm and finished no move for 15 min" in story["summary"]
    assert story["moves"][1]["alarm"] == [to_datetime(at(START + each)).isoformat() for each in (60, 780)]
    assert not any(each["closures"] for each in story["moves"])
    printed = cli("carrier", "barred").out
    assert "10 min waiting for LIFT, while the route was closed" in printed and "(belt?[2J)" in printed


def test_a_carrier_means_its_newest_command_as_of_the_time_asked(cli, engine):
    log = calm()
    for name, start in (("old", START), ("new", START + 900)):
        drive(log, name, start, BY_LIFT, EDGES, carrier_id="CST 7")

    story = told(cli, engine, log, "CST 7")

    assert (story["command_id"], story["earlier_commands"], story["state"]) == ("new", ["old"], "arrived")
    then = cli("carrier", "CST 7", "--at", to_datetime(at(START + 600)).isoformat(), "--json").json
    assert then["command_id"] == "old"
    assert "no command 'CST'" in cli("carrier", "CST").err


def test_dirty_times_still_add_up(cli, engine):
    rows = [
        Traversal("slow", 0, "A", "IN", None, 0, at(START), at(START + 10)),
        Traversal("slow", 1, "IN", "OUT", None, at(START + 400), at(START + 390), at(START + 430), "aborted"),
        Traversal("slow", 2, "IN", "OUT", None, None, None, at(START + 500)),
    ]

    story = told(cli, engine, Log(traversals=rows))

    assert (story["seconds"], story["state"]) == (500, "arrived")
    assert [(each["wait_seconds"], each["move_seconds"]) for each in story["moves"]] == [
        (0, 10),
        (0, 40),
        (0, 70),
    ]
    assert "6 min 20 s at IN, before it joined the queue" in story["summary"]


def test_a_carrier_under_way_has_its_advice_those_ahead_and_a_time_of_arrival(cli, engine):
    with serving(engine, plain_model(), waiting(calm(NOW + 1200), NOW - 5, count=2)) as client:
        client.ask(NOW, "IN", "B", "slow", {"carrier_id": "CST9"})
        client.server.flush()
        asked = "carrier", "CST9", "--at", to_datetime(at(NOW + 15)).isoformat()
        story, printed = cli(*asked, "--json").json, cli(*asked).out

    (present,) = story["moves"]
    assert (story["state"], present["device"], present["wait_seconds"]) == ("under way", "LIFT", 15)
    assert {f"waiting{NOW - 5}-{place}" for place in range(2)} <= set(present["ahead"])
    assert to_datetime(at(NOW + 60)).isoformat() < story["expected_arrival"] <= story["p90_arrival"]
    assert "fabroute advised IN > OUT > B" in printed and "It was promised by" in printed
