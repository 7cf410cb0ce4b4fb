"""A plant together with what its log taught: the place where policies are compared."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fabroute.jobs.simulation.engine.event_loop import Shift, draw_shift
from fabroute.jobs.simulation.engine.plant import Plant
from fabroute.jobs.simulation.engine.run import WARM_UP_HOURS, Run
from fabroute.jobs.simulation.fitting.plant_fit import fit_plant
from fabroute.jobs.simulation.policies.shortest import ShortestPaths
from fabroute.server.routing.compiled import Floats
from fabroute.server.routing.network.reference import Reference, build_reference
from fabroute.server.routing.network.trips import known_trips
from fabroute.server.routing.records import DAY, HOUR, MINUTE, Log
from fabroute.server.routing.settings import MethodSettings
from fabroute.server.routing.training.preparation import MIN_COMMANDS, MIN_TRAVERSALS
from fabroute.storage.errors import FabrouteError

_UNSEEN_EDGE_SECONDS = 1e6


@dataclass(frozen=True, eq=False)
class Twin:
    plant: Plant
    reference: Reference
    # The end of the log that it learned from.
    until: int
    # Each logged traversal's queue time in seconds, where known.
    logged_waits: Floats

    def shift(self, seed: int, hours: float, load: float = 1.0) -> Shift:
        """A warm-up and then `hours`. Successive seeds start at hours spread round the clock."""
        start = (self.until // DAY + 1) * DAY + seed * 7 % 24 * HOUR
        return draw_shift(self.plant, seed, start, WARM_UP_HOURS + hours, load)

    def static_path(self, origin: str, destination: str) -> Sequence[str]:
        return self._static.between(origin, destination)

    @cached_property
    def _static(self) -> ShortestPaths:
        # A made-up plant can have edges that its log lacks. They serve only where there is no other way.
        weights = dict.fromkeys(self.plant.moves, _UNSEEN_EDGE_SECONDS)
        weights.update(zip(self.reference.graph.edges, self.reference.static_weights.tolist(), strict=True))
        return ShortestPaths(weights, self.plant.relays)


def made_up_twin(plant: Plant, history: Run) -> Twin:
    """The made-up plant itself, with no fitting error. Policies still know only what its log shows."""
    return replace(fit_twin(history.log(), history.end, MethodSettings()), plant=plant)


def fit_twin(log: Log, until: int, settings: MethodSettings) -> Twin:
    """From what was known before `until`, within the reference period."""
    start = until - int(settings.reference_days * DAY)
    trips = known_trips(log, start, until)
    traversals = sum(len(trip.moves) for trip in trips)
    if traversals < MIN_TRAVERSALS or len(trips) < MIN_COMMANDS:
        raise FabrouteError(
            f"A twin needs at least {MIN_TRAVERSALS} completed traversals from {MIN_COMMANDS} commands "
            f"in the first four fifths of the log, which hold {traversals:,} from {len(trips):,}. "
            "Load more edge_traversal rows with `fabroute import`."
        )
    reference = build_reference(log, trips, until, settings)
    buckets = (
        b for b in log.buckets if start <= b.minute and max(b.minute + 2 * MINUTE, b.late_at or 0) < until
    )
    waits = np.array([move.queue_seconds for trip in trips for move in trip.moves])
    return Twin(fit_plant(trips, reference, buckets), reference, until, waits[~np.isnan(waits)])
