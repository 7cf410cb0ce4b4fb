"""Stored trials, and how far the plant's own time has come."""

from typing import NamedTuple

from sqlalchemy import Connection, Engine

from fabroute.jobs.moments import to_micros
from fabroute.jobs.rebuild.log_loading import newest_data
from fabroute.server.live.trial_arms import Trial
from fabroute.server.routing.records import DAY
from fabroute.storage.job_runs import database_time
from fabroute.storage.reads.plant_log import snapshot
from fabroute.storage.trials import newest_move_and_call, trial_rows

# A key of a trial's design: it was started at the present or later, so it is no replay.
LIVE = "live"


class StoredTrial(NamedTuple):
    trial: Trial
    # None unless a person or the guard ended it.
    ended_because: str | None


class TrialClock(NamedTuple):
    # How far the log of traversals reaches.
    logged: int
    # The newest decision time that the trial has seen. For a live trial, never behind the wall clock.
    present: int


def stored_trials(connection: Connection) -> list[StoredTrial]:
    return [StoredTrial(Trial._make(row[:-1]), row[-1]) for row in trial_rows(connection)]


def clock_of(engine: Engine, trial: Trial) -> TrialClock:
    newest = newest_data(engine) or trial.starts_at
    with snapshot(engine) as connection:
        wall = to_micros(database_time(connection))
        move, call = newest_move_and_call(connection, trial.starts_at, newest, max(wall, newest + DAY))
    logged = trial.starts_at if move is None else move + 1
    seen = [moment + 1 for moment in (move, call) if moment is not None]
    return TrialClock(logged, max([*seen, wall if trial.design.get(LIVE) else trial.starts_at]))


def is_over(trial: Trial, ended_because: str | None, present: int) -> bool:
    """Whether the trial has ended. A stopped replay has ended, even if its rows do not reach its end time."""
    if trial.ends_at is None:
        return False
    return trial.ends_at <= max(present, trial.starts_at) or bool(
        ended_because and not trial.design.get(LIVE)
    )
