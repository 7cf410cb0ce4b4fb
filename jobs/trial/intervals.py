"""Confidence intervals for the difference between two arms, which stay valid however often they are read.

A toss's contrast is the difference between its blocks in the two arms. A possible change is rejected if,
after it is subtracted, the contrasts are still mostly of one sign. With no real change, each contrast's sign
is decided by its coin toss, whatever the queues did. The test is the scale-invariant t-test with a Gaussian
mixture, of Wang and Ramdas (arXiv:2310.03722).
"""

import math
from typing import NamedTuple

import numpy as np

from fabroute.jobs.trial.journeys import Flags, Floats, Numbers

ERROR_RATE = 0.05
# The mixture's precision. With 2, six tosses can decide, and the interval is near its narrowest
# from 20 to 200 of them, which is where trials end.
_PRECISION = 2
FEWEST_TOSSES = 6
_TAIL_STEPS = 400


class Sample(NamedTuple):
    """One entry for each command."""

    values: Floats
    in_fabroute: Flags
    toss: Numbers
    trip: Numbers


class ArmDifference(NamedTuple):
    """fabroute's arm minus the control arm. A bound is None if there is not yet enough data for it."""

    usual: float
    fabroute: float
    difference: float
    low: float | None
    high: float | None
    percent: float | None
    percent_low: float | None
    percent_high: float | None
    # The standard error of the difference. It is set only for a mean.
    standard_error: float | None = None

    @property
    def is_higher(self) -> bool:
        return self.low is not None and self.low > 0

    @property
    def is_lower(self) -> bool:
        return self.high is not None and self.high < 0


def boundary(tosses: int) -> float:
    """Return the value that (sum of contrasts)² / (sum of their squares) must reach.

    That ratio is at most `tosses`.
    """
    weight = tosses + _PRECISION
    return weight * (1 - math.pow(ERROR_RATE**2 * _PRECISION / weight, 1 / tosses))


def standard_errors(tosses: int) -> float:
    """Return an interval's half-width in standard errors. An ordinary t-test would give about 2."""
    bound = boundary(tosses)
    return math.sqrt(bound * (tosses - 1) / (tosses - bound)) if tosses >= FEWEST_TOSSES else math.inf


def mean_change(sample: Sample) -> ArmDifference | None:
    """Allows for the mix of long and short trips. None while an arm is empty."""
    values, in_fabroute = sample.values, sample.in_fabroute
    if in_fabroute.all() or not in_fabroute.any():
        return None
    contrast = _Contrast(sample)
    observed = contrast(values)
    difference, low, high, error = _solve(observed, contrast(in_fabroute.astype(np.float64)))
    if difference is None:
        return None
    usual = float(values.mean() - difference * in_fabroute.mean())
    ratios = _solve(observed, contrast(np.where(in_fabroute, 0, -values)))[:3]
    percents = (None if ratio is None else 100 * max(-1, ratio) for ratio in ratios)
    return _rounded(usual, usual + difference, difference, low, high, *percents, error)


def tail_change(sample: Sample, share: float = 0.05) -> ArmDifference | None:
    """Estimate the change in the quantile that `share` of the values exceed.

    Shifting one arm's values changes how many of the pooled slowest values are fabroute's. Each such count is
    tested, and the interval holds the shifts whose counts are not rejected.
    """
    in_fabroute = sample.in_fabroute
    if in_fabroute.all() or not in_fabroute.any():
        return None
    toss = _numbered(sample.toss)
    tosses, slow = int(toss.max()) + 1, round(share * len(toss))
    # Whole-second logs have ties, which must not fall in time order.
    mixed = np.random.default_rng(0).permutation(len(toss))
    order = mixed[np.argsort(-sample.values[mixed])]
    ours, theirs = order[in_fabroute[order]], order[~in_fabroute[order]]

    fewest, most = max(0, slow - len(theirs) + 1), min(slow, len(ours) - 1)
    counts = np.unique(np.linspace(fewest, most, _TAIL_STEPS).round().astype(np.int64))
    contrasts = (
        _slowest_by_toss(toss[ours], counts, tosses)
        - _slowest_by_toss(toss[theirs], slow - counts[::-1], tosses)[::-1]
        - slow / len(toss) * np.bincount(toss, np.where(in_fabroute, 1.0, -1.0))
    )
    fabroute, usual = (float(np.quantile(sample.values[arm], 1 - share)) for arm in (ours, theirs))
    difference, percent = _compared(fabroute, usual)
    standing = _standing(contrasts, difference)

    def shift(step: int) -> tuple[float | None, float | None]:
        if not len(standing) or not 0 <= step < len(counts):
            return None, None
        return _compared(sample.values[ours[counts[step]]], sample.values[theirs[slow - counts[step]]])

    low, percent_low = shift(standing.max(initial=0) + 1)
    high, percent_high = shift(standing.min(initial=len(counts)) - 1)
    return _rounded(usual, fabroute, difference, low, high, percent, percent_low, percent_high, None)


