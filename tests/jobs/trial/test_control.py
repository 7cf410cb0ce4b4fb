import threading

import pytest

from fabroute.jobs.moments import show_time
from fabroute.jobs.scheduling.retention import apply_retention
from fabroute.jobs.trial import control
from fabroute.jobs.trial.record import stored_trials
from fabroute.jobs.trial.standing import read_standing
from fabroute.server.routing.records import DAY, HOUR, SECOND, Command, Traversal
from tests.jobs.trial.made_up import START, TRIAL, switched, traffic
from tests.sites import count, insert, quick, sql

REPLAY = ("trial", "start", "--at", show_time(START), "--block", "1h", "--seed", TRIAL.seed)


def feed(engine, factor, days=2):
    """Returns when the last carrier arrived."""
    journeys, commands, traversals = switched(TRIAL, traffic(days), factor), [], []
    for number, (at, trip, seconds, waiting) in enumerate(
        zip(*(c.tolist() for c in journeys[:4]), strict=True)
    ):
        ends = "A", f"B{trip}"
        commands.append(Command(str(number), at, *ends, ends))
        times = at, at + int(waiting * SECOND), at + int(seconds * SECOND)
        traversals.append(Traversal(str(number), 1, *ends, None, *times))
    insert(engine, "transport_command", commands)
    insert(engine, "edge_traversal", traversals)
    return max(row.completed_at for row in traversals)


def trials(engine):
    with engine.connect() as connection:
        return [stored.trial for stored in stored_trials(connection)]


def needs_guard(engine):
    with engine.connect() as connection:
        return control.needs_guard(connection)


def test_a_replay_counts_and_stops_in_its_own_time(cli, engine):
    assert cli("trial", "status", "--json").json["state"] == "none"
    assert cli(*REPLAY, "--json").json["washout_seconds"] == 900
    assert "The first intervals need at least" in cli("trial", "status").out
    last = feed(engine, 0.2)
    insert(engine, "edge_traversal", [Traversal("stray", 1, "A", "B1", None, None, None, START + 900 * DAY)])
    assert needs_guard(engine) and control.guard(engine) is None

    found = cli("trial", "status", "--json").json
    assert (found["state"], found["verdict"], found["days_left"]) == ("running", "better", 0)
    assert found["days_run"] == pytest.approx(2, abs=0.02)
    assert found["changes"]["waiting"]["percent_low"] < -80 < found["changes"]["waiting"]["percent_high"]

    said = cli("trial", "stop", "--reason", "[b]seen enough").out
    for part in ("fabroute is better", "P95 delivery", "[b]seen enough", "no live call"):
        assert part in said
    assert trials(engine)[0].ends_at == last + 1
    assert not needs_guard(engine)


def test_only_one_trial_runs_at_once(cli, engine):
    assert "No trial is running" in cli("trial", "stop").err
    assert "no model" in cli("trial", "start").err
    assert "Trial 1 has not ended" in cli(*REPLAY).err
    assert "Give a later --at" in cli("trial", "stop", "--at", show_time(START)).err
    assert cli("trial", "stop", "--json").json["state"] == "ended"

    assert cli(*REPLAY).code == 0
    first, replay = trials(engine)
    assert replay.ends_at == first.starts_at
    assert cli("trial", "stop", "--at", show_time(START + DAY), "--json").json["state"] == "ended"
    assert "Trial 2 covers" in cli("trial", "start", "--at", show_time(START + HOUR)).err

    assert cli("trial", "start", "--at", "2200-01-01T00:00Z").code == 0
    assert cli("trial", "status", "--json").json["state"] == "scheduled"
    assert cli("trial", "stop", "--json").json["state"] == "ended"
    assert cli("trial", "status", 2, "--json").json["trial_id"] == 2
    assert "There is no trial 9" in cli("trial", "status", 9).err


def test_a_trial_of_given_days_ends_by_itself(cli, engine):
    cli(*REPLAY, "--days", 1)
    feed(engine, 6)
    assert control.guard(engine) is None
    found = cli("trial", "status", "--json").json
    assert (found["state"], found["blocks"], found["verdict"]) == ("ended", 24, "worse")


def test_bad_options_are_named(cli, engine):
    for arguments, message in [
        (["start", "--block", "90"], "Give its unit"),
        (["start", "--block", "5s"], "from 1 min to 24 h"),
        (["start", "--washout", "2h"], "must be shorter than --block"),
        (["start", "--days", "nan"], "--days must"),
        (["start", "--margin", "0"], "--margin must"),
        (["start", "--at", "soonish"], "--at 'soonish'"),
        (["start", "--control", "best"], "--control must be mcs or usual"),
        (["plan", "--washout", "5min"], "needs --block"),
        (["plan"], "fabroute import"),
        (["resume"], "nothing to resume"),
    ]:
        finished = cli("trial", *arguments)
        assert finished.code == 1 and message in finished.err
    assert not trials(engine)


def test_status_guards_only_with_the_right_to_write(cli, engine, monkeypatch):
    cli(*REPLAY)
    feed(engine, 6)
    with monkeypatch.context() as patch:
        patch.setenv("PGOPTIONS", "-c default_transaction_read_only=on")
        looked = cli("trial", "status", "--json")
    assert (looked.json["state"], looked.json["verdict"]) == ("running", "worse")
    assert "may not write" in looked.err

    assert "The guard ended it: fabroute is clearly worse" in cli("trial", "status").out
    assert sql(engine, "SELECT ended_because FROM fabroute.trial")[0][0].startswith("The guard ended it")
    assert cli("trial", "status", "--json").json["holding_usual"]
    assert cli("trial", "resume").code == 0
    assert not cli("trial", "status", "--json").json["holding_usual"]


@pytest.mark.parametrize("deleted_by", ["retention", "the DBA"])
def test_a_result_outlasts_the_rows_that_it_came_from(cli, engine, deleted_by):
    cli(*REPLAY, "--days", 1)
    feed(engine, 0.2)
    before = read_standing(engine).as_json()
    assert before["verdict"] == "better"
    if deleted_by == "retention":
        later = START + 90 * DAY
        insert(
            engine,
            "edge_traversal",
            [Traversal(f"later{n}", 1, "A", "B1", None, None, None, later + n) for n in range(500)],
        )
        apply_retention(engine, quick(retention_days=30), threading.Event())
    else:
        assert needs_guard(engine) and control.guard(engine) is None
        sql(engine, "TRUNCATE fabroute.transport_command, fabroute.edge_traversal")
    assert count(engine, "transport_command") == 0
    for _ in range(2):
        assert cli("trial", "status", "--json").json == before


def test_a_start_on_a_feed_that_has_ended_says_so(cli, engine):
    last = feed(engine, 1, days=0.1)
    assert f"The feed ended at {show_time(last)}" in cli("trial", "start").err
    cli("trial", "stop")
    assert "feed" not in cli("trial", "start", "--at", show_time(last)).err
