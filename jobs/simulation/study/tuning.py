"""Searches for each baseline policy's best settings."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fabroute.jobs.simulation.fitting.twin import Twin
from fabroute.jobs.simulation.study.lineup import (
    ORDER_COUNT,
    PAPER,
    SMOOTHED,
    Entrant,
    Replication,
    Workers,
    score,
)


def _choices(policy: str, twin: Twin) -> dict[str, Sequence[Any]]:
    """The values to try for each setting. The search starts from the first of each."""
    if policy == ORDER_COUNT:
        usual = twin.reference.usual
        move = float(np.average(usual.edge_transfer, weights=usual.edge_count))
        return {
            "seconds": [float(f"{share * move:.2g}") for share in (0.65, 0.1, 0.25, 0.45, 1.0, 1.5)],
            "fade": (0.8, 0.6, 1.0),
            "per_server": (True, False),
            "by_move_time": (True, False),
            "usual_waits": (False, True),
        } | ({"full_seconds": (300, 100, 900)} if twin.plant.shelves else {})
    if policy == SMOOTHED:
        return {
            "per_device": (True, False),
            "smoothing": (0.5, 0.1, 0.25, 0.9),
            "half_life_minutes": (5, 2, 15, 60),
        }
    if policy == PAPER:
        return {"risk_tolerance": (0.05, 0.25, 1.0), "wide_candidates": (False, True)}
    return {}


def untuned(policy: str, twin: Twin) -> Entrant:
    return Entrant(policy, {name: values[0] for name, values in _choices(policy, twin).items()})


def tuned(policy: str, team: Workers, seeds: Sequence[int], hours: float, load: float) -> Entrant:
    """Change one setting at a time to its best value, until none lowers the mean total time."""
    choices = _choices(policy, team.arena.twin)
    best = dict(untuned(policy, team.arena.twin).settings)
    means: dict[tuple[Any, ...], float] = {}
    improved = bool(choices)
    while improved:
        before = best
        for name, values in choices.items():
            variants = [best | {name: value} for value in dict.fromkeys([best[name], *values])]
            fresh = [variant for variant in variants if tuple(variant.values()) not in means]
            trials = [
                Replication(Entrant(policy, variant), seed, hours, load)
                for variant in fresh
                for seed in seeds
            ]
            scores = team.map(score, trials)
            for variant in fresh:
                means[tuple(variant.values())] = sum(next(scores).metrics.mean for _ in seeds)
            best = min(variants, key=lambda variant: means[tuple(variant.values())])
        improved = best != before
    return Entrant(policy, best)
