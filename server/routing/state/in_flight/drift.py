"""How recent promises turned out, and the correction that they call for.

fabroute changes the traffic that its model learned from, so the model's errors after go-live differ from its
errors in training. The correction is a function of a bounded window of logged rows, and no running state is
kept. So replicas, restarts and replays all compute the same one.

`fabroute status` uses this module, so it must not import numba.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fabroute.server.routing.network.trips import clean_moves
from fabroute.server.routing.records import COMPLETED, SECOND, Decision, Traversal, known_from
from fabroute.server.routing.state import tuning

# The share of deliveries that should arrive within their P90.
PROMISED = 0.9
_SHARES = np.linspace(0, 1, 51)
# For each place in the window, newest first.
_LEAST_WEIGHTS, _MISS_WEIGHTS = (
    0.5 ** (np.arange(tuning.WINDOW_DELIVERIES) / half_life)
    for half_life in (tuning.HALF_LIFE_DELIVERIES, tuning.MISSES_HALF_LIFE)
)


class Delivered(NamedTuple):
    """A promise and its outcome, in microseconds."""

    counts_from: int
    arrived_at: int
    actual: int
    # The time and the P90 that the answer gave, and the same two before the correction.
    total: int
    p90: int
    model_total: int
    model_p90: int

    @classmethod
    def of(cls, counts_from: int, arrived_at: int, *seconds: float) -> "Delivered":
        return cls(counts_from, arrived_at, *(round(each * SECOND) for each in seconds))


class Drift(NamedTuple):
    """The correction of a model's times and margins. The defaults change nothing."""

    time_factor: float = 1.0
    # The margin from the estimate to the P90 grows by this many times its `margin_unit`.
    widening: float = 0.0
    # The deliveries in the window, the share that kept the P90 that they were given, and the share by which
    # their estimates were too long.
    deliveries: int = 0
    kept: float | None = None
    bias: float | None = None
    # For each of `_SHARES`: the widening with which that share of the deliveries would have been in time.
    scores: tuple[float, ...] = ()

    def misses(self, widening: NDArray[np.float64], by_model: NDArray[np.float64]) -> NDArray[np.float64]:
        """Return the probability of missing a deadline that lies at this widening of the model's margin."""
        trust = _trust(self.deliveries)
        return trust * (1 - np.interp(widening, self.scores, _SHARES, 0.0, 1.0)) + (1 - trust) * by_model


def margin_unit(total: NDArray[np.float64], margin: NDArray[np.float64]) -> NDArray[np.float64]:
    """Add a share of the time, because a very regular plant would have no margin to scale."""
    return margin + tuning.LEAST_MARGIN_SHARE * total


def delivered(rows: Sequence[Traversal], decisions: Sequence[Decision]) -> Delivered | None:
    """Compare a command's first promise with its moves.

    Return None unless it arrived by the advised route, or by way of later advice. A cancelled command counts
    only if it was opened again.
    """
    ends = {call.path[-1] for call in decisions if call.path}
    arrived_at = min(
        (row.completed_at for row in rows if row.to_node in ends and row.outcome == COMPLETED), default=None
    )
    calls = [] if arrived_at is None else standing_calls(decisions, arrived_at)
    if not calls or not calls[0].path:
        return None
    first, *later = calls
    logged = first.total_seconds, first.total_p90_seconds, first.model_seconds, first.model_p90_seconds
    promised = [each for each in logged if each is not None and math.isfinite(each)]
    if len(promised) < len(logged):
        return None
    since = sorted((row for row in rows if row.completed_at > first.decision_time), key=lambda row: row.seq)
    route, actual, known_at = [first.origin], 0, first.decision_time
    for move in clean_moves(since, arrivals={first.origin: first.decision_time}):
        row = move.row
        if row.from_node != route[-1] or move.queued_at is None:
            return None
        route.append(row.to_node)
        actual += row.completed_at - max(move.queued_at, first.decision_time)
        known_at = max(known_at, known_from(row.completed_at, row.recorded_at))
        if row.to_node == first.path[-1]:
            # Of the later calls, every replica is sure to hold only the last.
            advised = route == list(first.path) or any(call.asked_again for call in later[-1:])
            return (
                Delivered.of(known_at + 1, row.completed_at, actual / SECOND, *promised) if advised else None
            )
    return None


def drift_of(window: NDArray[np.int64], cutoff: int) -> Drift:
    """Adaptive conformal inference (Gibbs and Candès, 2021), with its running level rewritten as a sum.

    `window` has a row for each `Delivered`, in any order.
    """
    if not len(window):
        return Drift()
    if (window[1:, 1] <= window[:-1, 1]).any():
        # Ties are broken by the rows' own values, so that the order of loading cannot matter.
        window = window[np.lexsort((window[:, 2] + window[:, 5], window[:, 1]))]
    newest_first = window[::-1][: tuning.WINDOW_DELIVERIES]
    arrived_at, actual, total, p90, model_total, model_p90 = newest_first.T[1:].astype(np.float64, order="C")
    missed = actual > p90
    weights = np.maximum(np.exp2((arrived_at - cutoff) / tuning.HALF_LIFE), _LEAST_WEIGHTS[: len(actual)])
    trust = _trust(len(actual))
    # A stoppage that has ended says little about the next delivery.
    counted = np.minimum(actual, tuning.LONGEST_COUNTED * p90)
    ratio = float((weights * counted).sum() / max((weights * model_total).sum(), 1.0))
    factor = 1 + trust * (min(max(ratio, 1 / tuning.MOST_DRIFT), tuning.MOST_DRIFT) - 1)

    # Each score is the widening with which that delivery would just have kept its P90.
    margin = model_p90 - model_total
    scores = (counted - factor * model_total - margin) / np.maximum(margin_unit(model_total, margin), 1.0)
    # Too many misses raise the level, and too few lower it.
    surplus = (_MISS_WEIGHTS[: len(actual)] * (missed - (1 - PROMISED))).sum()
    level = min(max(PROMISED + tuning.LEVEL_STEP * surplus, tuning.LEVELS[0]), tuning.LEVELS[1])
    order = np.argsort(scores)
    below = np.cumsum(weights[order])
    # The other shares move with the level, so that a deadline at the P90 is missed one time in ten.
    levels = np.interp([PROMISED, *_SHARES], [0, PROMISED, 1], [0, level, 1])
    widening, *quantiles = scores[order[np.searchsorted(below, levels * below[-1])]].tolist()
    bias = float(total.sum() / max(actual.sum(), 1.0) - 1)
    kept = 1 - int(missed.sum()) / len(actual)
    return Drift(factor, trust * widening, len(actual), kept, bias, tuple(quantiles))


def _trust(deliveries: int) -> float:
    return min(deliveries / tuning.TRUSTED_DELIVERIES, 1.0)


def standing_calls(decisions: Sequence[Decision], moment: int) -> list[Decision]:
    """The calls since the last cancellation, one per decision time. A retry replaces the earlier call."""
    made = sorted((call for call in decisions if call.decision_time <= moment), key=_in_order)
    cancelled = max((number for number, call in enumerate(made) if call.cancels), default=-1)
    return list({call.decision_time: call for call in made[cancelled + 1 :]}.values())


def _in_order(call: Decision) -> tuple[int, int]:
    return call.decision_time, call.called_at
