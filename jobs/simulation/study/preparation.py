"""The twin that a study runs in, and the log that fabroute learns from, for a site or a made-up plant."""

from dataclasses import replace

from fabroute.jobs.simulation.engine.event_loop import draw_shift, simulate
from fabroute.jobs.simulation.engine.plant import Plant
from fabroute.jobs.simulation.fitting.twin import Twin, fit_twin, made_up_twin
from fabroute.jobs.simulation.made_up.builder import history, with_route_master
from fabroute.jobs.simulation.policies.rivals import LoggedRouting
from fabroute.jobs.simulation.study.conditions import Conditions
from fabroute.server.routing.records import HOUR, Log
from fabroute.server.routing.settings import MethodSettings

_HISTORY_HOURS = 36
# A busy plant shows as much in fewer hours.
_HISTORY_TRAVERSALS = 60_000
_HISTORY_SEED = 999


def twin_of_log(
    log: Log, until: int, method: MethodSettings, conditions: Conditions, rewrite: bool = False
) -> tuple[Twin, Log]:
    """With `rewrite`, or conditions that change the plant, the log is the twin's own, routed as before."""
    log = conditions.with_layout(log)
    twin = fit_twin(log, until, method)
    if rewrite or conditions.changes_plant:
        twin = replace(twin, plant=conditions.changed(twin.plant), unchanged=twin.plant)
        hours = _history_hours(
            twin.plant.demand.per_hour * len(log.traversals) / len({row.command_id for row in log.traversals})
        )
        shift = draw_shift(twin.plant, _HISTORY_SEED, until - int(hours * HOUR), hours)
        written = simulate(twin.plant, shift, LoggedRouting()).before(until).log()
        log = written if twin.logs_commands else replace(written, commands=[])
    return _fed(twin, log, conditions)


def twin_of_plant(plant: Plant, conditions: Conditions) -> tuple[Twin, Log]:
    """The log is the one that its own dispatcher leaves."""
    plant = conditions.changed(with_route_master(plant) if conditions.layout else plant)
    first_hour = history(plant, 1)
    run = history(plant, _history_hours(len(first_hour.traversals)))
    return _fed(made_up_twin(plant, run), run.log(), conditions)


def _history_hours(traversals_an_hour: float) -> float:
    return min(_HISTORY_HOURS, _HISTORY_TRAVERSALS / max(1.0, traversals_an_hour))


def _fed(twin: Twin, log: Log, conditions: Conditions) -> tuple[Twin, Log]:
    if conditions.traversals_only:
        twin = replace(twin, plant=twin.plant.muted(), logs_commands=False)
    return twin, conditions.as_fed(log)
