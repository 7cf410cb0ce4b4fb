import os
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from psycopg.conninfo import conninfo_to_dict
from sqlalchemy.exc import OperationalError

from fabroute.jobs.scheduling import scheduler
from fabroute.server.routing.records import Event
from fabroute.storage.connection.locks import Lock, hold
from fabroute.storage.reads.plant_log import snapshot
from tests.conftest import connected
from tests.sites import (
    active_id,
    count,
    eventually,
    insert,
    is_blocked,
    model_ids,
    outcomes,
    process,
    quick,
    sql,
)
from tests.tools import missing

# Never due within a test, whenever that runs, unless the last run is put years back.
LEAP_DAYS = "0 3 29 2 *"
RUN_UNTIL_INPUT_ENDS = """import faulthandler, sys
from fabroute.jobs.scheduling.scheduler import running
from fabroute.jobs.settings import Settings
from fabroute.storage.connection.database import make_engine
with running(make_engine(sys.argv[1]), Settings(rebuild_schedule="off", refresh_seconds=1)):
    sys.stdin.read()
    # If the test fails, this shows where a job was stuck.
    faulthandler.dump_traceback()"""


def job(engine, name, **settings):
    jobs = scheduler.scheduled_jobs(engine, quick(rebuild_schedule=LEAP_DAYS, **settings), threading.Event())
    return next((job for job in jobs if job.name == name), None)


def miss_a_run(engine):
    sql(engine, "UPDATE fabroute.job_run SET started_at = started_at - interval '9 years'")


def children_of(pid):
    """Its rebuild processes."""
    tasks = Path(f"/proc/{pid}/task").iterdir()
    children = (int(child) for task in tasks for child in read(task / "children").split())
    return [child for child in children if "subprocess_run" in read(Path(f"/proc/{child}/cmdline"))]


def read(path):
    try:
        return path.read_text()
    except (FileNotFoundError, ProcessLookupError):
        return ""


def test_old_data_alone_makes_no_rebuild_due(site):
    assert job(site, "rebuild").run_if_due() is None


def test_an_empty_site_waits_for_the_next_scheduled_time(engine):
    assert job(engine, "rebuild").run_if_due().outcome == "skipped"
    assert job(engine, "rebuild").run_if_due() is None


def test_replicas_refresh_once_in_a_period(engine):
    replicas = [job(engine, "refresh", refresh_seconds=1) for _ in range(4)]

    def look_until_three_have_run(replica):
        eventually(lambda: replica.run_if_due() is None and count(engine, "job_run") >= 3)

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(look_until_three_have_run, replicas))
    periods = sql(engine, "SELECT date_trunc('second', started_at) FROM fabroute.job_run")
    assert len(periods) == len(set(periods))


@pytest.mark.system
def test_a_missed_rebuild_runs_once_and_another_runner_takes_over_from_a_dead_one(site, site_url):
    miss_a_run(site)
    settings = {"rebuild_schedule": LEAP_DAYS, "refresh_seconds": 1, "preset": "paper"}
    with process("jobs", database_url=site_url, rebuild_niceness=3, **settings) as doomed:
        (child,) = eventually(lambda: children_of(doomed.pid))
        eventually(lambda: os.getpriority(os.PRIO_PROCESS, child) == min(19, os.nice(0) + 3))
        assert job(site, "rebuild").run_if_due() is None
        with scheduler.running(site, quick(**settings)), scheduler.running(site, quick(**settings)):
            doomed.kill()
            eventually(lambda: not read(Path(f"/proc/{child}/cmdline")))
            eventually(lambda: outcomes(site, "rebuild")[-1] in ("succeeded", "rejected", "failed"))
    assert outcomes(site, "rebuild")[1:-1] == ["interrupted"]
    assert model_ids(site) == ["2", "1"]
    # The preset reached the child: it leaves out a block of features.
    (first,), (second,) = sql(site, "SELECT (figures->'features')::int FROM fabroute.model ORDER BY model_id")
    assert second < first


def test_a_killed_rebuild_process_is_recorded_and_tried_again(site):
    miss_a_run(site)
    with scheduler.running(site, quick(rebuild_schedule=LEAP_DAYS, refresh_seconds=1)):
        (child,) = eventually(lambda: children_of(os.getpid()))
        os.kill(child, signal.SIGKILL)
        eventually(lambda: outcomes(site, "rebuild")[1:] == ["failed", "running"])
    eventually(lambda: outcomes(site, "rebuild")[1:] == ["failed", "interrupted"])
    assert (children_of(os.getpid()), active_id(site)) == ([], "1")


