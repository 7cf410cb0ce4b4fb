"""Shortest paths through a plant, and the dispatcher that made-up plants are logged under."""

from collections.abc import Collection, Mapping, Sequence

import numpy as np

from fabroute.jobs.simulation.engine.demand import Order
from fabroute.jobs.simulation.engine.plant import Edge, Plant
from fabroute.jobs.simulation.engine.route_map import RouteMap
from fabroute.jobs.simulation.engine.run import Run
from fabroute.server.routing.request import Request


class ShortestPaths:
    def __init__(self, weights: Mapping[Edge, float], relays: Collection[str]) -> None:
        self._map, self._weights = RouteMap(weights, relays), np.array(list(weights.values()), np.float64)
        self._found: dict[Edge, tuple[str, ...]] = {}

    def between(self, origin: str, destination: str) -> tuple[str, ...]:
        """Empty where there is no path."""
        if (origin, destination) not in self._found:
            self._found[origin, destination] = self._map.nodes(
                self._map.shortest(self._weights, origin, destination)
            )
        return self._found[origin, destination]


class HabitualDispatcher:
    """Ignores queues. It usually takes the fastest path, and otherwise the fastest on a randomly distorted
    map.
    """

    def __init__(self, plant: Plant, seed: int = 0, stray_share: float = 0.45, maps: int = 8) -> None:
        self._random = np.random.default_rng([seed, 4])
        self._stray_share = stray_share
        self._maps = []
        for distortion in [0.0] + [0.6] * maps:
            draws = self._random.lognormal(0, distortion, len(plant.resources))
            bias = dict(zip(plant.resources, draws.tolist(), strict=True))
            weights = {edge: move.duration.mean * bias[move.resource] for edge, move in plant.moves.items()}
            self._maps.append(ShortestPaths(weights, plant.relays))

    def path(self, origin: str, destination: str) -> Sequence[str]:
        strays = self._random.random() < self._stray_share
        return self._maps[self._random.integers(1, len(self._maps)) if strays else 0].between(
            origin, destination
        )

    def route(self, request: Request, order: Order, run: Run) -> Sequence[str]:
        return request.current_route or self.path(order.origin, order.destination)
