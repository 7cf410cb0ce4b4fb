"""Delivery promises: how far a whole delivery's time may be from its prediction."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from fabroute.server.routing.compiled import Flags, Floats, Ints, Matrix, inner, part
from fabroute.server.routing.features.examples import Examples
from fabroute.server.routing.network.tuning import HIGH, HIGH_WAIT
from fabroute.server.routing.prediction.tuning import ROUNDING
from fabroute.server.routing.state.in_flight.drift import PROMISED
from fabroute.server.routing.state.tuning import DOUBT

_LEVELS = np.linspace(0.0025, 0.9975, 399)
_LEAST_SECONDS = 1e-3


@dataclass(frozen=True, eq=False)
class DeliveryPromises:
    """Each margin is a weighted sum of a path's `error_terms`. No weight is negative."""

    # The weights of the margin from the predicted time to the P90 of queue plus transfer time.
    p90_weights: Floats
    # The usual time from decision to arrival that is neither queueing nor transfer.
    slack: float
    # The weights of the margins from the predicted arrival down to its P10, and up to its P90.
    early_weights: Floats
    late_weights: Floats
    # The quantiles of arrival at _LEVELS, on a scale from 0 at that P10 to 1 at that P90.
    arrivals: Floats
    # Only a model of format 1 or 2 sets this. Its margin grows at a fixed rate for any longer wait.
    longest_queue: float = 1e30

    @classmethod
    def fit(cls, examples: Examples, queue: Floats, transfer: Floats, delays: Floats) -> Self:
        """`queue` and `transfer` come from models that did not see these rows."""
        kept, actual = measured_deliveries(examples, queue)
        predicted = examples.trip_sums(queue + transfer)[kept]
        widths = error_terms(queue, transfer, delays, examples.bounds, np.inf)[0][kept]
        slack = float(np.median(examples.elapsed[kept] - actual))
        lateness = examples.elapsed[kept] - slack - predicted
        early, late = _fit_margin(widths, -lateness), _fit_margin(widths, lateness)
        arrivals = np.quantile(_on_scale(lateness, widths @ early, widths @ late), _LEVELS)
        return cls(_fit_margin(widths, actual - predicted), slack, early, late, arrivals)

    def promise(
        self,
        queue: Floats,
        transfer: Floats,
        bounds: Ints,
        seconds_left: Floats | float | None,
        delays: Floats,
        wider: Floats | float = 0.0,
    ) -> tuple[Floats, Floats | None]:
        """Return each path's P90, and its probability of arriving more than `seconds_left` after the
        decision.

        `wider` is added to the margins, for uncertainty that the training deliveries did not have.
        """
        widths, total, extra = error_terms(queue, transfer, delays, bounds, float(self.longest_queue))
        extra += wider
        p90 = p90_of(total + extra, widths.T, self.p90_weights)
        if seconds_left is None:
            return p90, None
        early, late = widths @ self.early_weights + extra, widths @ self.late_weights + extra
        spare = _on_scale(seconds_left - self.slack - total, early, late)
        in_time = np.interp(spare, self.arrivals, _LEVELS, 0.0, 1.0)
        return p90, 1 - in_time * (seconds_left > 0)


def measured_deliveries(examples: Examples, queue: Floats) -> tuple[Flags, Floats]:
    """Return which trips can test a promise, and their times.

    These are the trips with every time known, or all trips if those are fewer than half. Some controllers
    never log a command's first wait, so an unknown wait is replaced by its prediction.
    """
    kept = examples.whole | (2 * examples.whole.sum() < len(examples.trips))
    waits = np.where(np.isnan(examples.queue), queue, examples.queue)
    return kept, examples.trip_sums(waits + examples.transfer)[kept]


def recent_delays(features: Matrix, column_index: Mapping[str, int]) -> Floats:
    """For each edge, return how many seconds slower than usual its device was in the last hour."""
    return behind_usual(features, delay_columns(column_index))


