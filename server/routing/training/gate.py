"""Whether a new model may replace the active one: one paired comparison, and hard checks of sanity."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from fabroute.server.routing.compiled import Floats, Ints
from fabroute.server.routing.features.examples import Examples
from fabroute.server.routing.model import Model
from fabroute.server.routing.network.history.source import LogSource, source_of
from fabroute.server.routing.network.tuning import LONGEST_EXPIRY
from fabroute.server.routing.records import Log
from fabroute.server.routing.training.held_out import Errors
from fabroute.server.routing.training.model_fit import Training
from fabroute.server.routing.training.tuning import GATE_SPANS, TENFOLD


class Rival(NamedTuple):
    """The active model, with which a new one is compared."""

    model_id: str
    model: Model
    figures: dict[str, Any]


@dataclass
class Check:
    figures: dict[str, Any]
    # Empty if the model passes.
    objections: list[str] = field(default_factory=list)


def check(
    log: Log | LogSource, examples: Examples, training: Training, active: Rival | None, tolerance: float
) -> Check:
    new, errors = training.model, Errors.of(examples, training.held_out)
    in_sample = errors.replayed(log, new)
    timed = examples.queue[~np.isnan(examples.queue)]
    result = Check(
        {
            "held_out_commands": len(errors.trips),
            "held_out_mae": float(errors.new.mean()),
            "baseline_mae": float(errors.baseline.mean()),
            "in_sample_mae": float(in_sample.mean()),
            "active_mae": None,
            "mean_queue_seconds": float(timed.mean()) if len(timed) else 0.0,
            "mean_transfer_seconds": float(examples.transfer.mean()),
        }
    )
    if not np.isfinite(in_sample).all():
        result.objections.append("some of its predictions are not numbers")
    own, rival, name = errors.new, errors.baseline, "each edge's plain mean"
    # An active model that knows less than half of the newest rows is not a fair standard.
    if active and np.isfinite(replayed := errors.replayed(log, active.model)).mean() >= 0.5:
        result.figures["active_mae"] = float(np.nanmean(replayed))
        # For a fair comparison, use the new model's in-sample error on the rows that the active model was
        # trained on.
        learned = [move.row.completed_at < active.model.until for trip in errors.trips for move in trip.moves]
        own, rival, name = np.where(learned, in_sample, errors.new), replayed, f"model {active.model_id}"
        # A change that has lasted longer than this is assumed to be real.
        if new.until - active.model.until < LONGEST_EXPIRY:
            result.objections += _signs_of_damage(log, new, active, errors)
    result.objections += _worse_than(name, own, rival, errors.trip, tolerance)
    return result


def _by_span(errors: Floats, trip: Ints) -> Floats:
    """Mean errors, in spans of about equally many commands."""
    span = np.unique(trip * GATE_SPANS // (trip.max() + 1), return_inverse=True)[1]
    return np.bincount(span, errors) / np.bincount(span)


def _worse_than(name: str, own: Floats, rival: Floats, trip: Ints, tolerance: float) -> Iterator[str]:
    """Object if the error is larger by more than the tolerance in at least two thirds of the spans."""
    scored = np.isfinite(rival)
    own, rival = _by_span(own[scored], trip[scored]), _by_span(rival[scored], trip[scored])
    # The extra second keeps a very regular plant from being judged on tiny differences.
    if np.mean(own > (1 + tolerance) * rival + 1.0) >= 2 / 3:
        yield (
            f"its usual error on the newest commands is {np.median(own):,.1f} s for each edge, "
            f"against {np.median(rival):,.1f} s for {name}"
        )


def _signs_of_damage(log: Log | LogSource, new: Model, active: Rival, errors: Errors) -> Iterator[str]:
    """Compare with the past. If the newest rows are wrong, both models do equally badly on them."""
    (queue, transfer), (old_queue, old_transfer) = _mean_times(new), _mean_times(active.model)
    damaged = f"the logs look damaged: since model {active.model_id},"
    if not 1 / TENFOLD <= (queue + transfer) / (old_queue + old_transfer) <= TENFOLD:
        yield (
            f"{damaged} a move's mean time went from {old_queue + old_transfer:,.1f} "
            f"s to {queue + transfer:,.1f} s"
        )
    if queue == 0 and old_queue > old_transfer / TENFOLD:
        yield f"{damaged} the mean queue time went from {old_queue:,.1f} s to none at all"
    # Congestion also raises the error, but it increases the gain over the baseline. Noise removes that gain.
    error, baseline = (
        float(np.median(_by_span(each, errors.trip))) for each in (errors.new, errors.baseline)
    )
    old_error, old_baseline = (active.figures.get(key, error) for key in ("held_out_mae", "baseline_mae"))
    if error > 2 * old_error and baseline - error < baseline / TENFOLD < baseline * (
        1 - old_error / old_baseline
    ):
        yield (
            f"{damaged} the error went from {old_error:,.1f} s to {error:,.1f} "
            "s, no better than each edge's mean"
        )

    start, known, was_known = (
        errors.trips[0].decided_at,
        new.reference.graph.cars,
        active.model.reference.graph.cars,
    )
    pieces = (piece.first_seen(start) for piece in source_of(log).pieces(start, new.until))
    plans = (row.path for piece in pieces for row in piece.commands if start <= row.decided_at < new.until)
    lost = [pair not in known for path in plans for pair in pairwise(path) if pair in was_known]
    if lost and np.mean(lost) > 1 / TENFOLD:
        yield (
            f"it lacks edges that model {active.model_id} has, and that "
            f"{np.mean(lost):.0%} of the newest plans' moves use"
        )


def _mean_times(model: Model) -> tuple[float, float]:
    usual = model.reference.usual
    queue, transfer = (
        np.average(times, weights=usual.edge_count) for times in (usual.edge_queue, usual.edge_transfer)
    )
    return float(queue), float(transfer)
