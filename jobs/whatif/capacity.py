"""How much demand a plant holds before a queue grows without end."""

from collections import Counter, defaultdict
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy.optimize import linprog

from fabroute.jobs.simulation.engine.plant import Resource
from fabroute.jobs.whatif.runs import DeviceWork, Variant
from fabroute.jobs.whatif.scenario import keys_of
from fabroute.jobs.whatif.usual_routes import services_along
from fabroute.server.routing.records import SECOND

# The search for the best routes ends when its two bounds are this close, or after this many path searches.
_CLOSE_ENOUGH, _MOST_SEARCHES = 1.01, 60_000


class DemandLimit(NamedTuple):
    # As a multiple of the log's mean demand.
    load: float
    # The first device to be busy all the time.
    device: str


class Workload:
    """What the logged orders ask of each device, on their usual routes."""

    def __init__(self, variant: Variant) -> None:
        self._variant, self._plant = variant, variant.twin.plant
        self._moves: Counter[str] = Counter()
        self._seconds: defaultdict[str, float] = defaultdict(float)
        for route in variant.routes:
            for _, (device, duration) in services_along(self._plant, route):
                self._moves[device] += 1
                self._seconds[device] += duration.mean

    def utilisation(self, crowded: Mapping[str, DeviceWork] | None = None) -> dict[str, float]:
        """At the log's mean demand, if moves took as long as they do when the plant is full."""
        return {name: seconds * self._share(name, crowded) for name, seconds in self._seconds.items()}

    def limit(self, crowded: Mapping[str, DeviceWork] | None = None) -> DemandLimit:
        """`crowded` is from a run near the limit, and shows how much the queues there slow each device."""
        device, busiest = max(self.utilisation(crowded).items(), key=lambda item: item[1])
        return DemandLimit(1 / busiest, device)

    def limit_of_any_routes(self) -> DemandLimit:
        """An upper bound: no routing holds more. This is a maximum concurrent flow, by column generation.

        Each round prices the devices and sends every order by its cheapest path. A linear program then mixes
        the routings found so far, and its dual values are the next prices.
        """
        twin, orders = self._variant.twin, self._variant.traffic.orders
        graph = twin.reference.graph
        shares = np.array(
            [self._plant.move(key[:2], key[2]).duration.mean * self._share(key[2]) for key in keys_of(graph)]
        )
        pairs = Counter((order.origin, order.destination) for order in orders)
        usual = self.utilisation()
        routings = [np.array([usual.get(name, 0.0) for name in graph.devices])]
        bound, best_prices = 0.0, np.full(len(graph.devices), 1 / len(graph.devices))
        prices = best_prices
        for _ in range(max(5, _MOST_SEARCHES // len(pairs))):
            weights = np.where(graph.enabled, shares * (prices[graph.edge_device] + 1e-6), np.inf)
            flow = np.zeros(len(shares))
            for pair, count in pairs.items():
                flow[twin.route_map.shortest(weights, *pair)] += count
            routings.append(np.bincount(graph.edge_device, flow * shares, len(graph.devices)))
            if (priced := float(prices @ routings[-1])) > bound:
                bound, best_prices = priced, prices
            mixed = linprog(
                [*np.zeros(len(routings)), 1],
                np.column_stack([*routings, -np.ones(len(prices))]),
                np.zeros(len(prices)),
                [[*np.ones(len(routings)), 0]],
                [1],
            )
            if mixed.fun < _CLOSE_ENOUGH * bound:
                break
            # Prices that stay near the best so far swing less, and settle sooner.
            prices = (best_prices - mixed.ineqlin.marginals) / 2
        return DemandLimit(1 / bound, graph.devices[int(best_prices.argmax())])

    def _share(self, device: str, crowded: Mapping[str, DeviceWork] | None = None) -> float:
        """The share of the device's time in the log that one second of a move takes."""
        resource = self._plant.resources[device]
        stretch = (
            1 + self._plant.slowdown + resource.own_slowdown + resource.crowding * (resource.servers - 1)
        )
        if crowded and (work := crowded.get(device)) and work.moves >= 100:
            stretch = work.moving / work.moves / (self._seconds[device] / self._moves[device])
        return stretch * resource.taken_share(1) / (_units(resource) * self._variant.traffic.span / SECOND)


def _units(resource: Resource) -> float:
    """The number of its parallel units, reduced by the share of time for which it is broken down."""
    return resource.servers * float(np.exp(-resource.incidents_per_hour * resource.incident.mean / 3600))
