import threading

import pytest

from fabroute.jobs.rebuild.log_loading import load_log, newest_data, period_start
from fabroute.jobs.scheduling.refresh import refresh
from fabroute.jobs.scheduling.scheduler import scheduled_jobs
from fabroute.server.routing.records import DAY, HOUR, SECOND, Closure, Command, Event, Traversal
from fabroute.storage.retention import delete_before
from tests.sites import count, insert, quick, sql

NEWEST = 1_700_000_000 * SECOND
TABLES = ("transport_command", "edge_traversal", "telemetry_event", "decision")
HOURS = 60 * 24


def fill(engine):
    """Each table gets a row an hour, for sixty days."""
    times = [NEWEST - hour * HOUR for hour in range(HOURS)]
    insert(engine, "transport_command", [Command(str(t), t, "A", "B", ["A", "B"]) for t in times])
    insert(engine, "edge_traversal", [Traversal(str(t), 1, "A", "B", None, t, t, t) for t in times])
    insert(engine, "telemetry_event", [Event(t, "A", None, "waiting", 1) for t in times])
    sql(
        engine,
        """INSERT INTO fabroute.decision
               (command_id, called_at, replica, decision_time, shadow, origin, destination, outcome, path)
           SELECT command_id, decided_at, 'r', decided_at, false, origin, destination, 'selected', path
           FROM fabroute.transport_command""",
    )
    refresh(engine)


def run_retention(engine, **settings):
    jobs = scheduled_jobs(engine, quick(**settings), threading.Event())
    return [job.run_if_due() for job in jobs if job.name == "retention"]


def test_it_is_off_until_set(engine):
    assert run_retention(engine) == []


def test_it_counts_from_the_data_and_not_from_a_stray_row(engine):
    fill(engine)
    insert(engine, "telemetry_event", [Event(NEWEST + 365 * DAY, "A", None, "waiting", 1)])
    (result,) = run_retention(engine, retention_days=40)
    refresh(engine)
    kept = 40 * 24
    assert [count(engine, table) for table in (*TABLES, "bucket")] == [kept, kept, kept + 1, kept, kept + 1]
    assert f"Deleted {4 * (HOURS - kept):,} rows" in result.detail


def test_it_keeps_all_that_a_rebuild_reads(engine):
    fill(engine)
    lingering = str(NEWEST - 50 * DAY)
    insert(engine, "edge_traversal", [Traversal(lingering, 2, "B", "C", None, None, None, NEWEST)])
    until = newest_data(engine)
    before = load_log(engine, period_start(until, quick()), until)
    run_retention(engine, retention_days=1)
    after = load_log(engine, period_start(until, quick()), until)
    assert after == before
    assert count(engine, "edge_traversal") <= len(before.traversals) + 1 < HOURS


def test_batches_are_small_and_unfinished_moves_go_too(engine):
    fill(engine)
    unfinished = [Traversal(str(t), 2, "A", "B", None, t, None, None) for t in (1, NEWEST + 1)]
    insert(engine, "edge_traversal", unfinished)
    batches = list(delete_before(engine, NEWEST + 1))
    assert batches[:3] == [500, 500, HOURS - 1000]
    assert [count(engine, table) for table in TABLES] == [0, 1, 0, 0]


def test_only_closures_that_ended_long_ago_go(engine):
    long_ago = NEWEST - 50 * DAY
    insert(engine, "closure", [Closure(long_ago, end, "A") for end in (long_ago + HOUR, NEWEST, None)])
    assert sum(delete_before(engine, NEWEST - 40 * DAY)) == 1
    assert count(engine, "closure", f"ends_at IS NULL OR ends_at = fabroute.moment({NEWEST})") == 2


@pytest.mark.parametrize(("ended_days_ago", "kept_days"), [(None, 50), (30, 50), (45, 40)])
def test_a_trial_keeps_its_rows_until_its_end_is_old(engine, ended_days_ago, kept_days):
    fill(engine)
    sql(
        engine,
        """INSERT INTO fabroute.trial (starts_at, ends_at, seed, block_seconds, washout_seconds)
           VALUES (fabroute.moment(:start), fabroute.moment(:end), 1, 3600, 0)""",
        start=NEWEST - 50 * DAY + 1,
        end=ended_days_ago and NEWEST - ended_days_ago * DAY,
    )
    run_retention(engine, retention_days=40)
    assert {count(engine, table) for table in TABLES} == {kept_days * 24}