def delay_columns(index: Mapping[str, int]) -> tuple[int, int, int, int]:
    return (
        index["device_queue_60m"],
        index["usual_device_queue"],
        index["device_slowdown_60m"],
        index["usual_transfer"],
    )


@part
def behind_usual(features: Matrix, columns: tuple[int, int, int, int]) -> Floats:
    wait, usual_wait, slowdown, transfer = columns
    delays = np.zeros(len(features))
    for row in range(len(features)):
        longer = np.float64(features[row, wait]) - features[row, usual_wait]
        slower = np.float64(features[row, slowdown]) - 1
        # An idle hour gives NaN, which counts as no delay.
        delays[row] = (longer if longer > 0 else 0.0) + (
            features[row, transfer] * slower if slower > 0 else 0.0
        )
    return delays


@part
def error_terms(
    queue: Floats, transfer: Floats, delays: Floats, bounds: Ints, longest_queue: float
) -> tuple[Floats, Floats, Floats]:
    """For each path, return the terms that its error grows with, its total time, and the margin for any
    wait beyond `longest_queue`.

    Independent errors add as squares, and errors with a common cause add directly.
    """
    paths = len(bounds) - 1
    terms, totals, doubts = np.zeros((paths, 7)), np.zeros(paths), np.zeros(paths)
    for path in range(paths):
        for row in range(bounds[path], bounds[path + 1]):
            wait, moving = np.float64(min(queue[row], longest_queue)), np.float64(transfer[row])
            for term, value in enumerate(
                (1.0, wait, wait**2, moving**2, wait, moving, np.float64(delays[row]))
            ):
                terms[path, term] += value
            totals[path] += queue[row] + moving
            doubts[path] += DOUBT * (queue[row] - wait)
        for term in range(4):
            terms[path, term] = math.sqrt(terms[path, term])
    return terms, totals, doubts


@inner
def p90_of(seconds: Any, terms: Floats, weights: Floats) -> Any:
    """Add the margin to one path's time, or to many paths' times if each of `terms` is an array."""
    for term in range(len(weights)):
        seconds = seconds + terms[term] * weights[term]
    return seconds + _LEAST_SECONDS


def _on_scale(lateness: Floats, early: Floats, late: Floats) -> Floats:
    return (lateness + early) / np.maximum(early + late, _LEAST_SECONDS)


def _fit_margin(widths: Floats, errors: Floats) -> Floats:
    """Fit by quantile regression the weights of a margin that covers nine errors in ten."""
    # Imported here, because a server never trains and should not wait for scipy at its start.
    from scipy.optimize import minimize, nnls
    from scipy.special import expit
    from threadpoolctl import threadpool_limits

    # Scale each row by its typical error, or the long and congested paths would dominate the fit.
    sizes = np.minimum(np.abs(errors), np.quantile(np.abs(errors), HIGH_WAIT))
    typical = np.maximum(
        widths @ nnls(widths, sizes)[0], max((1 - HIGH) * float(np.median(sizes)), _LEAST_SECONDS)
    )
    terms, errors = widths / typical[:, None], errors / typical
    units = np.where(terms.any(axis=0), terms.mean(axis=0), np.inf)
    terms /= units

    def loss(weights: Floats) -> tuple[float, Floats]:
        over = (errors - terms @ weights) / ROUNDING
        value = ROUNDING * np.mean(np.logaddexp(0, over) - (1 - PROMISED) * over)
        return float(value), (1 - PROMISED - expit(over)) @ terms / len(over)

    start = np.full(len(units), 1 / len(units))
    # On a busy host, BLAS's threads make these tiny steps twenty times slower.
    with threadpool_limits(1, "blas"):
        fitted = minimize(loss, start, jac=True, bounds=[(0, None)] * len(units), tol=1e-10)
    return np.asarray(fitted.x / units, np.float64)
