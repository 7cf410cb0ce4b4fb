"""Starting and ending trials, by a person or by the guard."""

import secrets
from collections.abc import Iterator
from contextlib import contextmanager

from sqlalchemy import Connection, Engine

from fabroute.jobs.moments import show_duration, show_time, to_micros
from fabroute.jobs.trial.analysis import DEFAULT_MARGIN, LONGEST_DAYS, MARGIN, Findings, margin_of
from fabroute.jobs.trial.phrases import show_days, verdict_phrase
from fabroute.jobs.trial.record import LIVE, StoredTrial, clock_of, is_over, stored_trials
from fabroute.jobs.trial.standing import ENDED, RUNNING, TrialStanding, is_holding, read_standing
from fabroute.server.live.trial_arms import CONTROL, GUARDED, MCS, RESUMED_AT, USUAL, Trial
from fabroute.server.routing.records import DAY, HOUR, MINUTE, SECOND
from fabroute.storage.connection.sessions import with_idle_limit
from fabroute.storage.errors import FabrouteError
from fabroute.storage.job_runs import database_time
from fabroute.storage.models import active_model
from fabroute.storage.reads.plant_log import snapshot
from fabroute.storage.trials import (
    add_trial,
    change_trial,
    lock_trials,
    newest_move_and_call,
    site_routes,
    store_result,
    stored_result,
)

SHORTEST_BLOCK, LONGEST_BLOCK = 60, 86_400
# A key of a trial's design: how many of the site's routes were stored with it.
ROUTES_FROZEN = "routes_frozen"


def check_blocks(block_seconds: int, washout_seconds: int) -> None:
    if not SHORTEST_BLOCK <= block_seconds <= LONGEST_BLOCK:
        raise FabrouteError(f"--block must be from 1 min to 24 h, not {show_duration(block_seconds)}.")
    if not 0 <= washout_seconds < block_seconds:
        raise FabrouteError(
            f"--washout ({show_duration(washout_seconds)}) must be shorter than --block "
            f"({show_duration(block_seconds)}), or nothing is left to measure."
        )


def start(
    engine: Engine,
    block_seconds: int,
    washout_seconds: int,
    *,
    at: int | None = None,
    days: float | None = None,
    seed: int | None = None,
    margin: float = DEFAULT_MARGIN,
    control: str = MCS,
) -> Trial:
    """Start a trial. A replay that starts before an ended trial must end when that one starts."""
    check_blocks(block_seconds, washout_seconds)
    if days is not None and not 2 * block_seconds * SECOND <= days * DAY <= LONGEST_DAYS * DAY:
        raise FabrouteError(f"--days must cover two blocks, and be at most {LONGEST_DAYS}.")
    if not 0 < margin <= 100:
        raise FabrouteError("--margin must be a percentage above 0, and at most 100.")
    if control not in (MCS, USUAL):
        raise FabrouteError(f"--control must be {MCS} or {USUAL}, not {control!r}.")
    stored = _stored(engine)
    if running := _running(engine, stored):
        raise FabrouteError(
            f"Trial {running[0].trial_id} has not ended, and only one runs at once. "
            "End it with `fabroute trial stop`."
        )
    routes = None
    if control == USUAL:
        with snapshot(engine) as connection:
            routes = site_routes(connection, to_micros(database_time(connection)) if at is None else at)
    with _editing(engine, stored) as connection:
        wall = to_micros(database_time(connection))
        starts_at = wall if at is None else at
        ends_at = None if days is None else starts_at + round(days * DAY)
        for other, _ in stored:
            if other.ends_at is None or other.ends_at <= max(starts_at, other.starts_at):
                continue
            if other.starts_at <= starts_at:
                raise FabrouteError(
                    f"Trial {other.trial_id} covers {show_time(starts_at)}, and only one runs at once. "
                    f"Give an --at after {show_time(other.ends_at)}."
                )
            ends_at = min(other.starts_at, ends_at or other.starts_at)
        design = {MARGIN: margin, LIVE: starts_at > wall - MINUTE, CONTROL: control}
        if routes is not None:
            design[ROUTES_FROZEN] = len(routes)
        seed = secrets.randbelow(2**31) if seed is None else seed
        fields = starts_at, ends_at, seed, block_seconds, washout_seconds, design
        return Trial(add_trial(connection, *fields, routes), *fields)


def start_warnings(engine: Engine, trial: Trial) -> list[str]:
    """What will keep a new trial from measuring what it should."""
    with snapshot(engine) as connection:
        model, wall = active_model(connection), to_micros(database_time(connection))
    begins = min(trial.starts_at, wall)
    with snapshot(engine) as connection:
        newest, _ = newest_move_and_call(connection, begins, wall + MINUTE, begins)
    warnings = []
    if model is None:
        warnings.append("There is no model, so both arms fall back. Build one with `fabroute rebuild`.")
    if newest is None:
        warnings.append("edge_traversal has no rows, so the trial measures nothing until the feed starts.")
    elif begins - newest > HOUR:
        warnings.append(
            f"The feed ended at {show_time(newest)}: edge_traversal has no row in the "
            f"{show_days((begins - newest) / DAY)} since then. The trial measures nothing until the feed "
            "resumes. To replay an old log, stop this trial, and start one with --at in the log's own time."
        )
    if trial.design.get(ROUTES_FROZEN) == 0:
        warnings.append("The log shows no route that the site chose, so the control arm takes the shortest.")
    if DAY % (trial.block_seconds * SECOND):
        warnings.append("--block does not divide a day, so the hours of the day are only roughly balanced.")
    return warnings


