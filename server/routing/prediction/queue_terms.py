"""The terms of an estimate that are added outside the trees, because trees cannot extrapolate."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from fabroute.server.routing.compiled import Floats, Matrix, Records, part, record
from fabroute.server.routing.network.tuning import EXTREME
from fabroute.server.routing.prediction.tuning import PRIOR_QUEUES

FORECAST, STOPPAGE, CLOSURE = "forecast_wait", "stoppage_wait", "closure_wait"
# The transfer regressor learns what is left after one of these.
TRANSFER_BASE, LIVE_TRANSFER_BASE = "usual_transfer", "expected_transfer"

ColumnIndex = Mapping[str, int]

_TERMS = record(
    # What the queue trees' score is added to, and the least queue time.
    base=float,
    floor=float,
    # Seconds of waiting of a kind that was rare in training, which the risk boosters cannot judge.
    unfamiliar=float,
    transfer_base=float,
    # The carriers due at the device, with this one. Trees would learn a jam from the name of its edge, and
    # predict it after the traffic had gone. So they predict a delay for each carrier.
    carriers=float,
    # The same, but zero for a wait for a vehicle. No route changes that wait, so the trees have no say in it.
    queue_carriers=float,
)


class _Columns(NamedTuple):
    forecast_wait: int
    stoppage_wait: int
    closure_wait: int
    vehicle_wait: int
    at_origin: int
    commands_at_device: int
    commands_bound: int
    transfer_base: int


class Recipe(NamedTuple):
    """OutsideTerms, in the form that kernels read."""

    columns: _Columns
    slope: float
    longest_forecast: float
    stoppage_weight: float
    most_carriers: float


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
        kept &= features[:, index["at_origin"]] == 0
        if not kept.any():
            return cls(1.0, 0.0, 1.0, LIVE_TRANSFER_BASE)
        forecast = column(features, index, FORECAST)[kept]
        centred, waits = forecast - forecast.mean(), np.minimum(queue[kept], forecast + fences[kept])
        prior = PRIOR_QUEUES * float(np.median(column(features, index, TRANSFER_BASE))) ** 2
        slope = (np.sum(centred * waits) + prior) / (np.sum(centred**2) + prior)
        carriers = cls(most_carriers=np.inf).rows(features, index)["carriers"]
        longest, most = (float(np.quantile(each, EXTREME)) for each in (forecast, carriers))
        return cls(float(np.clip(slope, 0, 1)), longest, 1.0, LIVE_TRANSFER_BASE, most)

    def base(self, features: Matrix, index: ColumnIndex) -> Floats:
        return self.rows(features, index)["base"]

    def floor(self, features: Matrix, index: ColumnIndex) -> Floats:
        return self.rows(features, index)["floor"]

    def unfamiliar(self, features: Matrix, index: ColumnIndex) -> Floats:
        return self.rows(features, index)["unfamiliar"]

    def rows(self, features: Matrix, index: ColumnIndex) -> Records:
        """Return a `_TERMS` record for each row."""
        return terms_of(features, self.recipe(index))

    def recipe(self, index: ColumnIndex) -> Recipe:
        columns = _Columns._make([index[name] for name in (*_Columns._fields[:-1], self.transfer_base)])
        weights = self.slope, self.longest_forecast, self.stoppage_weight, self.most_carriers
        return Recipe(columns, *map(float, weights))


@part
def terms_of(features: Matrix, recipe: Recipe) -> Records:
    columns, slope, longest_forecast, stoppage_weight, most_carriers = recipe
    terms = np.empty(len(features), _TERMS)
    for row, term in enumerate(terms):
        cells = features[row]
        forecast, closure = cells[columns.forecast_wait], cells[columns.closure_wait]
        beyond = forecast - longest_forecast
        term.base = slope * forecast + (1 - slope) * max(beyond, 0.0) + closure + cells[columns.vehicle_wait]
        term.floor = stoppage_weight * cells[columns.stoppage_wait] + closure
        term.unfamiliar, term.transfer_base = max(beyond, term.floor), cells[columns.transfer_base]
        due = cells[columns.commands_at_device] + cells[columns.commands_bound]
        term.carriers = min(1.0 + due, most_carriers)
        term.queue_carriers = 0.0 if cells[columns.at_origin] else term.carriers
    return terms
