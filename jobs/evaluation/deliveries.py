"""Whole test deliveries, and whether the promises made for them were kept."""

from collections import Counter
from dataclasses import dataclass
from typing import Self

import numpy as np

from fabroute.jobs.evaluation.accuracy import calibration, mean, risk_quality, time_errors
from fabroute.jobs.evaluation.backtest import Backtest
from fabroute.jobs.evaluation.results import Coverage, PromiseCheck
from fabroute.server.routing.compiled import Flags, Floats
from fabroute.server.routing.model import Model
from fabroute.server.routing.network.paths import Paths
from fabroute.server.routing.network.trips import Trip
from fabroute.server.routing.prediction.delivery_promises import measured_deliveries
from fabroute.server.routing.prediction.predictor import Predictions
from fabroute.server.routing.records import HOUR, known_from
from fabroute.server.routing.request import Request
from fabroute.server.routing.scoring import Estimates
from fabroute.server.routing.settings import PolicySettings
from fabroute.server.routing.state.in_flight.drift import Delivered
from fabroute.server.routing.state.in_flight.track_record import TrackRecord
from fabroute.server.routing.state.replay import Replay

# Logs hold no deadlines, so each delivery is given these multiples of its path's static time.
DEADLINE_FACTORS = (1.0, 1.25, 1.5, 2.0)


@dataclass(frozen=True, eq=False)
class Deliveries:
    trips: list[Trip]
    actual: Floats
    predicted: Floats
    p90: Floats
    top_risk: Floats
    slices: dict[str, Flags]
    # One entry for each delivery and deadline.
    missed: Flags
    miss_probability: Floats
    # The model that made the promises.
    model: Model | None = None

    @classmethod
    def of(cls, trial: Backtest, model: Model, predictions: Predictions) -> Self:
        test = trial.test
        queue, transfer, risks = predictions
        whole, actual = measured_deliveries(test, queue)
        static = test.trip_sums(model.reference.static_weights[test.edges])
        deadlines = model.promises.slack + np.outer(DEADLINE_FACTORS, static)
        predicted, p90, misses = _served_promises(trial, model, deadlines, whole, actual)
        waiting, moving = test.trip_sums(queue)[whole], test.trip_sums(transfer)[whole]
        trips = [trip for trip, kept in zip(test.trips, whole, strict=True) if kept]
        return cls(
            trips=trips,
            actual=actual,
            predicted=predicted,
            p90=p90,
            top_risk=np.maximum.reduceat(risks[:, -1], test.bounds[:-1])[whole],
            slices=_slices(trial, trips, waiting, moving),
            missed=np.concatenate([(test.elapsed > left)[whole] for left in deadlines]),
            miss_probability=misses.ravel(),
            model=model,
        )

    def check(self) -> PromiseCheck:
        covered = self.actual <= self.p90
        return PromiseCheck(
            total=time_errors(self.actual, self.predicted),
            p90={
                name: Coverage(int(rows.sum()), mean(covered[rows]), mean(self.p90[rows]))
                for name, rows in self.slices.items()
            },
            miss=risk_quality(self.missed, self.miss_probability),
            miss_calibration=calibration(self.missed, self.miss_probability),
        )


def _served_promises(
    trial: Backtest, model: Model, deadlines: Floats, measured: Flags, actual: Floats
) -> tuple[Floats, Floats, Floats]:
    """Return the time, the P90 and the miss probabilities that a server would give each measured trip.

    Each trip counts as advice that was followed, so its outcome corrects the promises made after it is known.
    """
    test, reference, policy = trial.test, model.reference, PolicySettings()
    replay, record = Replay(trial.log, reference), TrackRecord(reference.command_lookback)
    promises = []
    for number, seconds in zip(np.flatnonzero(measured).tolist(), actual.tolist(), strict=True):
        trip = test.trips[number]
        at, rows = trip.decided_at, [move.row for move in trip.moves]
        request = Request(
            trip.command_id, rows[0].from_node, rows[-1].to_node, at, trip.carrier_type, trip.priority
        )
        paths = Paths.of([test.edges[test.bounds[number] : test.bounds[number + 1]].tolist()])
        state = replay.at(at)
        picture = state.picture(at).without(trip.command_id)
        given = Estimates(model, policy, request, state, picture, paths, record.drift(at))
        times = [given.total.item(), *given.figures.totals[["p90", "model_total", "model_p90"]].item()]
        known_at = max(known_from(row.completed_at, row.recorded_at) for row in rows)
        record.add((*Delivered.of(known_at + 1, rows[-1].completed_at, seconds, *times), number))
        promises.append([*times[:2], *given.misses(deadlines[:, number])])
    columns = np.array(promises).T
    return columns[0], columns[1], columns[2:]


def _slices(trial: Backtest, trips: list[Trip], waiting: Floats, moving: Floats) -> dict[str, Flags]:
    """No slice depends on how long a delivery took, because that would select the broken promises."""
    edges = np.array([len(trip.moves) for trip in trips], np.float64)
    long = _upper_half(edges if len(set(edges)) > 1 else moving)
    commands_in = Counter(trip.decided_at // HOUR for trip in trial.later)
    busy = _upper_half(np.array([commands_in[trip.decided_at // HOUR] for trip in trips], np.float64))
    return {
        "overall": np.ones(len(trips), bool),
        "short_paths": ~long,
        "long_paths": long,
        "calm_hours": ~busy,
        "busy_hours": busy,
        "congested_paths": waiting > np.quantile(waiting, 0.8),
    }


def _upper_half(values: Floats) -> Flags:
    """Values tied at the median go to the side that leaves the halves more even."""
    middle = np.median(values)
    return min(values > middle, values >= middle, key=lambda upper: abs(2 * int(upper.sum()) - len(upper)))
