"""Paired replications of several policies in one twin."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fabroute.jobs.simulation.arena import (
    FABROUTE,
    ORDER_COUNT,
    PAPER,
    POLICIES,
    STATIC,
    Arena,
    Entrant,
    Score,
    Trial,
    Workers,
    score,
    workers,
)
from fabroute.jobs.simulation.metrics import WARM_UP_HOURS, Change, Metrics, paired_change
from fabroute.jobs.simulation.trust import Trust, check_trust
from fabroute.jobs.simulation.tuning import tuned
from fabroute.jobs.simulation.twin import Twin, fit_twin
from fabroute.server.routing.preparation import Progress, TooLittleData, prepare
from fabroute.server.routing.records import Log
from fabroute.server.routing.request import Request
from fabroute.server.routing.settings import MethodSettings, PolicySettings, with_preset
from fabroute.server.routing.training import fit
from fabroute.storage.errors import FabrouteError

MOST_REPLICATIONS = 500
_TUNING_RUNS = 2
_LEAST_CHOICE_SHARE = 0.01
_MOST_WORKERS = 4

NO_ROUTE_CHOICE = (
    "These logs offer no route choice: hardly any command has a second path from its origin to its "
    "destination, so every policy would route alike. `fabroute evaluate` still tests the predictions."
)


@dataclass(frozen=True)
class Design:
    load: float = 1.0
    replications: int = 8
    hours: float = 8
    seed: int = 0
    # Static is always run: it is the baseline.
    policies: Sequence[str] = tuple(POLICIES)

    @property
    def seeds(self) -> range:
        return range(self.seed * 1000, self.seed * 1000 + self.replications)

    @property
    def tuning_seeds(self) -> range:
        """Never among those reported."""
        first = self.seed * 1000 + MOST_REPLICATIONS
        return range(first, first + _TUNING_RUNS)

    def trials(self, entrant: Entrant) -> list[Trial]:
        return [Trial(entrant, seed, self.hours, self.load) for seed in self.seeds]


@dataclass(frozen=True)
class PolicyResult:
    entrant: Entrant
    # One for each replication.
    scores: Sequence[Score]

    @property
    def label(self) -> str:
        return POLICIES[self.entrant.policy]

    @property
    def metrics(self) -> Metrics:
        return Metrics._make(np.mean([score.metrics for score in self.scores], axis=0).tolist())

    @property
    def fallback_share(self) -> float:
        return float(np.mean([score.fallback_share for score in self.scores]))

    def against(self, baseline: "PolicyResult") -> dict[str, Change]:
        own, other = (np.array([score.metrics for score in side.scores]).T for side in (self, baseline))
        return dict(zip(Metrics._fields, map(paired_change, own.tolist(), other.tolist()), strict=True))


@dataclass(frozen=True)
class Comparison:
    design: Design
    # The share of commands that have more than one candidate.
    choice_share: float
    # None and empty where the logs offer no route choice.
    trust: Trust | None
    results: dict[str, PolicyResult]

    @property
    def lead(self) -> dict[str, Change] | None:
        """fabroute against the order count, where both ran."""
        both = {FABROUTE, ORDER_COUNT} <= self.results.keys()
        return self.results[FABROUTE].against(self.results[ORDER_COUNT]) if both else None

    def as_json(self) -> dict[str, Any]:
        def plain(changes: dict[str, Change]) -> dict[str, Any]:
            return {name: change._asdict() for name, change in changes.items()}

        design, trust = self.design, self.trust
        return {
            "route_choice": bool(self.results),
            "route_choice_share": self.choice_share,
            "message": str(trust) if trust else NO_ROUTE_CHOICE,
            "load": design.load,
            "replications": design.replications,
            "hours": design.hours,
            "warm_up_hours": WARM_UP_HOURS,
            "seed": design.seed,
            "trust": trust._asdict() | {"close": trust.close} if trust else None,
            "policies": {
                name: {
                    "settings": dict(result.entrant.settings),
                    "metrics": result.metrics._asdict(),
                    "against_static": plain(result.against(self.results[STATIC])),
                    "fallback_share": result.fallback_share,
                    "replications": [score.metrics._asdict() for score in result.scores],
                }
                for name, result in self.results.items()
            },
            "fabroute_against_order_count": plain(self.lead) if self.lead else None,
        }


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
    twin = fit_twin(log, until, method)
    share = choice_share(Arena(twin, {}, policy))
    if share < _LEAST_CHOICE_SHARE:
        return Comparison(design, share, None, {})
    arena = trained_arena(twin, log, method, policy, design.policies, progress)
    with workers(arena, min(_MOST_WORKERS, os.cpu_count() or 1)) as team:
        entrants = tuned_entrants(team, design, progress)
        progress("Checking the twin against the log")
        trust = check_trust(team, design.seed)
        return Comparison(design, share, trust, replicate(team, entrants, design, progress))


def choice_share(arena: Arena) -> float:
    pairs = arena.twin.plant.demand.pairs()
    pairs = pairs[:: max(1, len(pairs) // 1000)]
    options = arena.options(wide=True)
    return float(np.mean([len(options.of(Request("", *pair, 0))) > 1 for pair in pairs]))


def trained_arena(
    twin: Twin,
    log: Log,
    method: MethodSettings,
    policy: PolicySettings,
    policies: Sequence[str],
    progress: Progress = lambda _: None,
) -> Arena:
    paper = with_preset(MethodSettings, "paper")
    settings = {FABROUTE: method, PAPER: method.model_copy(update=paper.model_dump(exclude_unset=True))}
    learned = [name for name in settings if name in policies]
    try:
        prepared = prepare(log, twin.until, method, progress) if learned else None
    except TooLittleData as error:
        raise FabrouteError(f"The twin learns from the first four fifths of the log. {error}") from error
    models = {}
    for name in learned:
        assert prepared
        progress(f"Training the model for: {POLICIES[name]}")
        models[name] = fit(prepared, settings[name]).model
    return Arena(twin, models, policy)


def tuned_entrants(team: Workers, design: Design, progress: Progress = lambda _: None) -> list[Entrant]:
    entrants = []
    for name, label in POLICIES.items():
        if name in (STATIC, *design.policies):
            if name not in (STATIC, FABROUTE):
                progress(f"Searching for the best settings of: {label}")
            entrants.append(tuned(name, team, design.tuning_seeds, design.hours, design.load))
    return entrants


def replicate(
    team: Workers, entrants: Sequence[Entrant], design: Design, progress: Progress = lambda _: None
) -> dict[str, PolicyResult]:
    scores = team.map(score, [trial for entrant in entrants for trial in design.trials(entrant)])
    results = {}
    for entrant in entrants:
        progress(f"Running {design.replications} replications of: {POLICIES[entrant.policy]}")
        results[entrant.policy] = PolicyResult(entrant, [next(scores) for _ in design.seeds])
    return results
