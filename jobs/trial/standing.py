"""Where a trial stands: its progress and results, as plain data and as sentences."""

from dataclasses import dataclass
from typing import Any

from sqlalchemy import Engine

from fabroute.jobs.moments import show_duration, show_time, to_datetime
from fabroute.jobs.trial.analysis import Findings, Verdict, analyse, margin_of
from fabroute.jobs.trial.journeys import from_rows
from fabroute.jobs.trial.phrases import advice_sentences, results_table, show_days, verdict_phrase
from fabroute.jobs.trial.record import StoredTrial, TrialClock, clock_of, is_over, stored_trials
from fabroute.jobs.wording import counted
from fabroute.server.live.trial_arms import GUARDED, MCS, USUAL, Trial, assignment, control_of, holding_usual
from fabroute.server.routing.records import DAY, HOUR
from fabroute.storage.errors import FabrouteError
from fabroute.storage.reads.plant_log import snapshot
from fabroute.storage.trials import journey_rows, stored_result

SCHEDULED, RUNNING, ENDED = "scheduled", "running", "ended"

CONTROLS = {
    MCS: "In the control arm fabroute gives no advice, and the MCS routes as it always has.",
    USUAL: "In the control arm fabroute imitates the site, by giving its usual routes.",
}
_HOLDS = {MCS: "The MCS gets no advice", USUAL: "The service gives the usual route"}


@dataclass(frozen=True)
class TrialStanding:
    trial: Trial
    ended_because: str | None
    clock: TrialClock
    findings: Findings
    # The guard ended it, and the service still answers as in the control arm.
    holding_usual: bool

    @property
    def state(self) -> str:
        if is_over(self.trial, self.ended_because, self.clock.present):
            return ENDED
        return SCHEDULED if self.clock.present < self.trial.starts_at else RUNNING

    @property
    def days_run(self) -> float:
        until = min(self.clock.present, self.trial.ends_at or self.clock.present)
        return max(0, until - self.trial.starts_at) / DAY

    @property
    def days_left(self) -> float | None:
        return None if self.state == ENDED else self.findings.days_left

    @property
    def headline(self) -> str:
        name, run = f"Trial {self.trial.trial_id}", show_days(self.days_run)
        if self.state == SCHEDULED:
            return f"{name} starts at {show_time(self.trial.starts_at)}."
        if self.state == ENDED and self.trial.design.get(GUARDED):
            held = f" {_HOLDS[control_of(self.trial)]} until `fabroute trial resume`."
            return f"{name} ended after {run}. {self.ended_because}{held if self.holding_usual else ''}"
        verdict = verdict_phrase(self.findings, margin_of(self.trial))
        if self.state == ENDED:
            return f"{name} ended after {run}: {verdict}."
        return f"{name} has run for {run}: {verdict}. {self._outlook}"

    @property
    def sentences(self) -> list[str]:
        trial, findings = self.trial, self.findings
        until = "" if trial.ends_at is None else f" to {show_time(trial.ends_at)}"
        said = [
            f"From {show_time(trial.starts_at)}{until}, in blocks of {show_duration(trial.block_seconds)}, "
            f"each with a washout of {show_duration(trial.washout_seconds)}.",
            CONTROLS[control_of(trial)],
        ]
        if self.ended_because and not trial.design.get(GUARDED):
            said.append(self.ended_because)
        if self.state == SCHEDULED:
            return said
        said.append(
            f"Counted: {counted(sum(arm.commands for arm in findings.arms.values()), 'command')} in "
            f"{counted(findings.blocks, 'block')}. Left out: {findings.in_washout:,} in washouts, and "
            f"{findings.pending:,} in pairs of blocks that are not complete."
        )
        said += advice_sentences(findings)
        reached = min(self.clock.present, trial.ends_at or self.clock.present)
        if reached - max(self.clock.logged, trial.starts_at) > HOUR:
            since = show_time(max(self.clock.logged, trial.starts_at))
            said.append(f"edge_traversal has no row after {since}, so results and the guard stop there.")
        return said

    @property
    def table(self) -> list[list[str]]:
        """The first row holds the headings. Empty while nothing is measured."""
        return results_table(self.findings)

    def as_json(self) -> dict[str, Any]:
        trial, findings = self.trial, self.findings
        now = assignment([trial], self.clock.present)
        return {
            **describe(trial),
            "state": self.state,
            "ended_because": self.ended_because,
            "ended_by_guard": bool(trial.design.get(GUARDED)),
            "holding_usual": self.holding_usual,
            "arm": now[1] if now else None,
            "days_run": round(self.days_run, 3),
            "days_left": self.days_left,
            **findings.as_json(),
            "headline": self.headline,
            "sentences": self.sentences,
            "table": self.table,
        }

    @property
    def _outlook(self) -> str:
        left = self.findings.days_left
        if left is None:
            return "At this rate it needs over a year."
        if self.findings.verdict == Verdict.TOO_EARLY:
            return f"The first intervals need at least {show_days(left)} more."
        return f"It needs about {show_days(left)} more." if left else "It can be stopped."


def describe(trial: Trial) -> dict[str, Any]:
    return {
        "trial_id": trial.trial_id,
        "starts_at": to_datetime(trial.starts_at).isoformat(),
        "ends_at": None if trial.ends_at is None else to_datetime(trial.ends_at).isoformat(),
        "seed": trial.seed,
        "block_seconds": trial.block_seconds,
        "washout_seconds": trial.washout_seconds,
        "margin_percent": margin_of(trial),
        "control": control_of(trial),
    }


def read_standing(engine: Engine, trial_id: int | None = None) -> TrialStanding | None:
    """Of the newest trial, unless one is named. None where there never was one. It changes nothing."""
    with engine.connect() as connection:
        stored = stored_trials(connection)
    chosen = [each for each in stored if trial_id in (None, each.trial.trial_id)]
    if not chosen and trial_id is not None:
        known = ", ".join(str(each.trial.trial_id) for each in stored) or "none"
        raise FabrouteError(f"There is no trial {trial_id}. The trials so far: {known}.")
    if not chosen:
        return None
    trial, ended_because = chosen[-1]
    clock = clock_of(engine, trial)
    with snapshot(engine) as connection:
        until = min(clock.logged, trial.ends_at or clock.logged)
        journeys = from_rows(journey_rows(connection, trial.starts_at, until))
        kept = stored_result(connection, trial.trial_id)
    findings = analyse(trial, journeys, clock.logged)
    # Late rows can still improve an ended trial's result. After rows are deleted, the stored result is
    # better.
    if kept and Findings.from_json(kept).evidence > findings.evidence:
        findings = Findings.from_json(kept)
        clock = TrialClock(kept["logged_until"], max(clock.present, trial.ends_at or clock.present))
    return TrialStanding(trial, ended_because, clock, findings, is_holding(trial, stored, clock.present))


def is_holding(trial: Trial, stored: list[StoredTrial], present: int) -> bool:
    moment = max(present, trial.ends_at or present)
    return holding_usual([each.trial for each in stored], moment) == trial.trial_id
