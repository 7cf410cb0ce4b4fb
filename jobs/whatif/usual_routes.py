"""The site's usual routes in a changed plant."""

from collections.abc import Collection, Iterator, Sequence
from itertools import pairwise

import numpy as np

from fabroute.jobs.simulation.engine.demand import Order
from fabroute.jobs.simulation.engine.plant import Plant, Service
from fabroute.jobs.simulation.engine.route_map import Route
from fabroute.jobs.simulation.fitting.twin import Twin
from fabroute.jobs.whatif.scenario import keys_of


class RouteTable:
    """An order keeps its logged route, with two exceptions that an engineer would enter in the MCS.

    It takes the quickest route if the logged one is gone, or if the quickest uses a new edge.
    """

    def __init__(self, twin: Twin, unchanged: Twin, avoided: Collection[str] = ()) -> None:
        self._twin, graph = twin, twin.reference.graph
        keys = keys_of(graph)
        usable = np.array([key[2] not in avoided for key in keys])
        seconds = np.array([twin.plant.move(key[:2], key[2]).duration.mean for key in keys])
        self._open = graph.enabled & usable
        self._seconds = np.where(self._open, seconds, np.inf)
        old = unchanged.reference.graph
        were_open = {key for key, enabled in zip(keys_of(old), old.enabled, strict=True) if enabled}
        self._new = self._open & np.array([key not in were_open for key in keys])
        self._all_as_logged = bool(self._open[graph.edge_count > 0].all() and not self._new.any())
        self._quickest: dict[tuple[str, str, str | None], list[int]] = {}

    def route(self, order: Order) -> Sequence[str]:
        """Empty where no route is left."""
        logged, graph = order.logged_path, self._twin.reference.graph
        if self._all_as_logged:
            return logged
        quickest = self._search(order)
        stands = all(self._open[graph.edge_of(*edge, car)] for edge, car in _legs(logged))
        return logged if stands and not self._new[quickest].any() else self._twin.route(quickest)

    def _search(self, order: Order) -> list[int]:
        key = order.origin, order.destination, order.carrier_type
        if key not in self._quickest:
            weights = np.where(self._twin.barred(order.carrier_type) > 0, np.inf, self._seconds)
            self._quickest[key] = self._twin.route_map.shortest(weights, order.origin, order.destination)
        return self._quickest[key]


def services_along(plant: Plant, path: Sequence[str]) -> Iterator[tuple[float, Service]]:
    """Each move, and the seconds after which a carrier that never waits gets to it."""
    elapsed = 0.0
    for edge, car in _legs(path):
        service = plant.move(edge, car)
        yield elapsed, service
        elapsed += service.duration.mean


def _legs(path: Sequence[str]) -> Iterator[tuple[tuple[str, str], str | None]]:
    cars = path.devices if isinstance(path, Route) else ()
    return ((edge, cars[leg] if cars else None) for leg, edge in enumerate(pairwise(path)))
