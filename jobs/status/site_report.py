"""Collects a site's status, and what needs attention."""

from dataclasses import dataclass, field
from datetime import datetime, timedelta
from typing import Any

from sqlalchemy import Connection, Engine

from fabroute.jobs.moments import show_duration, show_time, to_datetime, to_micros, zone_warning
from fabroute.jobs.plant.closures import ListedClosure, closures_at
from fabroute.jobs.rebuild.log_loading import newest_data
from fabroute.jobs.rebuild.stored_models import checked_content, read_model
from fabroute.jobs.scheduling.schedule import rebuild_due_at
from fabroute.jobs.settings import Settings
from fabroute.jobs.status.problems import problems_in
from fabroute.jobs.status.promises import PromiseStatus, promise_status
from fabroute.jobs.status.servers import server_faults
from fabroute.server.routing.feeds import is_stale
from fabroute.server.routing.network.choice import Choice
from fabroute.server.routing.records import DAY, HOUR, MINUTE, SECOND
from fabroute.storage import schema
from fabroute.storage.buckets import pending_minutes
from fabroute.storage.ingest.audit import has_calls_since, newest_own_time, other_kinds
from fabroute.storage.job_runs import JOBS, JobRun, RunOutcome, database_time, recent_runs
from fabroute.storage.models import DamagedModel, ModelVersion, active_model
from fabroute.storage.reads import plant_log
from fabroute.storage.reads.silence import heard_until
from fabroute.storage.trials import trial_rows

_LIVE_WITHIN = 7 * DAY
_OVERDUE = timedelta(hours=1)


@dataclass(frozen=True)
class Feed:
    newest: datetime | None
    lag_seconds: float | None
    # None for a feed that the active model does not rely on.
    stale_after_seconds: float | None
    stale: bool


@dataclass
class SiteStatus:
    ok: bool = False
    # Each names what to do.
    needs_attention: list[str] = field(default_factory=list)
    schema_revision: str | None = None
    model: ModelVersion | None = None
    # Whether there are rows or calls from the last week. The wall clock says nothing about an old export.
    live: bool = False
    feeds: dict[str, Feed] = field(default_factory=dict)
    pending_minutes: int = 0
    jobs: dict[str, JobRun] = field(default_factory=dict)
    next_rebuild: datetime | None = None
    other_telemetry_kinds: dict[str, int] = field(default_factory=dict)
    data_problems: list[str] = field(default_factory=list)
    # The fields of `Choice`, and its `sentence`. None for a model from before they were counted.
    choice: dict[str, Any] | None = None
    # Those in force and to come.
    closures: list[ListedClosure] = field(default_factory=list)
    # The trial's status. None once it has ended, unless its guard still stops fabroute from routing.
    trial: dict[str, Any] | None = None
    # None until a carrier has followed advice to its end.
    promises: PromiseStatus | None = None


def site_status(engine: Engine, settings: Settings) -> SiteStatus:
    status = SiteStatus()
    with engine.connect() as connection:
        status.schema_revision = schema.current_revision(connection)
        status.model = active_model(connection)
    silence_limits = _check_model(status, engine)
    _check_trial(status, engine)
    newest = newest_data(engine)
    with plant_log.snapshot(engine) as connection:
        now = database_time(connection)
        _check_feeds(status, connection, silence_limits, newest or 0, to_micros(now))
        _check_jobs(status, connection, settings, now)
        status.needs_attention += map(" ".join, server_faults(connection, status.model))
        _check_promises(status, connection, newest or 0)
        status.pending_minutes = pending_minutes(connection)
        status.other_telemetry_kinds = other_kinds(connection)
        status.closures = closures_at(connection, to_micros(now))
        status.data_problems = problems_in(connection, newest, status.other_telemetry_kinds)
        if unwatched := schema.unwatched_tables(connection):
            status.data_problems.append(
                f"Triggers are missing or switched off on {', '.join(sorted(unwatched))}, so servers can "
                "miss rows. Run `fabroute db upgrade`."
            )
    status.data_problems += status.model.figures.get("name_warnings", ()) if status.model else ()
    zones = dict.fromkeys((settings.timezone, settings.schedule_timezone))
    status.data_problems += filter(None, map(zone_warning, zones))
    status.ok = not status.needs_attention
    return status


