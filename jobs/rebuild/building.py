"""Building a model from the tables, checking it, and storing it."""

from dataclasses import dataclass
from typing import Any

from sqlalchemy import Engine

from fabroute.jobs.memory import releasing
from fabroute.jobs.moments import show_time
from fabroute.jobs.rebuild.log_loading import newest_data
from fabroute.jobs.rebuild.stored_log import StoredLog
from fabroute.jobs.rebuild.stored_models import read_model
from fabroute.jobs.scheduling.refresh import refresh
from fabroute.jobs.scheduling.runs import NothingToDo, Result, in_turn
from fabroute.jobs.settings import Settings
from fabroute.server.routing.model import FORMAT_VERSION, Model
from fabroute.server.routing.records import DAY, Log
from fabroute.server.routing.training.gate import Check, Rival, check
from fabroute.server.routing.training.model_fit import fit
from fabroute.server.routing.training.preparation import Progress, TooLittleData, prepare
from fabroute.storage.job_runs import RunOutcome
from fabroute.storage.models import DamagedModel, active_model, prune_models, save_model


@dataclass(frozen=True, eq=False)
class Rebuilt:
    model_id: str
    model: Model
    activated: bool
    verdict: str
    # The reasons why it failed the check. A first or forced model is activated anyway.
    objections: list[str]
    figures: dict[str, Any]
    # For each rule that repairs or drops bad times, how many rows it affected.
    cleaning: dict[str, int]

    @property
    def result(self) -> Result:
        outcome = RunOutcome.SUCCEEDED if self.activated else RunOutcome.REJECTED
        return Result(outcome, f"Model {self.model_id}. {self.verdict}")


def rebuild(
    engine: Engine,
    settings: Settings,
    until: int | None = None,
    force: bool = False,
    progress: Progress = lambda _: None,
) -> Rebuilt:
    """Build, check and store a model, and record the run. It waits for any other rebuild to end first."""
    with in_turn(engine, "rebuild", progress) as result:
        rebuilt = build(engine, settings, until, force, progress)
        result.outcome, result.detail = rebuilt.result.outcome, rebuilt.result.detail
    return rebuilt


def build(
    engine: Engine,
    settings: Settings,
    until: int | None = None,
    force: bool = False,
    progress: Progress = lambda _: None,
) -> Rebuilt:
    """Build and check a model. One final transaction stores it, and activates it if it is accepted."""
    refresh(engine, progress)
    progress = releasing(progress)
    end = _end_of_period(engine, until)
    log = Log() if end is None else StoredLog(engine, end)
    rows = min(settings.max_training_rows, settings.max_loaded_traversals)
    method = settings.method.model_copy(update={"max_training_rows": rows})
    try:
        prepared = prepare(log, end or 0, method, progress)
    except TooLittleData as error:
        when = "" if until is None else f" before {show_time(until)}"
        raise NothingToDo(f"Too little data{when}. {error}") from error
    training = fit(prepared, method, progress)

    progress("Checking the model on the newest commands")
    rival = _active_rival(engine)
    checked = check(log, prepared.examples, training, rival, settings.gate_tolerance)
    activated, verdict = _verdict(checked, rival is None, force)
    content = training.model.to_bytes()
    # Check that the model can be loaded before storing it.
    Model.from_bytes(content)
    figures = training.model.summary() | checked.figures
    model_id = save_model(
        engine,
        content,
        format_version=FORMAT_VERSION,
        until=prepared.until,
        figures=figures,
        verdict=verdict,
        activate=activated,
    )
    prune_models(engine, settings.kept_models)
    return Rebuilt(
        model_id, training.model, activated, verdict, checked.objections, figures, prepared.cleaning
    )


def _end_of_period(engine: Engine, until: int | None) -> int | None:
    """The end of the reference period: `until`, or the end of the data if `until` is over a day later."""
    if until is None:
        return newest_data(engine)
    newest = newest_data(engine, before=until)
    return until if newest is not None and until - newest <= DAY else newest


def _active_rival(engine: Engine) -> Rival | None:
    with engine.connect() as connection:
        version = active_model(connection)
    try:
        return Rival(version.model_id, read_model(engine, version), version.figures) if version else None
    except DamagedModel:
        return None


def _verdict(checked: Check, first: bool, force: bool) -> tuple[bool, str]:
    objections = "; ".join(checked.objections)
    if first:
        poor = f" But it failed the check: {objections}." if objections else ""
        return True, f"Activated: there was no other model to serve.{poor}"
    if not objections:
        return True, "Activated: it passed the check."
    if force:
        return True, f"Activated by --force, although {objections}."
    return False, f"Not activated: {objections}."
