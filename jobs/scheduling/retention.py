"""The hourly job that deletes old rows, if the site has set a retention period."""

import threading

from sqlalchemy import Engine

from fabroute.jobs.moments import show_time, to_micros
from fabroute.jobs.rebuild.log_loading import newest_data, period_start
from fabroute.jobs.scheduling.runs import Result
from fabroute.jobs.settings import Settings
from fabroute.jobs.trial.control import keep_results_before
from fabroute.server.routing.records import DAY, MINUTE
from fabroute.storage.job_runs import RunOutcome, database_time
from fabroute.storage.retention import delete_before, sparing_trials

_PAUSE_SECONDS = 0.01


def apply_retention(engine: Engine, settings: Settings, stopping: threading.Event) -> Result:
    with engine.connect() as connection:
        now = to_micros(database_time(connection))
    # Counted from the data, so that a stalled feed loses nothing; rows dated after now do not count.
    newest = newest_data(engine, before=now)
    if newest is None or settings.retention_days is None:
        return Result(detail="There was nothing to delete.")
    cutoff = min(newest - int(settings.retention_days * DAY), period_start(newest, settings) - MINUTE)
    with engine.connect() as connection:
        cutoff = sparing_trials(connection, cutoff)
    keep_results_before(engine, cutoff)
    result, deleted = Result(), 0
    for rows in delete_before(engine, cutoff):
        deleted += rows
        if stopping.wait(_PAUSE_SECONDS):
            result.outcome = RunOutcome.INTERRUPTED
            break
    result.detail = f"Deleted {deleted:,} rows from before {show_time(cutoff)}."
    return result
