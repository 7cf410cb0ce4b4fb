"""Everything that the report shows, gathered from the database."""

import heapq
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, tzinfo
from typing import NamedTuple

from sqlalchemy import Engine

from fabroute.jobs.evaluation.backtest import Backtest, LastFifth, whole_history
from fabroute.jobs.evaluation.deliveries import Deliveries
from fabroute.jobs.evaluation.experiment import run_experiment
from fabroute.jobs.evaluation.results import Evaluation
from fabroute.jobs.evaluation.shadow import AdviceRecord, DecisionRecord, read_decision_log
from fabroute.jobs.moments import show_time, to_datetime
from fabroute.jobs.rebuild.log_loading import bounded_start, load_log
from fabroute.jobs.rebuild.stored_log import StoredLog
from fabroute.jobs.report.period import AskedPeriod, read_asked_period
from fabroute.jobs.report.queues import Queues
from fabroute.jobs.report.review import PlantReview, review_of
from fabroute.jobs.report.traffic_map import Rerouting, TrafficMap
from fabroute.jobs.settings import Settings
from fabroute.jobs.simulation.study.comparison import compare_on_log
from fabroute.jobs.simulation.study.outcomes import Comparison, Design
from fabroute.jobs.status.problems import data_problems
from fabroute.jobs.trial.standing import TrialStanding, read_standing
from fabroute.server.routing.network.choice import Choice
from fabroute.server.routing.router import Router
from fabroute.server.routing.training.preparation import Progress
from fabroute.storage.errors import FabrouteError
from fabroute.storage.models import active_model

_RISKIEST = 10


class RiskyCommand(NamedTuple):
    command_id: str
    decided_at: datetime
    origin: str
    destination: str
    risk: float
    miss_probability: float | None
    predicted_seconds: float
    p90_seconds: float
    actual_seconds: float | None


class Period(NamedTuple):
    start: int
    end: int
    commands: int
    traversals: int


@dataclass
class Evidence:
    """A part is None or empty where the database holds nothing for it."""

    zone: tzinfo
    problems: list[str]
    period: Period | None = None
    queues: Queues | None = None
    evaluation: Evaluation | None = None
    deliveries: Deliveries | None = None
    why_no_evaluation: str = ""
    comparison: Comparison | None = None
    why_no_comparison: str = ""
    shadow: AdviceRecord | None = None
    live: AdviceRecord | None = None
    riskiest: Sequence[RiskyCommand] = ()
    # Whether `riskiest` comes from replaying the log, as the service has advised on nothing.
    replayed: bool = False
    traffic_map: TrafficMap | None = None
    # From replaying the log. A simulation's is in `comparison`.
    rerouting: Rerouting | None = None
    standing: TrialStanding | None = None
    choice: Choice | None = None
    # Which part of the log `choice` was counted in.
    choice_basis: str = ""
    review: PlantReview | None = None


