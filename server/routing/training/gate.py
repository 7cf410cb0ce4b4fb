"""Whether a new model may replace the active one."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from fabroute.server.routing.compiled import Floats
from fabroute.server.routing.features.examples import Examples
from fabroute.server.routing.model import Model
from fabroute.server.routing.records import Log
from fabroute.server.routing.training.held_out import Errors
from fabroute.server.routing.training.model_fit import Training

# Figures from fewer held-out commands are too noisy to hold a later model to.
_ENOUGH_COMMANDS = 30
# Differences in seconds below this are never a reason.
_SLIGHT = 0.05
_ERROR_LEAP, _ERROR_RISE, _MEAN_LEAP = 5, 1.5, 10
# Errors as shares of the baseline's.
_SKILLED, _UNSKILLED = 0.85, 0.95
_MOST_TRAFFIC_LOST = 0.25


class Rival(NamedTuple):
    model_id: str
    model: Model
    figures: dict[str, Any]


@dataclass
class Check:
    figures: dict[str, Any]
    # Empty for a model that passes.
    objections: list[str] = field(default_factory=list)


def check(log: Log, examples: Examples, training: Training, active: Rival | None, tolerance: float) -> Check:
    errors = Errors.of(examples, training.held_out)
    timed = examples.queue[~np.isnan(examples.queue)]
    result = Check(
        {
            "held_out_commands": len(errors.trips),
            "held_out_mae": float(errors.new.mean()),
            "baseline_mae": float(errors.baseline.mean()),
            "in_sample_mae": float(errors.replayed(log, training.model).mean()),
            "active_mae": None,
            "mean_queue_seconds": float(timed.mean()) if len(timed) else 0.0,
            "mean_transfer_seconds": float(examples.transfer.mean()),
        }
    )
    # Where the baseline is hard to beat, a model is not held to more than the active one managed.
    lenience = max(tolerance, _excess_over_baseline(active.figures) if active else 0)
    result.objections += _worse_than("each edge's plain mean", errors.baseline, errors, lenience)
    if active is None:
        return result
    # A model stored with no figures is taken to be like the new one.
    earlier = result.figures | active.figures
    rival = _fair_errors(log, errors, active.model, earlier)
    scored = ~np.isnan(rival)
    # A model that knows little of today's plant sets no standard.
    if scored.mean() >= 0.5:
        result.figures["active_mae"] = float(rival[scored].mean())
        result.objections += _worse_than(f"model {active.model_id}", rival, errors, tolerance)
        result.objections += _lost_edges(training.model, active)
        if earlier["held_out_commands"] >= _ENOUGH_COMMANDS:
            result.objections += _signs_of_damage(result.figures, earlier, active.model_id)
    return result


def _excess_over_baseline(figures: dict[str, Any]) -> float:
    baseline = figures.get("baseline_mae")
    return float((figures["held_out_mae"] + _SLIGHT) / baseline - 1) if baseline else 0.0


def _fair_errors(log: Log, errors: Errors, model: Model, figures: dict[str, Any]) -> Floats:
    """On rows that the model learned from, they are raised by as much as such rows flattered it at first."""
    flattery = max(1.0, (figures["held_out_mae"] + _SLIGHT) / (figures["in_sample_mae"] + _SLIGHT))
    learned = [move.row.completed_at < model.until for trip in errors.trips for move in trip.moves]
    return errors.replayed(log, model) * np.where(learned, flattery, 1.0)


def _worse_than(name: str, rival: Floats, errors: Errors, tolerance: float) -> Iterator[str]:
    """By more than the tolerance, and by more than twice what chance explains among so many commands."""
    scored = ~np.isnan(rival)
    own, other = errors.new[scored].mean(), rival[scored].mean()
    excess = np.bincount(errors.trip[scored], (errors.new - rival)[scored])
    chance = excess.std() * math.sqrt(len(excess)) / scored.sum()
    # Written so that an error that is not a number objects.
    if not own - other <= max(tolerance * other, 2 * chance, _SLIGHT):
        yield f"its error on the newest commands is {own:,.1f} s an edge, against {other:,.1f} s for {name}"


def _lost_edges(new: Model, active: Rival) -> Iterator[str]:
    graph, known = active.model.reference.graph, new.reference.graph.edge_index
    lost = graph.edge_count[[edge not in known for edge in graph.edges]].sum() / graph.edge_count.sum()
    if lost > _MOST_TRAFFIC_LOST:
        yield f"it lacks edges that carried {lost:.0%} of model {active.model_id}'s traffic"


def _signs_of_damage(now: dict[str, Any], then: dict[str, Any], model_id: str) -> Iterator[str]:
    """Where the held-out rows are themselves wrong, every rival fails on them, and only the past can tell.

    Congestion raises the error too, but it widens the lead over the baseline, where noise takes it away.
    """
    error, earlier = now["held_out_mae"], then["held_out_mae"]
    rise = (error + 1) / (earlier + 1)
    lost_skill = earlier < _SKILLED * then["baseline_mae"] and error > _UNSKILLED * now["baseline_mae"]
    changes = {}
    if rise > (_ERROR_RISE if lost_skill else _ERROR_LEAP):
        changes["the error on the newest commands"] = "held_out_mae"
    for kind in ("queue", "transfer"):
        key = f"mean_{kind}_seconds"
        if not 1 / _MEAN_LEAP <= (now[key] + 1) / (then[key] + 1) <= _MEAN_LEAP:
            changes[f"the mean {kind} time"] = key
    if changes:
        listed = " and ".join(
            f"{name} went from {then[key]:,.1f} s to {now[key]:,.1f} s" for name, key in changes.items()
        )
        yield f"the logs look damaged, as since model {model_id} {listed}"