def stop(engine: Engine, at: int | None = None, reason: str | None = None) -> int:
    """End the running trial, by default at its present time. Returns its id."""
    stored = _stored(engine)
    running = _running(engine, stored)
    if running is None:
        raise FabrouteError("No trial is running. `fabroute trial status` shows the last one.")
    trial, present = running
    if at is not None and at < trial.starts_at:
        raise FabrouteError(
            f"Trial {trial.trial_id} starts at {show_time(trial.starts_at)}. Give a later --at, or none."
        )
    ends_at = max(trial.starts_at, present) if at is None else min(at, trial.ends_at or at)
    because = f"Stopped by hand: {reason}" if reason else "Stopped by hand."
    with _editing(engine, stored) as connection:
        change_trial(connection, trial.trial_id, ends_at, because, trial.design)
    return trial.trial_id


def resume(engine: Engine) -> int:
    """Lift the guard's hold. Returns the id of the trial that it ended."""
    stored = _stored(engine)
    for trial, because in reversed(stored):
        if trial.design.get(GUARDED) and is_holding(trial, stored, now := clock_of(engine, trial).present):
            design = {**trial.design, RESUMED_AT: now}
            with _editing(engine, stored) as connection:
                change_trial(connection, trial.trial_id, trial.ends_at, because, design)
            return int(trial.trial_id)
    raise FabrouteError("The guard has not stopped fabroute's routing, so there is nothing to resume.")


def needs_guard(connection: Connection) -> bool:
    """Whether the newest trial may be running, or has ended with no stored result. It is cheap."""
    wall = to_micros(database_time(connection))
    return any(
        not is_over(trial, because, wall if trial.design.get(LIVE) else trial.starts_at)
        or stored_result(connection, trial.trial_id) is None
        for trial, because in stored_trials(connection)[-1:]
    )


def guard(engine: Engine) -> str | None:
    """End the running trial if fabroute's arm is clearly worse, and then say so."""
    running = _running(engine, _stored(engine))
    standing = read_standing(engine, running[0].trial_id if running else None)
    if standing is None:
        return None
    guarded = end_if_harmful(engine, standing)
    keep_result(engine, guarded or standing)
    return guarded.headline if guarded else None


def keep_result(engine: Engine, standing: TrialStanding) -> None:
    """Store an ended trial's result, unless the stored result is based on at least as many rows."""
    if standing.state != ENDED:
        return
    trial_id, findings = standing.trial.trial_id, standing.findings
    with with_idle_limit(engine).begin() as connection:
        lock_trials(connection)
        kept = stored_result(connection, trial_id)
        if kept is None or findings.evidence > Findings.from_json(kept).evidence:
            store_result(connection, trial_id, findings.as_json() | {"logged_until": standing.clock.logged})


def keep_results_before(engine: Engine, cutoff: int) -> None:
    """Store the result of each trial that ended before the cutoff, as its rows are about to be deleted."""
    for trial, _ in _stored(engine):
        ended = trial.ends_at is not None and trial.ends_at < cutoff
        if ended and (standing := read_standing(engine, trial.trial_id)):
            keep_result(engine, standing)


def end_if_harmful(engine: Engine, standing: TrialStanding) -> TrialStanding | None:
    """End the trial if it is harmful, and return its new status. Return None if nothing changed."""
    trial = standing.trial
    if standing.state != RUNNING or not standing.findings.harms:
        return None
    because = f"The guard ended it: {verdict_phrase(standing.findings, margin_of(trial))}."
    ends_at = clock_of(engine, trial).present
    with with_idle_limit(engine).begin() as connection:
        lock_trials(connection)
        if (trial, standing.ended_because) not in stored_trials(connection):
            return None
        design = {**trial.design, GUARDED: True}
        change_trial(connection, trial.trial_id, min(ends_at, trial.ends_at or ends_at), because, design)
    return read_standing(engine, trial.trial_id)


def _stored(engine: Engine) -> list[StoredTrial]:
    with engine.connect() as connection:
        return stored_trials(connection)


@contextmanager
def _editing(engine: Engine, seen: list[StoredTrial]) -> Iterator[Connection]:
    """The site's tables are read first, so that this lock is never held while waiting for theirs."""
    with with_idle_limit(engine).begin() as connection:
        lock_trials(connection)
        if stored_trials(connection) != seen:
            raise FabrouteError("Someone has just started or ended a trial. See `fabroute trial status`.")
        yield connection


def _running(engine: Engine, stored: list[StoredTrial]) -> tuple[Trial, int] | None:
    """The newest trial that has not ended, and its present time."""
    for trial, because in reversed(stored):
        # Most are plainly over, which saves reading their clock.
        if not is_over(trial, because, trial.starts_at):
            present = clock_of(engine, trial).present
            if not is_over(trial, because, present):
                return trial, present
    return None
