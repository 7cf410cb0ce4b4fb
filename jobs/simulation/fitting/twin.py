"""A twin: a simulated plant, together with what was learned from its log."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fabroute.jobs.simulation.engine.event_loop import Shift, draw_shift
from fabroute.jobs.simulation.engine.plant import Plant
from fabroute.jobs.simulation.engine.route_map import Route, RouteMap
from fabroute.jobs.simulation.engine.run import WARM_UP_HOURS, Run
from fabroute.jobs.simulation.fitting.plant_fit import fit_plant
from fabroute.jobs.simulation.policies.shortest import ShortestPaths
from fabroute.server.routing.compiled import Floats
from fabroute.server.routing.network.counting import build_reference
from fabroute.server.routing.network.reference import Reference
from fabroute.server.routing.network.trips import known_trips
from fabroute.server.routing.records import DAY, HOUR, MINUTE, Log, known_from
from fabroute.server.routing.settings import MethodSettings
from fabroute.server.routing.training.preparation import MIN_COMMANDS, MIN_TRAVERSALS
from fabroute.storage.errors import FabrouteError

# The cost of an edge that serves only where there is no other way.
_LAST_RESORT_SECONDS = 1e6


class Avoidance(NamedTuple):
    """How much appeal a route loses in the site's MCS, for each second of work that a unit on it has."""

    # The work of all open orders that have yet to pass the device, and of the carriers that are there now.
    ordered: float
    there: float


@dataclass(frozen=True, eq=False)
class Twin:
    plant: Plant
    reference: Reference
    # The end of the log that it learned from.
    until: int
    # Each logged traversal's queue time in seconds, where known.
    logged_waits: Floats
    # Whether the site writes command rows for fabroute to read.
    logs_commands: bool = True
    # The plant as it was fitted, where a study has changed it since.
    unchanged: Plant | None = None
    # None if the logged routes do not depend on the queues, or if that was not looked into.
    avoidance: Avoidance | None = None

    def shift(self, seed: int, hours: float, load: float = 1.0) -> Shift:
        """A warm-up and then `hours`. Successive seeds start at hours spread round the clock."""
        start = (self.until // DAY + 1) * DAY + seed * 7 % 24 * HOUR
        return draw_shift(self.plant, seed, start, WARM_UP_HOURS + hours, load)

    def static_path(
        self, origin: str, destination: str, carrier_type: str | None = None, full_layout: bool = False
    ) -> Sequence[str]:
        """The least usual time, on the edges that the log shows unless `full_layout`."""
        path = self._static_edges(origin, destination, carrier_type, full_layout)
        # A made-up plant can have edges that neither its log nor a route master shows.
        return self.route(path) if path else self._anyhow.between(origin, destination)

    def static_seconds(self, origin: str, destination: str) -> float:
        return float(
            self.reference.static_weights[self._static_edges(origin, destination, None, False)].sum()
        )

    @cached_property
    def route_map(self) -> RouteMap:
        """The edges that the policies know, numbered as in the reference graph."""
        return RouteMap(self.reference.graph.edges, self.plant.relays)

    def route(self, path: Sequence[int]) -> Route:
        graph = self.reference.graph
        return Route.by(self.route_map.nodes(path), [graph.devices[graph.edge_device[edge]] for edge in path])

    def barred(self, carrier_type: str | None) -> Floats:
        """Return a cost to add to each edge, which bars those that are disabled or do not take this type."""
        if carrier_type not in self._barred:
            graph = self.reference.graph
            takes = [
                not carrier_type or types is None or carrier_type in types for types in graph.carrier_types
            ]
            allowed = graph.enabled & np.array(takes)
            self._barred[carrier_type] = np.where(allowed, 0, 1000 * _LAST_RESORT_SECONDS)
        return self._barred[carrier_type]

    def _static_edges(self, origin: str, destination: str, carrier_type: str | None, full: bool) -> list[int]:
        key = origin, destination, carrier_type, full
        if key not in self._static:
            weights = self.reference.static_weights + self.barred(carrier_type)
            if not full:
                weights[self.reference.graph.edge_count == 0] += _LAST_RESORT_SECONDS
            self._static[key] = self.route_map.shortest(weights, origin, destination)
        return self._static[key]

    @cached_property
    def _anyhow(self) -> ShortestPaths:
        return ShortestPaths(
            {edge: move.duration.mean for edge, move in self.plant.moves.items()}, self.plant.relays
        )

    @cached_property
    def _static(self) -> dict[tuple[str, str, str | None, bool], list[int]]:
        return {}

    @cached_property
    def _barred(self) -> dict[str | None, Floats]:
        return {}


def made_up_twin(plant: Plant, history: Run) -> Twin:
    """The made-up plant itself, with no fitting error. Policies know only its log and route master."""
    return replace(fit_twin(history.log(), history.end, MethodSettings()), plant=plant)


def fit_twin(log: Log, until: int, settings: MethodSettings) -> Twin:
    """From what was known before `until`, within the reference period."""
    start = until - int(settings.reference_days * DAY)
    trips = known_trips(log, start, until)
    traversals = sum(len(trip.moves) for trip in trips)
    if traversals < MIN_TRAVERSALS or len(trips) < MIN_COMMANDS:
        raise FabrouteError(
            f"A twin needs at least {MIN_TRAVERSALS} completed traversals from {MIN_COMMANDS} commands "
            f"to learn from, and has {traversals:,} from {len(trips):,}. "
            "Load more edge_traversal rows with `fabroute import`."
        )
    reference = build_reference(log, trips, until, settings)
    buckets = (
        b for b in log.buckets if start <= b.minute and max(b.minute + 2 * MINUTE, b.late_at or 0) < until
    )
    waits = np.array([move.queue_seconds for trip in trips for move in trip.moves])
    readings = [event for event in log.readings if known_from(event.observed_at, event.recorded_at) < until]
    plant = fit_plant(trips, reference, buckets, replace(log, readings=readings))
    return Twin(plant, reference, until, waits[~np.isnan(waits)], any(trip.plan for trip in trips))