class _Contrast:
    """For each toss: fabroute's total minus the control arm's, after subtracting each trip's usual time.

    A trip's usual time is its mean in the other tosses, so that a toss's own effect is not subtracted.
    """

    def __init__(self, sample: Sample) -> None:
        self._toss, self._trip = _numbered(sample.toss), _numbered(sample.trip)
        self._cell = _numbered(self._trip * (self._toss.max() + 1) + self._toss)
        self._sign = np.where(sample.in_fabroute, 1.0, -1.0)
        # Add one observation at the plant's mean, as a prior for rare trips.
        self._others = self._elsewhere(np.ones(len(self._toss))) + 1

    def __call__(self, values: Floats) -> Floats:
        centred = values - values.mean()
        left = centred - self._elsewhere(centred) / self._others
        return np.asarray(np.bincount(self._toss, self._sign * (left - left.mean())), np.float64)

    def _elsewhere(self, values: Floats) -> Floats:
        sums = np.bincount(self._trip, values)[self._trip] - np.bincount(self._cell, values)[self._cell]
        return np.asarray(sums, np.float64)


def _solve(observed: Floats, unit: Floats) -> tuple[float | None, float | None, float | None, float | None]:
    """The change, its bounds and its standard error, where a change of one adds `unit` to the contrasts."""
    tosses, total = len(unit), float(unit.sum())
    if total <= 0:
        return None, None, None, None
    change = float(observed.sum()) / total
    left, bound = observed - change * unit, boundary(tosses)
    scatter = float(left @ left)
    error = math.sqrt(scatter * tosses / (tosses - 1)) / total if tosses > 1 else None
    # Fieller's quadratic in the distance from the estimate.
    curve, lean = total**2 - bound * float(unit @ unit), bound * float(left @ unit)
    if curve <= 0:
        return change, None, None, error
    reach = math.sqrt(lean**2 + curve * bound * scatter)
    low, high = change - (lean + reach) / curve, change - (lean - reach) / curve
    further = (error or 0) * _for_skew(left, change)
    return change, low + min(0, further), high + max(0, further), error


def _for_skew(contrasts: Floats, change: float) -> float:
    """Return the standard errors to add to the bound that is further from zero, with the change's sign.

    If rare jams cause the change, a short trial usually sees too few of them. This is the first Edgeworth
    correction for that skew.
    """
    scatter = float(contrasts @ contrasts)
    if not scatter or len(contrasts) < FEWEST_TOSSES:
        return 0.0
    further = float((contrasts**3).sum() / scatter**1.5) * (2 * standard_errors(len(contrasts)) ** 2 + 1) / 6
    return further if further * change > 0 else 0.0


def _standing(contrasts: Floats, change: float) -> Numbers:
    """Return the rows of contrasts that the test does not reject. Each row has one shift subtracted."""
    tosses, leans = contrasts.shape[1], contrasts.sum(axis=1)
    stands = leans**2 <= boundary(tosses) * (contrasts**2).sum(axis=1)
    if tosses >= FEWEST_TOSSES:
        # A large shift moves one arm's jams out of the tail, which hides their noise. So also accept a shift
        # that is within the noise at the estimate.
        level = contrasts[np.abs(leans).argmin()]
        error, further = math.sqrt(level @ level * tosses / (tosses - 1)), _for_skew(level, change)
        reach = standard_errors(tosses) + np.where(leans * further < 0, abs(further), 0)
        stands |= np.abs(leans) <= reach * error
    return np.flatnonzero(stands)


def _slowest_by_toss(toss: Numbers, counts: Numbers, tosses: int) -> Numbers:
    """For each of the rising `counts`: how many of that many first entries each toss has."""
    step = np.searchsorted(counts, np.arange(counts[-1]), side="right")
    added = np.bincount(step * tosses + toss[: counts[-1]], minlength=len(counts) * tosses)
    return added.reshape(len(counts), tosses).cumsum(axis=0)


def _compared(fabroute: float, usual: float) -> tuple[float, float | None]:
    return fabroute - usual, 100 * (fabroute / usual - 1) if usual > 0 else None


def _numbered(labels: Numbers) -> Numbers:
    return np.asarray(np.unique(labels, return_inverse=True)[1], np.int64)


def _rounded(*figures: float | None) -> ArmDifference:
    """Round the figures, so that floating-point error cannot look like a difference."""
    return ArmDifference._make(
        None if figure is None else round(float(figure), 6) + 0.0 for figure in figures
    )
