import subprocess
import sys
import threading

import pytest

from fabroute.jobs.moments import to_micros
from fabroute.jobs.scheduling.scheduler import scheduled_jobs
from fabroute.jobs.status.problems import data_problems
from fabroute.server.routing.records import DAY, Event
from fabroute.server.running import local_server
from fabroute.storage.job_runs import RunOutcome, begin_run, database_time, finish_run
from fabroute.storage.models import save_model
from fabroute.v1 import routing_pb2 as pb
from tests.jobs.test_deployments import select_route
from tests.jobs.trial.test_control import REPLAY, feed
from tests.sites import documented_sql, first_hours, insert, quick, sql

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


def test_a_model_in_a_newer_format(site, site_cli):
    sql(site, "UPDATE fabroute.model SET format_version = 99")
    assert "Upgrade fabroute" in matters(site_cli)


def test_a_server_that_cannot_load_the_model(site, site_cli):
    """The bytes match their checksum, so only a load shows the fault."""
    request = pb.SelectRouteRequest(
        command=pb.Command(command_id="c", origin="ETCH-1", destination="LITHO-1")
    )
    request.decision_time.FromMicroseconds(first_hours().end)
    figures = site_cli("status", "--json").json["model"]["figures"]
    with local_server(site) as server:
        server.stub.SelectRoute(request, timeout=60)
        assert server.flush() and matters(site_cli) == ""
        save_model(site, b"no model", format_version=1, until=0, figures=figures)
        sql(site, "UPDATE fabroute.model SET activated_at = now() - interval '1 hour' WHERE active")
        server.stub.SelectRoute(request, timeout=60)
    assert "still answered with model 1, not with model 2" in matters(site_cli)
    with local_server(site) as server:
        server.stub.SelectRoute(request, timeout=60)
    assert "Model 2 cannot be loaded" in matters(site_cli)
    checks = {check["check"]: check for check in site_cli("doctor", "--json").json["checks"]}
    assert checks["model"]["grade"] == checks["servers"]["grade"] == "fault"
    site_cli("models", "rollback")
    assert matters(site_cli) == "" and site_cli("doctor").code == 0


def test_a_server_of_an_earlier_release(site, site_cli):
    with local_server(site) as server:
        select_route(server, "asked", first_hours().end)
    sql(site, "UPDATE fabroute.decision SET server_revision = '0002'")
    assert matters(site_cli) == ""
    sql(site, "UPDATE fabroute.decision SET fallback_reason = 'database_unavailable'")
    assert "ran an earlier release, and could not use the database" in matters(site_cli)
    sql(site, "UPDATE fabroute.decision SET server_revision = NULL, fallback_reason = NULL")
    assert "ran a release before 0.3.0" in matters(site_cli)
    sql(site, "UPDATE fabroute.decision SET called_at = called_at - interval '6 minutes'")
    assert matters(site_cli) == ""


def test_a_model_stored_without_figures_still_gives_its_limits(site, site_cli):
    def limits():
        return [feed["stale_after_seconds"] for feed in site_cli("status", "--json").json["feeds"].values()]

    from_figures = limits()
    sql(site, "UPDATE fabroute.model SET figures = '{}'")
    assert all(from_figures)
    assert limits() == from_figures


def test_it_loads_none_of_the_heavy_libraries(site_cli):
    heavy = {"numba", "numpy", "lightgbm", "scipy", "grpc", "alembic"}
    script = f"""import sys; from fabroute.jobs.cli.main import run
assert run(['status']) == 0
assert not (loaded := {heavy} & sys.modules.keys()), loaded"""
    subprocess.run([sys.executable, "-c", script], check=True, stdout=subprocess.DEVNULL)


def test_it_says_how_much_choice_there_is(site, site_cli):
    choice = site_cli("status", "--json").json["choice"]
    assert (choice["declared"], choice["never_seen"]) == (0, 0)
    assert choice["seen"] == len({row[2:5] for row in first_hours().traversals})
    sql(
        site,
        "UPDATE fabroute.model SET figures = jsonb_set(figures, '{choice,share_with_alternative}', '0.02')",
    )
    assert "import the MCS's route master" in site_cli("status").out


def test_it_shows_a_trial_while_it_runs_or_holds_the_usual_route(cli, engine):
    cli(*REPLAY)
    feed(engine, 3)
    assert cli("status", "--json").json["trial"]["state"] == "running"
    guard = next(
        job for job in scheduled_jobs(engine, quick(), threading.Event()) if job.name == "trial_guard"
    )
    assert "The guard ended it" in guard.run_if_due().detail
    assert "fabroute trial resume" in matters(cli)
    cli("trial", "resume")
    assert cli("status", "--json").json["trial"] is None


def test_it_lists_closures(cli):
    cli("close", "NOWHERE", "--reason", "painting")
    assert [closure["state"] for closure in cli("status", "--json").json["closures"]] == ["in force"]
    assert all(part in cli("status").out for part in ("node NOWHERE", "painting", "Closes nothing"))


def test_a_misleading_zone_and_a_lost_trigger_are_data_problems(cli, engine, monkeypatch):
    sql(engine, "DROP TRIGGER note_insert ON fabroute.edge_traversal")
    monkeypatch.setenv("FABROUTE_SCHEDULE_TIMEZONE", "Etc/GMT+8")
    shown = cli("status").out
    assert "8 hours behind UTC" in shown
    assert "switched off on edge_traversal" in shown


def test_it_calls_a_feed_stale_exactly_when_a_server_does(site, site_cli):
    make_it_end(site, "0 s")
    recent = "> now() - interval '3 hours'"
    steps = [
        (f"UPDATE fabroute.telemetry_event SET kind = '_' || kind WHERE observed_at {recent}", True),
        ("UPDATE fabroute.telemetry_event SET kind = ltrim(kind, '_')", False),
        (
            f"UPDATE fabroute.edge_traversal SET recorded_at = '2900-01-01' WHERE completed_at {recent}",
            True,
        ),
        ("UPDATE fabroute.edge_traversal SET recorded_at = now()", False),
    ]
    with local_server(site) as server:
        for statement, stale in steps:
            sql(site, statement)
            with site.connect() as connection:
                answer = select_route(server, "asked", to_micros(database_time(connection)), dry_run=True)
            assert (answer.fallback_reason == pb.FALLBACK_REASON_STALE_DATA) == stale, statement
            assert ("stale-data fallback" in site_cli("status").out) == stale, statement


def test_the_sizing_query_measures_each_table_that_has_rows(site):
    sizes = sql(site, documented_sql("dbas/sizing.md")[0])
    assert len(sizes) == 4
    assert all(50 < bytes_a_row < 1000 and megabytes > 0 for _, bytes_a_row, megabytes in sizes)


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


def test_a_failed_guard_needs_nobody_once_its_trial_is_over(site, site_cli):
    site_cli(*REPLAY)
    finish_run(site, begin_run(site, "trial_guard"), RunOutcome.FAILED, "The reason.")
    assert "The reason." in matters(site_cli)
    site_cli("trial", "stop")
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
