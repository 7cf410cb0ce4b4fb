"""What a comparison is asked to run, and what it found."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from fabroute.jobs.simulation.engine.run import WARM_UP_HOURS
from fabroute.jobs.simulation.study.conditions import Conditions
from fabroute.jobs.simulation.study.lineup import (
    FABROUTE,
    NOT_TOLD,
    ORDER_COUNT,
    POLICIES,
    POLICY_LABELS,
    STATIC,
    Entrant,
    Replication,
    Score,
)
from fabroute.jobs.simulation.study.performance import Change, Performance, paired_change
from fabroute.jobs.simulation.study.trust import Trust

_MOST_REPLICATIONS = 500
_TUNING_RUNS = 2

NO_ROUTE_CHOICE = (
    "These logs offer no route choice: hardly any command has a second path from its origin to its "
    "destination, so every policy would route alike. `fabroute evaluate` still tests the predictions. "
    "If the plant has other ways, import its route master as the `edge` table."
)
_MADE_UP = (
    "The plant is made up. The policies knew only its log and, unless it was left out, its route master."
)


@dataclass(frozen=True)
class Design:
    load: float = 1.0
    replications: int = 8
    hours: float = 8
    seed: int = 0
    # Static is always run: it is the baseline.
    policies: Sequence[str] = tuple(POLICIES)
    conditions: Conditions = field(default=Conditions())

    @property
    def seeds(self) -> range:
        return range(self.seed * 1000, self.seed * 1000 + self.replications)

    @property
    def tuning_seeds(self) -> range:
        """Never among those reported."""
        first = self.seed * 1000 + _MOST_REPLICATIONS
        return range(first, first + _TUNING_RUNS)

    def trials(self, entrant: Entrant) -> list[Replication]:
        return [Replication(entrant, seed, self.hours, self.load) for seed in self.seeds]


@dataclass(frozen=True)
class PolicyResult:
    entrant: Entrant
    # One for each replication.
    scores: Sequence[Score]

    @property
    def label(self) -> str:
        return POLICY_LABELS[self.entrant.policy]

    @property
    def metrics(self) -> Performance:
        return Performance._make(np.mean([score.metrics for score in self.scores], axis=0).tolist())

    @property
    def fallback_share(self) -> float:
        return float(np.mean([score.fallback_share for score in self.scores]))

    def against(self, baseline: "PolicyResult") -> dict[str, Change]:
        own, other = (np.array([score.metrics for score in side.scores]).T for side in (self, baseline))
        return dict(zip(Performance._fields, map(paired_change, own.tolist(), other.tolist()), strict=True))


@dataclass(frozen=True)
class Comparison:
    design: Design
    # The share of commands that have more than one candidate.
    choice_share: float
    # None for a made-up plant. None and empty where the logs offer no route choice.
    trust: Trust | None
    results: dict[str, PolicyResult]

    @property
    def message(self) -> str:
        return str(self.trust or (_MADE_UP if self.results else NO_ROUTE_CHOICE))

    @property
    def lead(self) -> dict[str, Change] | None:
        """fabroute against the order count, where both ran."""
        return self._fabroute_against(ORDER_COUNT)

    @property
    def gain_of_telling(self) -> dict[str, Change] | None:
        """fabroute against itself when told nothing of the conditions, where both ran."""
        return self._fabroute_against(NOT_TOLD)

    def _fabroute_against(self, other: str) -> dict[str, Change] | None:
        both = {FABROUTE, other} <= self.results.keys()
        return self.results[FABROUTE].against(self.results[other]) if both else None

    def as_json(self) -> dict[str, Any]:
        def plain(changes: dict[str, Change]) -> dict[str, Any]:
            return {name: change._asdict() for name, change in changes.items()}

        design, trust = self.design, self.trust
        return {
            "route_choice": bool(self.results),
            "route_choice_share": self.choice_share,
            "message": self.message,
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
            "fabroute_against_not_told": plain(self.gain_of_telling) if self.gain_of_telling else None,
            "conditions": asdict(design.conditions) | {"dirt": design.conditions.dirt._asdict()},
        }
