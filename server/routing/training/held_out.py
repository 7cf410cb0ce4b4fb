"""Errors on the newest commands, which a new model's trial boosters did not learn from."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from fabroute.server.routing.compiled import Floats, Ints
from fabroute.server.routing.features.examples import Examples, encode_trips
from fabroute.server.routing.model import Model
from fabroute.server.routing.network.groups import edge_means
from fabroute.server.routing.network.history.source import LogSource
from fabroute.server.routing.network.trips import Trip
from fabroute.server.routing.records import Log
from fabroute.server.routing.training.model_fit import HeldOut

# Each model is replayed over about this many traversals at most, spread evenly over the held-out part.
_MOST_ROWS = 20_000


@dataclass(frozen=True, eq=False)
class Errors:
    """Absolute errors of each traversal's queue-plus-transfer time, in seconds."""

    trips: list[Trip]
    # The trip that each row belongs to.
    trip: Ints
    new: Floats
    # The errors of each edge's mean over the older commands.
    baseline: Floats

    @classmethod
    def of(cls, examples: Examples, held_out: HeldOut) -> Self:
        """`examples` are all the training rows, which end with the held-out ones."""
        newest, predictions = held_out
        older = examples.of_trips(0, len(examples.trips) - len(newest.trips))
        size = int(examples.edges.max()) + 1
        means = (edge_means(older.edges, past, size)[newest.edges] for past in (older.queue, older.transfer))
        stride = len(newest.edges) // _MOST_ROWS + 1
        trip = np.repeat(np.arange(len(newest.trips)), np.diff(newest.bounds))
        kept = trip % stride == 0
        return cls(
            newest.trips[::stride],
            trip[kept] // stride,
            _errors(newest, predictions.queue, predictions.transfer)[kept],
            _errors(newest, *means)[kept],
        )

    def replayed(self, log: Log | LogSource, model: Model) -> Floats:
        """A finished model's errors on the same rows. NaN on edges that it does not know."""
        known = model.reference.graph.edge_index
        scored = np.array([move.edge in known for trip in self.trips for move in trip.moves])
        errors = np.full(len(scored), np.nan)
        if scored.any():
            rows = encode_trips(log, model.encoder, self.trips, lambda _: model.reference.usual)
            predictions = model.predictor.predict(rows.features, rows.edges)
            errors[scored] = _errors(rows, predictions.queue, predictions.transfer)
        return errors


def _errors(rows: Examples, queue: Floats, transfer: Floats) -> Floats:
    """Where the wait is unknown, the transfer time alone is judged."""
    errors: Floats = np.abs(np.where(np.isnan(rows.queue), 0, queue - rows.queue) + transfer - rows.transfer)
    return errors
