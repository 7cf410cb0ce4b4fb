"""Random durations that stay the same for a carrier whichever policy routes it."""

from functools import cache
from typing import Literal, NamedTuple

import numpy as np
from scipy import special, stats

from fabroute.server.routing.compiled import Floats

Family = Literal["exponential", "lognormal", "gamma"]

_QUANTILE_BITS = 12
_WORD = 2**64 - 1


class Duration(NamedTuple):
    mean: float
    family: Family = "lognormal"
    # Standard deviation over mean. An exponential's is always 1.
    variation: float = 0.25

    def draw(self, luck: int, occasion: int) -> float:
        """Seconds. Equal arguments give the same quantile of any duration, which pairs the policies' runs."""
        mixed = (luck + occasion * 0x9E3779B97F4A7C15) & _WORD
        mixed = ((mixed ^ mixed >> 31) * 0xBF58476D1CE4E5B9) & _WORD
        return self.mean * _unit_quantiles(self.family, self.variation)[mixed >> 64 - _QUANTILE_BITS]


def best_fit(seconds: Floats) -> Duration:
    """The samples' mean, with the family and shape that have the lowest AIC."""
    mean = float(seconds.mean()) if len(seconds) else 0.0
    if mean <= 0 or seconds.std() < 0.005 * mean:
        return Duration(mean, variation=0)
    # A clock that counts whole seconds logs zeros, which have no logarithm.
    unit = (seconds / mean).clip(0.01)
    logs = np.log(unit)
    shape, _, scale = stats.gamma.fit(unit, floc=0)
    fits: list[tuple[float, Family, float]] = [
        (stats.expon.logpdf(unit).sum() - 1, "exponential", 1.0),
        (stats.gamma.logpdf(unit, shape, scale=scale).sum() - 2, "gamma", shape**-0.5),
        (
            stats.lognorm.logpdf(unit, logs.std(), scale=np.exp(logs.mean())).sum() - 2,
            "lognormal",
            np.sqrt(np.expm1(logs.var())),
        ),
    ]
    _, family, variation = max(fits)
    return Duration(mean, family, round(float(variation), 2))


@cache
def _unit_quantiles(family: Family, variation: float) -> list[float]:
    levels = (np.arange(2**_QUANTILE_BITS) + 0.5) / 2**_QUANTILE_BITS
    if family == "exponential":
        values = -np.log1p(-levels)
    elif variation == 0:
        values = np.ones_like(levels)
    elif family == "gamma":
        values = special.gammaincinv(variation**-2, levels)
    else:
        values = np.exp(np.sqrt(np.log1p(variation**2)) * special.ndtri(levels))
    return list((values / values.mean()).tolist())
