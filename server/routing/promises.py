"""Delivery promises: how far a whole delivery strays from its predicted time."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from fabroute.server.routing.compiled import Floats, Ints
from fabroute.server.routing.examples import Examples

_LEVELS = np.linspace(0.0025, 0.9975, 399)


@dataclass(frozen=True, eq=False)
class Promises:
    """A delivery takes its predicted time plus its spread times a draw from `errors`."""

    weights: Floats
    errors: Floats
    # The usual time from decision to arrival that is neither queueing nor transfer.
    slack: float

    @classmethod
    def fit(cls, examples: Examples, queue: Floats, transfer: Floats) -> Self:
        """`queue` and `transfer` come from models that did not see these rows."""
        from scipy.optimize import nnls

        kept = examples.whole if examples.whole.sum() >= 20 else np.ones(len(examples.trips), bool)
        actual = examples.trip_sums(np.nan_to_num(examples.queue) + examples.transfer)[kept]
        error = actual - examples.trip_sums(queue + transfer)[kept]
        sizes = _sizes(queue, transfer, examples.bounds)[kept]
        weights = nnls(sizes, np.abs(error))[0]
        errors = np.quantile(error / np.maximum(sizes @ weights, 1e-3), _LEVELS)
        return cls(weights, errors, float(np.median(examples.elapsed[kept] - actual)))

    def promise(
        self, queue: Floats, transfer: Floats, bounds: Ints, seconds_left: Floats | float | None = None
    ) -> tuple[Floats, Floats | None]:
        """Each path's P90, and its chance of arriving more than `seconds_left` after the decision."""
        total = np.add.reduceat(queue + transfer, bounds[:-1])
        spread = np.maximum(_sizes(queue, transfer, bounds) @ self.weights, 1e-3)
        p90 = total + spread * max(0.0, self.errors[359])
        if seconds_left is None:
            return p90, None
        return p90, 1 - np.interp(
            (seconds_left - self.slack - total) / spread, self.errors, _LEVELS, 0.0, 1.0
        )


def _sizes(queue: Floats, transfer: Floats, bounds: Ints) -> Floats:
    terms = np.column_stack([np.ones(len(queue)), queue, queue**2, transfer**2])
    return np.sqrt(np.add.reduceat(terms, bounds[:-1]))
