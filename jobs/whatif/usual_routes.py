"""The site's usual routes in a changed plant."""

from collections.abc import Collection, Iterator, Sequence
from itertools import pairwise

import numpy as np

from fabroute.jobs.simulation.engine.demand import Order
from fabroute.jobs.simulation.engine.plant import Plant, Service
from fabroute.jobs.simulation.fitting.twin import Twin
from fabroute.jobs.whatif.scenario import keys_of

# The log's mean move times do not tell two routes apart that differ by less than this share.
CLOSE_CALL = 0.03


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
        self._quickest: dict[tuple[str, str, str | None, float], list[int]] = {}

    def route(self, order: Order) -> Sequence[str]:
        """Empty where no route is left."""
        logged = order.logged_path
        if self._all_as_logged:
            return logged
        quickest = self._search(order)
        return (
            logged if self._stands(logged) and not self._new[quickest].any() else self._twin.route(quickest)
        )

    def options(self, order: Order) -> Sequence[tuple[Sequence[str], float]]:
        """What an MCS that avoids busy devices still has to choose from. If nothing, it takes `route`."""
        if self._all_as_logged or not order.options:
            return order.options
        if self._new[self._search(order)].any():
            return ()
        return [option for option in order.options if self._stands(option[0])]

    def is_close_call(self, order: Order) -> bool:
        """Whether slightly different move times would decide the other way about the new edges."""
        if not self._new.any():
            return False
        margin = CLOSE_CALL * float(self._seconds[self._search(order)].sum())
        return bool(
            self._new[self._search(order, -margin)].any() != self._new[self._search(order, margin)].any()
        )

    def _stands(self, path: Sequence[str]) -> bool:
        graph, cars = self._twin.reference.graph, getattr(path, "devices", ())
        return all(
            self._open[graph.edge_of(*edge, cars[leg] if cars else None)]
            for leg, edge in enumerate(pairwise(path))
        )

    def _search(self, order: Order, added_to_new: float = 0.0) -> list[int]:
        key = order.origin, order.destination, order.carrier_type, added_to_new
        if key not in self._quickest:
            seconds = (self._seconds + added_to_new * self._new).clip(0)
            weights = np.where(self._twin.barred(order.carrier_type) > 0, np.inf, seconds)
            self._quickest[key] = self._twin.route_map.shortest(weights, order.origin, order.destination)
        return self._quickest[key]


def services_along(plant: Plant, path: Sequence[str]) -> Iterator[tuple[float, Service]]:
    """Each move, and the seconds after which a carrier that never waits gets to it."""
    elapsed = 0.0
    for service in plant.services_on(path):
        yield elapsed, service
        elapsed += service.duration.mean
