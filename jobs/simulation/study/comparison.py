"""Paired replications of several policies in one twin."""

import os
from collections.abc import Sequence

import numpy as np

from fabroute.jobs.simulation.engine.demand import LoggedDemand
from fabroute.jobs.simulation.engine.plant import Plant
from fabroute.jobs.simulation.engine.run import WARM_UP_HOURS
from fabroute.jobs.simulation.fitting.twin import Twin
from fabroute.jobs.simulation.study.lineup import (
    FABROUTE,
    NOT_TOLD,
    ORDER_COUNT,
    PAPER,
    POLICIES,
    POLICY_LABELS,
    STATIC,
    STATIC_ON_LAYOUT,
    Entrant,
    Lineup,
    Workers,
    score,
    workers,
)
from fabroute.jobs.simulation.study.outcomes import NO_ROUTE_CHOICE, Comparison, Design, PolicyResult
from fabroute.jobs.simulation.study.preparation import twin_of_log, twin_of_plant
from fabroute.jobs.simulation.study.trust import check_trust
from fabroute.jobs.simulation.study.tuning import tuned
from fabroute.server.routing.records import Log
from fabroute.server.routing.settings import MethodSettings, PolicySettings, with_preset
from fabroute.server.routing.training.model_fit import fit
from fabroute.server.routing.training.preparation import Progress, prepare
from fabroute.storage.errors import FabrouteError

__all__ = ["NO_ROUTE_CHOICE", "Comparison", "Design"]

MOST_COMMANDS_A_RUN = 200_000
_LEAST_CHOICE_SHARE = 0.01
_MOST_WORKERS = 4


def compare_on_log(
    log: Log,
    until: int,
    method: MethodSettings,
    policy: PolicySettings,
    design: Design,
    progress: Progress = lambda _: None,
) -> Comparison:
    """Fit the twin and the models to what was known before `until`, and compare the policies."""
    progress("Fitting the twin")
    return _compare_in(*twin_of_log(log, until, method, design.conditions), method, policy, design, progress)


def compare_on_plant(
    plant: Plant,
    method: MethodSettings,
    policy: PolicySettings,
    design: Design,
    progress: Progress = lambda _: None,
) -> Comparison:
    """Fit the models to a log of a made-up plant, and compare the policies in that plant."""
    progress("Writing the made-up plant's log")
    return _compare_in(*twin_of_plant(plant, design.conditions), method, policy, design, progress)


def _compare_in(
    twin: Twin, log: Log, method: MethodSettings, policy: PolicySettings, design: Design, progress: Progress
) -> Comparison:
    share = choice_share(Lineup(twin, {}, policy))
    if share < _LEAST_CHOICE_SHARE:
        return Comparison(design, share, None, {})
    _check_size(twin, design)
    arena = trained_arena(twin, log, method, policy, design.policies, progress)
    with workers(arena, min(_MOST_WORKERS, os.cpu_count() or 1)) as team:
        return compare(team, design, progress)


def compare(team: Workers, design: Design, progress: Progress = lambda _: None) -> Comparison:
    entrants = tuned_entrants(team, design, progress)
    trust = None
    if isinstance(team.arena.twin.plant.demand, LoggedDemand):
        progress("Checking the twin against the log")
        trust = check_trust(team, design.seed)
    return Comparison(design, choice_share(team.arena), trust, replicate(team, entrants, design, progress))


def _check_size(twin: Twin, design: Design) -> None:
    commands = twin.plant.demand.per_hour * design.load * (WARM_UP_HOURS + design.hours)
    if commands > MOST_COMMANDS_A_RUN:
        raise FabrouteError(
            f"One run would hold about {commands:,.0f} commands, and the limit is {MOST_COMMANDS_A_RUN:,}. "
            "Lower `fabroute simulate`'s --hours or --load."
        )


def choice_share(arena: Lineup) -> float:
    pairs = arena.twin.plant.demand.pairs()
    pairs = pairs[:: max(1, len(pairs) // 1000)]
    return float(np.mean([_has_second_path(arena.twin, *pair) for pair in pairs]))


def _has_second_path(twin: Twin, origin: str, destination: str) -> bool:
    weights = np.where(twin.reference.graph.enabled, 1.0, np.inf)
    first = twin.route_map.shortest(weights, origin, destination)
    # Any path that leaves out one of its edges is now cheaper.
    weights[first] = len(weights)
    return twin.route_map.shortest(weights, origin, destination) != first


def trained_arena(
    twin: Twin,
    log: Log,
    method: MethodSettings,
    policy: PolicySettings,
    policies: Sequence[str],
    progress: Progress = lambda _: None,
) -> Lineup:
    paper = with_preset(MethodSettings, "paper")
    settings = {FABROUTE: method, PAPER: method.model_copy(update=paper.model_dump(exclude_unset=True))}
    learned = [name for name in settings if name in policies]
    models = {}
    if learned:
        prepared = prepare(log, twin.until, method, progress)
        for name in learned:
            progress(f"{POLICIES[name]}: training its model")
            models[name] = fit(prepared, settings[name]).model
    return Lineup(twin, models, policy)


def tuned_entrants(team: Workers, design: Design, progress: Progress = lambda _: None) -> list[Entrant]:
    entrants = []
    for name, label in POLICIES.items():
        if name in (STATIC, *design.policies):
            if name not in (STATIC, FABROUTE):
                progress(f"{label}: searching for its best settings")
            entrants.append(tuned(name, team, design.tuning_seeds, design.hours, design.load))
    graph = team.arena.twin.reference.graph
    if (graph.enabled & (graph.edge_count == 0)).any() and ORDER_COUNT in design.policies:
        entrants.insert(1, Entrant(STATIC_ON_LAYOUT))
    if design.conditions.tells and FABROUTE in design.policies:
        entrants.insert(-1, Entrant(NOT_TOLD))
    return entrants


def replicate(
    team: Workers, entrants: Sequence[Entrant], design: Design, progress: Progress = lambda _: None
) -> dict[str, PolicyResult]:
    scores = team.map(score, [trial for entrant in entrants for trial in design.trials(entrant)])
    results = {}
    for entrant in entrants:
        own = []
        for number in range(1, design.replications + 1):
            progress(f"{POLICY_LABELS[entrant.policy]}: run {number} of {design.replications}")
            own.append(next(scores))
        results[entrant.policy] = PolicyResult(entrant, own)
    return results
