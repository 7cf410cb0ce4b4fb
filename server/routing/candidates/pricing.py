"""The cost of the next edge, for a carrier that is part of the way along a route."""

from typing import NamedTuple

import numpy as np

from fabroute.server.routing.compiled import Flags, Floats, Ints, compiled, compiled_in_place, part
from fabroute.server.routing.cost import Prices, additive_terms, delay_to_others
from fabroute.server.routing.state.forecast import Outlook, Traveller, arrival_at


class Tariff(NamedTuple):
    """Everything that an edge's cost depends on, for one request."""

    prices: Prices
    outlook: Outlook
    traveller: Traveller
    # Each edge's time without the forecast wait. It is infinite if the edge must not be used.
    seconds: Floats
    into_full: Flags
    # An edge is unusable if a carrier would wait longer than this for its closure to end.
    longest_closure: float


@compiled_in_place
def price_edge(tariff: Tariff, edge: int, lead: float) -> tuple[float, float]:
    """Return the edge's cost for a carrier that reaches it in `lead` seconds, and the seconds spent on it."""
    plant = tariff.outlook.plant
    device, transfer = plant.devices[plant.edges[edge].device], plant.transfer[edge]
    arrival = arrival_at(tariff.outlook, tariff.traveller, edge, lead)
    wait = arrival.queue + (arrival.closure if arrival.closure <= tariff.longest_closure else np.inf)
    held_up, backlog = arrival.held_up / device.servers, arrival.share * arrival.queue
    delay = delay_to_others(tariff.prices, transfer, held_up, backlog, device.utilisation)
    time, others, full = additive_terms(
        tariff.prices, tariff.seconds[edge] + wait, delay, int(tariff.into_full[edge])
    )
    return time + others + full, arrival.queue + arrival.closure + device.delay + transfer


@compiled
def path_prices(tariff: Tariff, edges: Ints) -> Floats:
    """Return the cost of each edge of a path."""
    prices, lead = np.empty(len(edges)), tariff.traveller.starts_in
    for place, edge in enumerate(edges):
        prices[place], seconds = price_edge(tariff, edge, lead)
        lead += seconds
    return prices


@part
def least_costs(prices: Prices, seconds: Floats, into_full: Flags) -> Floats:
    """Return each edge's cost with no wait and no other carrier."""
    costs = np.empty(len(seconds))
    for edge in range(len(costs)):
        time, _, full = additive_terms(prices, seconds[edge], 0.0, int(into_full[edge]))
        costs[edge] = time + full
    return costs
