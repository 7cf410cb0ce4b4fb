import pytest

from fabroute.jobs.status.problems import data_problems
from fabroute.server.routing.records import DAY, Event
from fabroute.storage.job_runs import RunOutcome, begin_run, finish_run
from tests.sites import first_hours, insert, sql

TIMES = {
    "transport_command": ["decided_at"],
    "edge_traversal": ["queued_at", "started_at", "completed_at"],
    "telemetry_event": ["observed_at"],
}


def make_it_end(engine, ago):
    """Move the whole log, so that it ends this long before now."""
    shift = f"(now() - interval '{ago}' - fabroute.moment({first_hours().end}))"
    for table, columns in TIMES.items():
        sql(engine, f"UPDATE fabroute.{table} SET {', '.join(f'{c} = {c} + {shift}' for c in columns)}")


def matters(site_cli):
    finished, shown = site_cli("status", "--json"), site_cli("status")
    found = finished.json["needs_attention"]
    assert finished.code == shown.code == int(bool(found)) == int(not finished.json["ok"])
    assert all(matter in shown.out + shown.err for matter in found)
    return " ".join(found)


@pytest.fixture(autouse=True)
def patient_schedule(monkeypatch):
    monkeypatch.setenv("FABROUTE_REBUILD_SCHEDULE", "0 3 29 2 *")


@pytest.mark.parametrize(("ago", "live"), [("1 year", False), ("0 s", True)])
def test_an_old_export_and_a_running_feed_both_need_nobody(site, site_cli, ago, live):
    make_it_end(site, ago)
    assert matters(site_cli) == ""
    found = site_cli("status", "--json").json
    assert (found["live"], found["model"]["model_id"]) == (live, "1")
    assert found["jobs"]["rebuild"]["outcome"] == "succeeded"


def test_no_model(cli):
    assert "fabroute rebuild" in matters(cli)


def test_no_database(cli, monkeypatch, tmp_path):
    monkeypatch.setenv("FABROUTE_DATABASE_URL", f"postgresql://mcs:hunter2@/fab?host={tmp_path}")
    assert "Cannot reach the database" in matters(cli)
    assert "hunter2" not in str(cli("status", "--json"))


def test_a_locked_table(cli, engine, monkeypatch):
    monkeypatch.setattr("fabroute.jobs.cli.service.status._LOCK_SECONDS", 1)
    with engine.begin() as connection:
        connection.exec_driver_sql("LOCK fabroute.edge_traversal")
        assert "locked by another session" in matters(cli)


def test_a_corrupt_model(site, site_cli):
    sql(site, "UPDATE fabroute.model SET content = 'x'")
    assert "Model 1 is corrupt" in matters(site_cli)


@pytest.mark.parametrize("ago", ["1 year", "0 s"])
def test_one_stalled_feed_is_not_masked_by_a_row_dated_next_year(site, site_cli, ago):
    sql(site, "DELETE FROM fabroute.telemetry_event WHERE observed_at > '2026-01-05 03:00Z'")
    insert(site, "telemetry_event", [Event(first_hours().end + 400 * DAY, "A", None, "waiting", 1)])
    make_it_end(site, ago)
    found = matters(site_cli)
    assert "telemetry_event has no row since" in found
    assert "edge_traversal" not in found


def test_all_feeds_stalled(site, site_cli):
    make_it_end(site, "3 hours")
    assert matters(site_cli).count("stale-data fallback") == 3


@pytest.mark.parametrize("outcome", [RunOutcome.REJECTED, RunOutcome.FAILED])
def test_a_bad_rebuild_needs_a_person_until_one_chooses_a_model(site, site_cli, outcome):
    finish_run(site, begin_run(site, "rebuild"), outcome, "The reason.")
    assert "The reason." in matters(site_cli)
    site_cli("models", "activate", "1")
    assert matters(site_cli) == ""


def test_a_live_site_where_nothing_runs_the_jobs(site, site_cli):
    make_it_end(site, "0 s")
    site_cli("refresh")
    sql(site, "UPDATE fabroute.job_run SET started_at = started_at - interval '9 years'")
    found = matters(site_cli)
    assert found.count("overdue") == 2
    assert "fabroute jobs" in found


def test_data_problems_are_counted_and_need_nobody(site, site_cli):
    assert data_problems(site) == []
    end = first_hours().end
    odd = [Event(end - 1, "A", None, "[b]门\x1b", 1)] * 2 + [Event(end + 9000 * DAY, "A", None, "waiting", 1)]
    insert(site, "telemetry_event", odd)
    first = "ctid IN (SELECT ctid FROM fabroute.edge_traversal ORDER BY completed_at LIMIT 3)"
    sql(site, f"UPDATE fabroute.edge_traversal SET queued_at = 'infinity' WHERE {first}")
    finished = site_cli("status")
    assert finished.code == 0
    assert "far after all other rows: 1 of" in finished.out
    assert f"before they were queued: 3 of {len(first_hours().traversals):,} traversals" in finished.out
    assert "'[b]门\\x1b' (2)" in finished.out
    assert site_cli("status", "--json").json["other_telemetry_kinds"] == {"[b]门\x1b": 2}
