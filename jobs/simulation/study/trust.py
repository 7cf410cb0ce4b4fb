"""How far to trust a twin: its waits under the logged routing, beside the log's own."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fabroute.jobs.simulation.engine.event_loop import simulate
from fabroute.jobs.simulation.policies.rivals import LoggedRouting, wait_seconds
from fabroute.jobs.simulation.study.lineup import Entrant, Lineup, Replication, Workers
from fabroute.jobs.simulation.study.performance import warm_from

MEAN_TOLERANCE = 0.20
P95_TOLERANCE = 0.25
_RUNS, _HOURS = 12, 12


class Trust(NamedTuple):
    """Seconds in the queue for one edge."""

    log_mean: float
    twin_mean: float
    log_p95: float
    twin_p95: float

    @property
    def close(self) -> bool:
        return (
            abs(self.twin_mean - self.log_mean) <= MEAN_TOLERANCE * self.log_mean
            and abs(self.twin_p95 - self.log_p95) <= P95_TOLERANCE * self.log_p95
        )

    def __str__(self) -> str:
        verdict = (
            "The twin's waits match the log."
            if self.close
            else "The twin's waits do not match the log, so use its figures only as a rough ranking."
        )
        return (
            f"Under the logged routing a move waits {self.twin_mean:.0f} s on average in the twin and "
            f"{self.log_mean:.0f} s in the log; at P95, {self.twin_p95:.0f} s and {self.log_p95:.0f} s. "
            + verdict
        )


def check_trust(team: Workers, seed: int) -> Trust:
    """The check has a fixed length, because waits are heavy-tailed and a short run would be too noisy."""
    trials = [Replication(Entrant("logged"), seed * 1000 + run, _HOURS) for run in range(_RUNS)]
    simulated = np.array([wait for waits in team.map(_waits_under_logged_routing, trials) for wait in waits])
    samples = [waits if len(waits) else np.zeros(1) for waits in (team.arena.twin.logged_waits, simulated)]
    return Trust(*(float(w.mean()) for w in samples), *(float(np.quantile(w, 0.95)) for w in samples))


def _waits_under_logged_routing(arena: Lineup, trial: Replication) -> list[float]:
    twin = replace(arena.twin, plant=(arena.twin.unchanged or arena.twin.plant).muted())
    run = simulate(twin.plant, twin.shift(trial.seed, trial.hours), LoggedRouting())
    return [wait_seconds(row) for row in run.traversals if warm_from(run) <= row.completed_at < run.end]
