from datetime import datetime, timedelta

import pytest

from fabroute.server.routing.records import DeclaredEdge, Traversal
from tests.sites import count, insert, sql

HOURS = ("--from", "2090-03-01 10:00", "--until", "2090-03-01 11:00")


@pytest.fixture(autouse=True)
def two_cars(engine):
    """One car is only in the log, and the other only declared."""
    insert(engine, "edge_traversal", [Traversal("c", 1, "LIFT-IN", "LIFT-OUT", "CAR-1", 0, 1, 2)])
    insert(
        engine,
        "edge",
        [DeclaredEdge("LIFT-IN", "LIFT-OUT", "CAR-2"), DeclaredEdge("007", "LIFT-IN", "CRANE")],
    )


def states(cli, *options):
    return [closure["state"] for closure in cli("closures", "--json", *options).json]


def test_each_form_is_stored_as_the_contract_says_and_opened_alone(cli, engine):
    forms = {
        (" 007 ",): ("007", None, None),
        ("LIFT-IN", "LIFT-OUT"): ("LIFT-IN", "LIFT-OUT", None),
        ("LIFT-IN", "LIFT-OUT", "--device", "CAR-2"): ("LIFT-IN", "LIFT-OUT", "CAR-2"),
        ("--device", "CAR-1"): (None, None, "CAR-1"),
        ("CRANE",): (None, None, "CRANE"),
    }
    in_force = (
        "SELECT node_id, to_node, device FROM fabroute.closure WHERE ends_at IS NULL ORDER BY starts_at"
    )
    for typed in forms:
        assert cli("close", *typed).err == ""
    for done, typed in enumerate(forms):
        assert sql(engine, in_force) == list(forms.values())[done:]
        assert cli("open", *typed).code == 0
    assert (states(cli), states(cli, "--all")) == ([], ["ended"] * 5)


def test_hours_are_read_and_shown_in_the_sites_zone(cli, monkeypatch):
    monkeypatch.setenv("FABROUTE_TIMEZONE", "Asia/Taipei")
    stored = cli("close", "007", *HOURS[:2], "--for", "90m", "--reason", "PM\x1b[2J", "--json").json
    assert (stored["starts_at"], stored["ends_at"]) == (
        "2090-03-01T02:00:00+00:00",
        "2090-03-01T03:30:00+00:00",
    )
    assert (
        "from 2090-03-01 10:00:00 +08:00 until 2090-03-01 11:30:00 +08:00 ('PM\\x1b[2J')"
        in cli("closures").out
    )
    at = {"09:59": ["planned"], "10:00": ["in force"], "11:30": []}
    assert {time: states(cli, "--at", f"2090-03-01 {time}") for time in at} == at