def test_jobs_ends_cleanly_on_sigterm_while_the_database_holds_it_up(site, site_url):
    with site.begin() as connection:
        hold(connection, Lock.REFRESH)
        with process("jobs", database_url=site_url, rebuild_schedule="off") as runner:
            eventually(lambda: is_blocked(site))
            runner.terminate()
            assert runner.wait(60) == 0


def test_the_jobs_run_on_a_host_whose_zone_has_no_name(engine, database_url, monkeypatch):
    monkeypatch.setenv("TZ", "CST-8")
    with process("jobs", database_url=database_url) as runner:
        eventually(lambda: runner.poll() is not None or outcomes(engine, "rebuild") == ["skipped"])
        assert runner.poll() is None


def test_the_scheduler_waits_out_a_database_that_refuses_connections(databases, database_url, caplog):
    allow = f"ALTER DATABASE {conninfo_to_dict(database_url)['dbname']} ALLOW_CONNECTIONS"
    databases.execute(f"{allow} false")
    with connected(database_url) as engine, scheduler.running(engine, quick(refresh_seconds=1)):
        eventually(lambda: any(record.levelname == "ERROR" for record in caplog.records))
        databases.execute(f"{allow} true")
        eventually(lambda: "succeeded" in outcomes(engine, "refresh"))


@pytest.mark.system
def test_a_runner_that_is_frozen_inside_a_refresh_loses_its_locks(engine, database_url):
    insert(engine, "telemetry_event", [Event(0, "A", None, "waiting", 1)])
    with engine.connect() as in_the_way:
        in_the_way.exec_driver_sql("SELECT FROM fabroute.pending_minute FOR UPDATE")
        with process("jobs", database_url=database_url, rebuild_schedule="off", refresh_seconds=1) as runner:
            eventually(lambda: is_blocked(engine))
            runner.send_signal(signal.SIGSTOP)
            in_the_way.rollback()
            with pytest.raises(OperationalError):
                sql(engine, "LOCK fabroute.telemetry_event NOWAIT")
            sql(engine, "SET LOCAL lock_timeout = '60s'; TRUNCATE fabroute.telemetry_event")
            runner.send_signal(signal.SIGCONT)
            eventually(lambda: outcomes(engine, "refresh")[:2] == ["failed", "succeeded"])


def test_a_jobs_transactions_may_not_idle_but_a_programs_own_may(engine):
    limit = "SHOW idle_in_transaction_session_timeout"
    assert sql(job(engine, "trial_guard").engine, limit) == [("15s",)]
    with snapshot(engine) as connection:
        assert connection.exec_driver_sql(limit).scalar() == "2min"
    assert sql(engine, limit) == [("0",)]


def test_after_the_databases_clock_steps_back_each_job_runs_once(engine):
    names = ("refresh", "rebuild")
    for step in ("5 years", "0 s"):
        assert all(job(engine, name, refresh_seconds=3600).run_if_due() for name in names)
        sql(engine, f"UPDATE fabroute.job_run SET started_at = started_at + interval '{step}'")
    assert not any(job(engine, name, refresh_seconds=3600).run_if_due() for name in names)


@pytest.mark.system
def test_the_jobs_go_on_and_say_so_when_the_hosts_clock_steps_back(
    engine, database_url, tmp_path, monkeypatch, capfd
):
    library = next(Path("/usr/lib").glob("*/faketime/libfaketimeMT.so.1"), None) or missing("libfaketime")
    offset, stepped = tmp_path / "offset", tmp_path / "stepped"
    offset.write_text("+0")
    stepped.write_text("-8h")
    monkeypatch.setenv("LD_PRELOAD", str(library))
    for name, value in {"TIMESTAMP_FILE": offset, "NO_CACHE": 1, "DONT_FAKE_MONOTONIC": 1}.items():
        monkeypatch.setenv(f"FAKETIME_{name}", str(value))
    # The library's own workaround ends timed waits at once, so Python's threads spin for the GIL.
    monkeypatch.setenv("FAKETIME_FORCE_MONOTONIC_FIX", "0")
    # Not the command, since that library breaks Python's time.sleep.
    with subprocess.Popen([sys.executable, "-c", RUN_UNTIL_INPUT_ENDS, database_url], stdin=subprocess.PIPE):
        eventually(lambda: outcomes(engine, "refresh"), 30)
        # In one step, since the library reads the file at any moment.
        stepped.replace(offset)
        before = len(outcomes(engine, "refresh"))
        eventually(lambda: len(outcomes(engine, "refresh")) > before + 2, 30)
    assert "this host's clock stepped" in capfd.readouterr().err
