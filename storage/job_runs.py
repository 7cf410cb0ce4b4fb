"""Who runs a job now, and how its earlier runs ended."""

import os
import socket
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, fields, replace
from datetime import datetime
from enum import StrEnum

from sqlalchemy import Connection, Engine, delete, func, insert, select, text, update
from sqlalchemy.exc import SQLAlchemyError

from fabroute.storage.connection.locks import Lock, is_held, try_hold
from fabroute.storage.connection.sessions import with_idle_limit
from fabroute.storage.tables import job_run

JOBS = {
    "refresh": Lock.REFRESH_JOB,
    "rebuild": Lock.REBUILD_JOB,
    "retention": Lock.RETENTION_JOB,
    "trial_guard": Lock.TRIAL_GUARD_JOB,
}
_KEPT_RUNS = 1000
_LEASE_SECONDS = 60
_RENEWALS_A_LEASE = 6


class RunOutcome(StrEnum):
    RUNNING = "running"
    SUCCEEDED = "succeeded"
    # The model was built, and not activated.
    REJECTED = "rejected"
    # There was too little data.
    SKIPPED = "skipped"
    FAILED = "failed"
    # Its runner was stopped, or died.
    INTERRUPTED = "interrupted"


@dataclass(frozen=True)
class JobRun:
    job: str
    runner: str
    started_at: datetime
    finished_at: datetime | None
    outcome: str
    detail: str


@contextmanager
def claim(engine: Engine, job: str, lease_seconds: float = _LEASE_SECONDS) -> Iterator[bool]:
    """Yield whether this process is now the only one that may run the job.

    The claim is a lock in an open transaction that holds no snapshot, so it does not hinder vacuum.
    It ends at once when its holder dies, and after the lease when the holder freezes or is cut off.
    """
    done = threading.Event()

    def renew() -> None:
        with suppress(SQLAlchemyError):
            while not done.wait(lease_seconds / _RENEWALS_A_LEASE):
                connection.execute(text("SELECT"))

    connection = engine.connect()
    renewing = threading.Thread(target=renew, name=f"{job}-claim", daemon=True)
    renewing.start()
    try:
        connection.execute(
            text(f"SET LOCAL idle_in_transaction_session_timeout = {lease_seconds * 1000:.0f}")
        )
        yield try_hold(connection, JOBS[job])
    finally:
        done.set()
        renewing.join()
        # A lost claim must not turn finished work into a failure.
        with suppress(SQLAlchemyError):
            connection.rollback()
        connection.close()


def begin_run(engine: Engine, job: str) -> int:
    """Record the start of a run. The caller holds the claim, so any other run marked as running has died."""
    own = job_run.c.job == job
    newest_first = select(job_run.c.run_id).where(own).order_by(job_run.c.run_id.desc())
    oldest_kept = newest_first.offset(_KEPT_RUNS - 2).limit(1).scalar_subquery()
    abandoned = update(job_run).where(own, job_run.c.outcome == RunOutcome.RUNNING.value)
    row = insert(job_run).values(job=job, runner=f"{socket.gethostname()}:{os.getpid()}")
    with with_idle_limit(engine).begin() as connection:
        connection.execute(abandoned.values(outcome=RunOutcome.INTERRUPTED.value, finished_at=func.now()))
        connection.execute(delete(job_run).where(own, job_run.c.run_id < oldest_kept))
        run_id: int = connection.execute(row.returning(job_run.c.run_id)).scalar_one()
    return run_id


def finish_run(engine: Engine, run_id: int, outcome: RunOutcome, detail: str) -> None:
    run = update(job_run).where(job_run.c.run_id == run_id)
    with with_idle_limit(engine).begin() as connection:
        connection.execute(run.values(outcome=outcome.value, detail=detail, finished_at=func.now()))


def recent_runs(connection: Connection, job: str, limit: int) -> list[JobRun]:
    """Newest first, whatever the clock said. A run whose runner has died shows as interrupted."""
    columns = (job_run.c[field.name] for field in fields(JobRun))
    query = select(*columns).where(job_run.c.job == job).order_by(job_run.c.run_id.desc()).limit(limit)
    runs = [JobRun(*row) for row in connection.execute(query)]
    if runs and runs[0].outcome == RunOutcome.RUNNING and not is_held(connection, JOBS[job]):
        runs[0] = replace(runs[0], outcome=RunOutcome.INTERRUPTED.value)
    return runs


def database_time(connection: Connection) -> datetime:
    """The one clock that all replicas share."""
    now: datetime = connection.execute(select(func.clock_timestamp())).scalar_one()
    return now