def _check_model(status: SiteStatus, engine: Engine) -> dict[str, int]:
    """Returns how long each feed may be silent before the model falls back."""
    if status.model is None:
        status.needs_attention.append("There is no active model. Load logs, then run `fabroute rebuild`.")
        return {}
    figures = status.model.figures
    if figures.get("choice"):
        choice = Choice._make(figures["choice"][name] for name in Choice._fields)
        status.choice = choice._asdict() | {"sentence": choice.sentence}
    try:
        if "stale_after_seconds" not in figures:
            return read_model(engine, status.model).reference.silence_limits
        # A rebuild reads each model back before storing it, so the same bytes need no slow loading here.
        checked_content(engine, status.model)
    except DamagedModel as error:
        status.needs_attention.append(str(error))
        return {}
    return {feed: round(seconds * SECOND) for feed, seconds in figures["stale_after_seconds"].items()}


def _check_trial(status: SiteStatus, engine: Engine) -> None:
    with engine.connect() as connection:
        if not trial_rows(connection):
            return
    # Slow to import.
    from fabroute.jobs.trial.standing import ENDED, read_standing

    standing = read_standing(engine)
    if standing and (standing.state != ENDED or standing.holding_usual):
        status.trial = standing.as_json()
        if standing.holding_usual:
            status.needs_attention.append(standing.headline)


def _check_promises(status: SiteStatus, connection: Connection, newest: int) -> None:
    status.promises = promise_status(connection, newest)
    if status.promises and status.promises.broken:
        status.needs_attention.append(
            f"Promises are being broken: {status.promises.summary} Look for a stoppage or a jam with "
            "`fabroute bottlenecks`. If the plant has changed for good, run `fabroute rebuild`."
        )


def _check_feeds(
    status: SiteStatus, connection: Connection, limits: dict[str, int], newest: int, now: int
) -> None:
    # Rows dated after now, or far after the rest, must not mask a stall.
    ends = (min(newest, now + MINUTE), newest)
    for end in ends:
        latest = {table: newest_own_time(connection, table, end) for table in plant_log.FEEDS}
        if any(latest.values()):
            break
    front = max((time for time in latest.values() if time is not None), default=0)
    status.live = 0 <= now + MINUTE - front < _LIVE_WITHIN or has_calls_since(connection, now - _LIVE_WITHIN)
    # An export's tables never end at quite the same moment.
    present, known_by = (now, now) if status.live else (front - HOUR, newest)
    for table, time in latest.items():
        limit = limits.get(table)
        heard = None if limit is None else heard_until(connection, table, known_by)
        stale = limit is not None and (heard is None or is_stale(table, heard, present, limit))
        status.feeds[table] = Feed(
            None if time is None else to_datetime(time),
            None if time is None else max(0.0, (now - time) / SECOND),
            None if limit is None else limit / SECOND,
            stale,
        )
        if stale:
            since = "is empty" if time is None else f"has no row since {show_time(time)}"
            if time and limit and (heard or 0) < time and not is_stale(table, time, present, limit):
                since = "has new rows, but they are recorded in the future or of no kind that is used"
            status.needs_attention.append(
                f"{table} {since}, so calls get the stale-data fallback. Check the feed that writes it."
            )


def _check_jobs(status: SiteStatus, connection: Connection, settings: Settings, now: datetime) -> None:
    status.jobs = {job: run for job in JOBS for run in recent_runs(connection, job, 1)}
    status.next_rebuild = rebuild_due_at(connection, settings.schedule, now)
    for job, run in status.jobs.items():
        # Stop reporting a bad rebuild once a model was activated by hand. Also skip jobs that no longer run.
        activated_at = status.model.activated_at if status.model else None
        settled = {
            "rebuild": activated_at is None or activated_at.timestamp() > run.started_at.timestamp(),
            "retention": settings.retention_days is None,
            "trial_guard": status.trial is None,
        }.get(job, False)
        if run.outcome == RunOutcome.FAILED and not (settled and status.model):
            status.needs_attention.append(f"The last {job} failed. {run.detail}")
        elif run.outcome in (RunOutcome.REJECTED, RunOutcome.SKIPPED) and not settled:
            status.needs_attention.append(
                f"The last rebuild left the active model in place. {run.detail} Check the logs and rebuild, "
                "or choose a model with `fabroute models activate ID`."
            )
    if not status.live:
        return
    running = {job for job, run in status.jobs.items() if run.outcome == RunOutcome.RUNNING}
    due = {"rebuild": status.next_rebuild}
    if refresh := status.jobs.get("refresh"):
        due["refresh"] = refresh.started_at + timedelta(seconds=settings.refresh_seconds)
    for job, time in due.items():
        if time and job not in running and now - time > _OVERDUE:
            status.needs_attention.append(
                f"The {job} is {show_duration((now - time).total_seconds())} overdue. "
                "Run `fabroute jobs`, or one `fabroute serve` without --no-jobs."
            )