def gather(
    engine: Engine,
    settings: Settings,
    zone: tzinfo,
    progress: Progress,
    *,
    ablate: bool = False,
    simulate: bool = False,
    asked: AskedPeriod | None = None,
) -> Evidence:
    """By default the plant's figures cover a reference period, and the evaluation the whole log."""
    progress("Reviewing the plant")
    evidence = Evidence(zone, data_problems(engine), standing=read_standing(engine))
    log, fifth = _review(evidence, engine, settings, asked)
    decisions = read_decision_log(engine)
    evidence.shadow, evidence.live = decisions.shadow, decisions.live
    evidence.riskiest = _riskiest(_advised(decisions))
    del decisions
    evidence.choice, evidence.choice_basis = _active_choice(engine, zone)
    try:
        trial = Backtest.before(fifth, log, settings.method, progress)
    except FabrouteError as error:
        evidence.why_no_evaluation = str(error)
        if simulate:
            evidence.why_no_comparison = "No data: the logs hold too little to simulate."
        return evidence
    if not evidence.choice:
        evidence.choice = trial.prepared.choice
        evidence.choice_basis = (
            "No active model has counted them, so these counts are from the log up to "
            f"{show_time(trial.prepared.until, zone)}. After `fabroute rebuild` they may be higher, and "
            "`fabroute status` shows the same."
        )
    evidence.evaluation, evidence.deliveries = run_experiment(trial, ablate=ablate, progress=progress)
    if evidence.traffic_map and (model := evidence.deliveries.model):
        progress("Asking for the later commands' routes")
        evidence.rerouting = evidence.traffic_map.replayed(log, trial.later, Router(model, settings.policy))
    if not evidence.riskiest:
        evidence.riskiest, evidence.replayed = _riskiest(_replayed(evidence.deliveries)), True
    if simulate:
        # The twin is fitted to records, so it sees only as much of the log as the settings let into memory.
        loaded = load_log(engine, bounded_start(engine, trial.prepared.until, settings), trial.prepared.until)
        try:
            evidence.comparison = compare_on_log(
                loaded, trial.prepared.until, settings.method, settings.policy, Design(), progress
            )
        except FabrouteError as error:
            evidence.why_no_comparison = str(error)
    return evidence


def _review(
    evidence: Evidence, engine: Engine, settings: Settings, asked: AskedPeriod | None
) -> tuple[StoredLog, LastFifth]:
    """Add the plant's figures. The history that they need is freed before any model is fitted."""
    if asked:
        log, history, span = read_asked_period(engine, settings, asked)
    else:
        log, history = whole_history(engine, settings)
        span = AskedPeriod().span(history.end + 1, settings)
    if len(history.trips):
        review = evidence.review = review_of(history, span, settings.method, evidence.zone)
        evidence.period = Period(*review.span, review.commands, review.moves)
        evidence.queues, evidence.traffic_map = review.queues, TrafficMap(history.layout, review)
    return log, LastFifth.of_history(history, *span) if asked else LastFifth.of_history(history)


def _active_choice(engine: Engine, zone: tzinfo) -> tuple[Choice | None, str]:
    with engine.connect() as connection:
        model = active_model(connection)
    if not model or not (counts := model.figures.get("choice")):
        return None, ""
    return Choice._make(counts[name] for name in Choice._fields), (
        "These are the active model's counts, as in `fabroute status`. It learned from the log up to "
        f"{show_time(model.until, zone)}."
    )


def _advised(decisions: DecisionRecord) -> list[RiskyCommand]:
    commands = {
        advice.command_id: RiskyCommand(
            advice.command_id,
            to_datetime(advice.decision_time),
            advice.origin,
            advice.destination,
            advice.top_risk,
            advice.miss_probability,
            advice.total_seconds or 0.0,
            advice.total_p90_seconds or 0.0,
            outcome.actual if outcome else None,
        )
        for advice, outcome in decisions.answers
        if advice.top_risk is not None
    }
    return list(commands.values())


def _replayed(deliveries: Deliveries) -> list[RiskyCommand]:
    columns = (deliveries.top_risk, deliveries.predicted, deliveries.p90, deliveries.actual)
    return [
        RiskyCommand(
            trip.command_id,
            to_datetime(trip.decided_at),
            trip.moves[0].edge[0],
            trip.moves[-1].edge[1],
            risk,
            None,
            *times,
        )
        for trip, risk, *times in zip(deliveries.trips, *(column.tolist() for column in columns), strict=True)
    ]


def _riskiest(commands: Sequence[RiskyCommand]) -> list[RiskyCommand]:
    """Return the riskiest commands of the newest day, by the greater of their risk and miss probability."""
    newest = max((command.decided_at for command in commands), default=to_datetime(0))
    recent = (command for command in commands if (newest - command.decided_at).days < 1)
    return heapq.nlargest(
        _RISKIEST, recent, key=lambda c: (max(c.risk, c.miss_probability or 0), c.command_id)
    )