def test_opening_keeps_the_past_and_the_plans(cli, engine):
    cli("close", "007", "--from", "3h ago", "--until", "2h ago")
    began = cli("close", "007", "--from", "1h ago", "--json").json["starts_at"]
    cli("close", "007", *HOURS)
    cli("close", "CRANE")
    cli("close", "CAR-1")
    # A closure that is dated back counts at its own time.
    assert count(engine, "closure", "recorded_at IS NULL") == 2

    opened = cli("open", "007", "--json").json
    (ended,) = opened["ended"]
    held = datetime.fromisoformat(ended["ends_at"]) - datetime.fromisoformat(began)
    assert (ended["starts_at"], held // timedelta(hours=1)) == (began, 1)
    assert [(row["state"], row["device"]) for row in opened["remaining"]] == [
        ("in force", "CRANE"),
        ("planned", None),
    ]

    assert "--planned" in cli("open", "007").err
    assert "Cancelled" in cli("open", "007", "--planned").out
    assert states(cli, "--all") == ["ended", "ended", "in force", "in force", "cancelled"]
    assert "Did you mean 'device CAR-1'" in cli("open", "--device", "CAR1").err


@pytest.mark.parametrize(
    ("typed", "warning"),
    [
        (["lift-ot"], "Did you mean 'LIFT-OUT'?"),
        (["--device", "CRAN"], "Did you mean 'CRANE'?"),
        (["--device", "007"], "'007' is a node, not a device"),
        (["LIFT-OUT", "LIFT-IN"], "only the other way"),
        (["LIFT-IN", "LIFT-OUT", "--device", "CRANE"], "served by 'CAR-1', 'CAR-2'"),
    ],
)
def test_an_unknown_id_is_stored_with_a_warning(cli, typed, warning):
    closed = cli("close", *typed)
    assert closed.code == 0
    assert warning in closed.err
    assert warning in cli("closures").out
    assert cli("open", *typed).code == 0


def test_any_car_closes_an_edge_that_names_none(cli, engine):
    insert(engine, "edge", [DeclaredEdge("A", "B")])
    assert cli("close", "A", "B", "--device", "CAR-9", "--json").json["problem"] is None


def test_rows_that_a_feed_wrote_are_flagged_when_they_close_nothing(cli, engine):
    sql(
        engine,
        """INSERT INTO fabroute.closure (starts_at, ends_at, node_id, to_node, device) VALUES
        ('-infinity', 'infinity', '007', '', ''), (now(), NULL, NULL, NULL, NULL),
        (now(), NULL, NULL, '007', NULL), (now(), NULL, '007', NULL, 'CRANE'),
        (now(), now() - interval '1 hour', '007', NULL, NULL)""",
    )
    sound, *faulty = cli("closures", "--json").json
    assert (sound["problem"], sound["ends_at"]) == (None, None)
    assert [bool(row["problem"]) for row in faulty] == [True] * 4


def test_what_cannot_be_meant_is_refused(cli, engine):
    refusals = [
        ((), "Name a node"),
        (("007", "--device", "CRANE"), "Name a node"),
        ((" ",), "empty"),
        (("\udcff",), "UTF-8"),
        (("007", "--for", "90"), "not a duration"),
        (("007", "--for", "999999999w"), "not a duration"),
        (("007", *HOURS, "--for", "1h"), "not both"),
        (("007", "--until", "1h ago"), "not after the start"),
    ]
    for typed, cause in refusals:
        refused = cli("close", *typed)
        assert (refused.code, cause in refused.err) == (1, True), typed
    assert count(engine, "closure") == 0


def test_an_id_that_an_equipment_shares_with_its_crane_closes_and_opens_both(cli, engine):
    sql(engine, "INSERT INTO fabroute.node (node_id, equipment_id) VALUES ('P1', 'STK9'), ('P2', 'STK9')")
    sql(engine, "INSERT INTO fabroute.edge (from_node, to_node, device) VALUES ('P1', 'P2', 'STK9')")
    closed = cli("close", "STK9")
    assert "Closed device STK9" in closed.out and "Closed node STK9" in closed.out and not closed.err
    assert len(cli("open", "STK9", "--json").json["ended"]) == 2
    assert "STK9" not in cli("route", "P1", "STK9").err


def test_a_closure_typed_twice_is_stored_once_and_an_overlap_is_named(cli, engine):
    cli("close", "007", "--from", "tomorrow 09:00", "--until", "11:00", "--reason", "PM")
    again = cli("close", "007", "--from", "tomorrow 09:00", "--for", "2h")
    assert again.code == 0 and again.out.startswith("Already closed: node 007") and "(PM)" in again.out
    assert count(engine, "closure") == 1

    longer = cli("close", "007", "--from", "tomorrow 10:00", "--until", "12:00")
    assert "overlaps another closure of node 007" in longer.err
    assert cli("close", "007", "--from", "tomorrow 12:00", "--until", "13:00").err == ""
    assert count(engine, "closure") == 3

    cli("close", "CRANE")
    assert "Already closed" in cli("close", "CRANE").out
    assert count(engine, "closure") == 4
