"""The terms outside the trees, with separate floors for stoppages and alarms."""

from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from fabroute.server.routing.compiled import Floats, Matrix
from fabroute.server.routing.prediction.queue_terms import TRANSFER_BASE, ColumnIndex

FORECAST, STOPPAGE, ALARM = "forecast_wait", "stoppage_wait", "device_crane_down_1m"

_STOPPAGE_PRIOR_ROWS = 30
# The wait behind a first report of a device down, and the reports from which the trees can learn it alone.
_FIRST_ALARM_SECONDS, _ALARM_ROWS = 600.0, 100
# A report at a node may be about another of its devices. One that has just finished a move is not down.
_LEAST_IDLE_SECONDS = 60


@dataclass(frozen=True)
class QueueTerms:
    """The defaults add nothing."""

    # The share of a forecast wait that comes true. Any excess over the longest in training counts in full.
    slope: float = 0.0
    longest_forecast: float = 1e30
    # The share of a stoppage's expected wait that comes true.
    stoppage_weight: float = 0.0
    alarm_seconds: float = 0.0
    transfer_base: ClassVar[str] = TRANSFER_BASE

    @classmethod
    def fit(cls, features: Matrix, index: ColumnIndex, queue: Floats) -> Self:
        known = ~np.isnan(queue)
        forecast, stoppage, alarm = (
            features[known, index[name]].astype(np.float64) for name in (FORECAST, STOPPAGE, ALARM)
        )
        return cls(
            _slope(forecast, queue[known]),
            float(forecast.max(initial=0.0)),
            _stoppage_weight(stoppage, queue[known]),
            _alarm_seconds(queue[known][alarm > 0]),
        )

    def base(self, features: Matrix, index: ColumnIndex) -> Floats:
        """What the trees' score is added to."""
        forecast = features[:, index[FORECAST]].astype(np.float64)
        return self.slope * forecast + (1 - self.slope) * np.maximum(forecast - self.longest_forecast, 0.0)

    def floor(self, features: Matrix, index: ColumnIndex) -> Floats:
        stopped = self.stoppage_weight * features[:, index[STOPPAGE]].astype(np.float64)
        return np.maximum(stopped, self.alarm(features, index))

    def alarm(self, features: Matrix, index: ColumnIndex) -> Floats:
        left = self.alarm_seconds - features[:, index["lead_time"]].astype(np.float64)
        down = (features[:, index[ALARM]] > 0) & (features[:, index["idle_time"]] >= _LEAST_IDLE_SECONDS)
        return np.maximum(left, 0.0) * down

    def unfamiliar(self, features: Matrix, index: ColumnIndex) -> Floats:
        """Seconds of waiting of a kind that training never showed, so that no risk booster knows of them."""
        beyond = features[:, index[FORECAST]].astype(np.float64) - self.longest_forecast
        return np.maximum(beyond, self.alarm(features, index))


def _slope(forecast: Floats, queue: Floats) -> float:
    if not forecast.any() or forecast.var() == 0:
        return 0.0
    centred = forecast - forecast.mean()
    return float(np.clip(np.sum(centred * queue) / np.sum(centred**2), 0.0, 1.0))


def _stoppage_weight(stoppage: Floats, queue: Floats) -> float:
    """Return the share of a stoppage's expected wait that comes true.

    It is near 1 if there are few stoppages.
    """
    signs = stoppage > 0
    came_true = min(1.0, queue[signs].sum() / stoppage.sum()) if signs.any() else 1.0
    return float((signs.sum() * came_true + _STOPPAGE_PRIOR_ROWS) / (signs.sum() + _STOPPAGE_PRIOR_ROWS))


def _alarm_seconds(waits: Floats) -> float:
    typical = (waits.sum() + _FIRST_ALARM_SECONDS) / (len(waits) + 1)
    return float(typical * max(0.0, 1 - len(waits) / _ALARM_ROWS))
