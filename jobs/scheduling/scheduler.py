"""The scheduled jobs. Every replica checks whether one is due, and the first to claim it runs it.

Whether a job is due depends only on the recorded runs. So one rule covers the schedule, a run that was missed
while no process was up, and a run whose process died.
"""

import logging
import socket
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial

from sqlalchemy import Connection, Engine

from fabroute.jobs.rebuild.subprocess_run import rebuild_apart
from fabroute.jobs.scheduling.refresh import describe_refresh, refresh
from fabroute.jobs.scheduling.retention import apply_retention
from fabroute.jobs.scheduling.runs import Result, recorded, result_of
from fabroute.jobs.scheduling.schedule import rebuild_due_at
from fabroute.jobs.settings import Settings
from fabroute.jobs.trial.control import guard, needs_guard
from fabroute.server.observability.logs import fields
from fabroute.storage import schema
from fabroute.storage.connection.sessions import with_idle_limit
from fabroute.storage.job_runs import RunOutcome, claim, database_time, recent_runs
from fabroute.storage.reads import plant_log

_LOOK_EVERY_SECONDS = 5
_RETENTION_SECONDS = 3600
_TRIAL_GUARD_SECONDS = 300
_STOP_SECONDS = 2
_NOTABLE_STEP_SECONDS = 10
_LEVELS = {RunOutcome.SUCCEEDED: logging.INFO, RunOutcome.FAILED: logging.ERROR}

log = logging.getLogger(__name__)


@dataclass
class Job:
    name: str
    engine: Engine
    is_due: Callable[[Connection], bool]
    work: Callable[[], Result]
    thread: threading.Thread | None = None
    _last_failure: Result | None = None

    def run_if_due(self) -> Result | None:
        """None where it is not due, or another process is running it."""
        if not self._due():
            return None
        with claim(self.engine, self.name) as claimed:
            # Another replica may have finished it since the first look.
            if not (claimed and self._due()):
                return None
            with recorded(self.engine, self.name) as result:
                done = self.work()
                result.outcome, result.detail = done.outcome, done.detail
        return result

    def look(self) -> None:
        """Run the job if it is due. It uses a daemon thread, so a frozen database cannot block the exit."""
        if self.thread is None or not self.thread.is_alive():
            self.thread = threading.Thread(target=self._run_and_log, name=self.name, daemon=True)
            self.thread.start()

    def _due(self) -> bool:
        with self.engine.connect() as connection:
            schema.require_whole(schema.asking(connection))
            return self.is_due(connection)

    def _run_and_log(self) -> None:
        try:
            result, self._last_failure = self.run_if_due(), None
        except Exception as error:
            result = result_of(error)
            if result == self._last_failure:
                return
            self._last_failure = result
        if result:
            routine = self.name in ("refresh", "trial_guard") and result.outcome == RunOutcome.SUCCEEDED
            level = logging.DEBUG if routine else _LEVELS.get(result.outcome, logging.WARNING)
            said = fields(job=self.name, outcome=result.outcome.value, detail=result.detail)
            log.log(level, "job ended", extra=said)


def scheduled_jobs(engine: Engine, settings: Settings, stopping: threading.Event) -> list[Job]:
    engine, schedule = with_idle_limit(engine), settings.schedule

    def rebuild_is_due(connection: Connection) -> bool:
        now = database_time(connection)
        due = rebuild_due_at(connection, schedule, now)
        return due is not None and due <= now

    def rebuild() -> Result:
        with engine.connect() as connection:
            if not plant_log.newest(connection, "edge_traversal", plant_log.LATEST, 1):
                return Result(RunOutcome.SKIPPED, "edge_traversal has no completed row to learn from.")
        log.info("rebuilding")
        return rebuild_apart(engine, settings, stopping)

    def guard_is_due(connection: Connection) -> bool:
        return _none_in_this_period("trial_guard", _TRIAL_GUARD_SECONDS, connection) and needs_guard(
            connection
        )

    def guard_trial() -> Result:
        if ended := guard(engine):
            log.warning("the guard ended the trial", extra=fields(detail=ended))
        return Result(detail=ended or "The trial shows no harm.")

    def every(seconds: float, name: str, work: Callable[[], Result]) -> Job:
        return Job(name, engine, partial(_none_in_this_period, name, seconds), work)

    jobs = [
        every(settings.refresh_seconds, "refresh", lambda: Result(detail=describe_refresh(refresh(engine)))),
        Job("rebuild", engine, rebuild_is_due, rebuild),
        Job("trial_guard", engine, guard_is_due, guard_trial),
    ]
    if settings.retention_days is not None:
        jobs.append(
            every(_RETENTION_SECONDS, "retention", lambda: apply_retention(engine, settings, stopping))
        )
    return jobs


@contextmanager
def running(engine: Engine, settings: Settings) -> Iterator[None]:
    """Run the jobs in the background, even through a database outage.

    Leaving the context interrupts a running rebuild. The next process that runs jobs starts it again.
    """
    stopping = threading.Event()
    jobs = scheduled_jobs(engine, settings, stopping)
    seconds = min(_LOOK_EVERY_SECONDS, settings.refresh_seconds / 2)
    held_open, watched = socket.socketpair()
    looking = threading.Thread(target=_keep_looking, args=(jobs, seconds, watched), name="jobs", daemon=True)
    looking.start()
    try:
        yield
    finally:
        stopping.set()
        held_open.close()
        looking.join()
        watched.close()
        for job in jobs:
            if job.thread:
                job.thread.join(_STOP_SECONDS)


def _keep_looking(jobs: list[Job], seconds: float, watched: socket.socket) -> None:
    """Check the jobs regularly, until the other end of the socket closes.

    A socket's timeout is not affected when the wall clock steps back. APScheduler's intervals are, and so is
    a threading.Event before glibc 2.30.
    """
    watched.settimeout(seconds)
    offset = time.time() - time.monotonic()
    while True:
        for job in jobs:
            job.look()
        with suppress(TimeoutError):
            watched.recv(1)
            return
        before, offset = offset, time.time() - time.monotonic()
        if abs(offset - before) > _NOTABLE_STEP_SECONDS:
            log.warning("this host's clock stepped", extra=fields(seconds=round(offset - before)))


def _none_in_this_period(job: str, seconds: float, connection: Connection) -> bool:
    """Whether the job has yet to run in this period. The database's clock defines it, so replicas agree."""
    period = database_time(connection).timestamp() // seconds
    return not any(
        run.started_at.timestamp() // seconds == period
        and run.outcome not in (RunOutcome.RUNNING, RunOutcome.INTERRUPTED)
        for run in recent_runs(connection, job, 1)
    )
