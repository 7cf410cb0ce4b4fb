"""The terms of an estimate that are added outside the trees, because trees cannot extrapolate."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np

from fabroute.server.routing.compiled import Floats, Matrix, compiled
from fabroute.server.routing.network.tuning import EXTREME
from fabroute.server.routing.prediction.tuning import PRIOR_QUEUES

FORECAST, STOPPAGE, CLOSURE = "forecast_wait", "stoppage_wait", "closure_wait"
# The transfer regressor learns what is left after one of these.
TRANSFER_BASE, LIVE_TRANSFER_BASE = "usual_transfer", "expected_transfer"

ColumnIndex = Mapping[str, int]


def column(features: Matrix, index: ColumnIndex, name: str) -> Floats:
    return features[:, index[name]].astype(np.float64)


@dataclass(frozen=True)
class OutsideTerms:
    """The defaults add nothing but the wait for a closure."""

    # The share of a forecast wait that comes true. Any excess over `longest_forecast` counts in full.
    slope: float = 0.0
    longest_forecast: float = 1e30
    # The estimate is at least this share of the wait for a repair.
    stoppage_weight: float = 0.0
    transfer_base: str = TRANSFER_BASE
    # The trees predict the delay for each carrier that is due at the device, up to this many carriers.
    most_carriers: float = 1.0

    @classmethod
    def learned(cls, features: Matrix, index: ColumnIndex, queue: Floats, fences: Floats) -> Self:
        """A wait that exceeds its forecast by more than its fence is an outlier, and is capped."""
        kept = ~np.isnan(queue) & (features[:, index[STOPPAGE]] == 0) & (features[:, index[CLOSURE]] == 0)
        if not kept.any():
            return cls(1.0, 0.0, 1.0, LIVE_TRANSFER_BASE)
        forecast = column(features, index, FORECAST)[kept]
        centred, waits = forecast - forecast.mean(), np.minimum(queue[kept], forecast + fences[kept])
        prior = PRIOR_QUEUES * float(np.median(column(features, index, TRANSFER_BASE))) ** 2
        slope = (np.sum(centred * waits) + prior) / (np.sum(centred**2) + prior)
        carriers = cls(most_carriers=np.inf).carriers(features, index)
        longest, most = (float(np.quantile(each, EXTREME)) for each in (forecast, carriers))
        return cls(float(np.clip(slope, 0, 1)), longest, 1.0, LIVE_TRANSFER_BASE, most)

    def carriers(self, features: Matrix, index: ColumnIndex) -> Floats:
        """The carriers due at the device, with this one. The trees' score is multiplied by it.

        Trees would learn a jam from the name of its edge, and predict it after the traffic had gone. A delay
        for each carrier shrinks with the load.
        """
        return self.all(features, index)[3]

    def base(self, features: Matrix, index: ColumnIndex) -> Floats:
        """Return the value that the trees' score is added to."""
        return self.all(features, index)[0]

    def floor(self, features: Matrix, index: ColumnIndex) -> Floats:
        return self.all(features, index)[1]

    def unfamiliar(self, features: Matrix, index: ColumnIndex) -> Floats:
        """Return the seconds of waiting of a kind that was rare in training, which the risk boosters cannot
        judge.
        """
        return self.all(features, index)[2]

    def all(self, features: Matrix, index: ColumnIndex) -> tuple[Floats, Floats, Floats, Floats]:
        """The base, the floor, the unfamiliar wait and the carriers, in one pass."""
        weights = float(self.slope), float(self.longest_forecast), float(self.stoppage_weight)
        columns = (
            index[FORECAST],
            index[STOPPAGE],
            index[CLOSURE],
            index["commands_at_device"],
            index["commands_bound"],
        )
        return _terms(features, *columns, *weights, float(self.most_carriers))


@compiled
def _terms(
    features: Matrix,
    forecast: int,
    stoppage: int,
    closure: int,
    present: int,
    bound: int,
    slope: float,
    longest_forecast: float,
    stoppage_weight: float,
    most_carriers: float,
) -> tuple[Floats, Floats, Floats, Floats]:
    base, floor, unfamiliar = np.empty(len(features)), np.empty(len(features)), np.empty(len(features))
    carriers = np.empty(len(features))
    for row in range(len(features)):
        carriers[row] = min(1.0 + features[row, present] + features[row, bound], most_carriers)
        beyond = features[row, forecast] - longest_forecast
        base[row] = slope * features[row, forecast] + (1 - slope) * max(beyond, 0.0) + features[row, closure]
        floor[row] = stoppage_weight * features[row, stoppage] + features[row, closure]
        unfamiliar[row] = max(beyond, floor[row])
    return base, floor, unfamiliar, carriers
