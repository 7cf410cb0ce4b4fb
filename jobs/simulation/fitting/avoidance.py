"""Finds out whether the site's MCS steers round busy devices, and fits how it does so.

The model is a multinomial logit over the routes that the log shows between the same places. A route's appeal
is a constant of its own, less its move time, less the work that its devices already have.
"""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from fabroute.jobs.simulation.engine.demand import LoggedDemand, Order
from fabroute.jobs.simulation.engine.plant import Plant
from fabroute.jobs.simulation.engine.route_map import Route
from fabroute.jobs.simulation.fitting.twin import Avoidance, Twin
from fabroute.server.routing.compiled import Flags, Floats, Ints
from fabroute.server.routing.network.trips import Trip

_MOST_OPTIONS = 8
# The prior's standard deviation for a route's constant, in log odds.
_CONSTANT_SPREAD = 2.0
# The queues must add this much to the log-likelihood. That is five standard errors for one weight.
_CLEAR_GAIN = 12.5


class _Option(NamedTuple):
    route: Route
    # Tools that share a device also share their routes, and so the number of each route's constant.
    constant: int


class _Choices(NamedTuple):
    """A row for each option of each order that has several. An order's rows are together."""

    order: Ints
    constant: Ints
    chosen: Flags
    # Move time, and the two kinds of work in `Avoidance`.
    costs: Floats


def with_avoidance(twin: Twin, trips: Sequence[Trip]) -> Twin:
    """The same twin, unless the logged routes clearly depend on the queues."""
    assert isinstance(twin.plant.demand, LoggedDemand)
    orders = list(twin.plant.demand.logged)
    options = _options(twin.plant, orders)
    if not options:
        return twin
    choices = _choices(twin, trips, orders, options)
    _, _, blind = _fit(choices._replace(costs=choices.costs[:, :1]))
    weights, appeal, likelihood = _fit(choices)
    if likelihood - blind < _CLEAR_GAIN:
        return twin
    leanings = iter((_as_chosen(appeal, choices) + choices.costs[:, 1:] @ weights[1:]).tolist())
    for number, own in options.items():
        orders[number] = orders[number]._replace(options=[(each.route, next(leanings)) for each in own])
    plant = replace(twin.plant, demand=replace(twin.plant.demand, logged=orders))
    return replace(twin, plant=plant, avoidance=Avoidance(*weights[1:].tolist()))


def _options(plant: Plant, orders: Sequence[Order]) -> dict[int, list[_Option]]:
    """By the order's number, where it has several. Its logged route comes first."""
    devices_at = defaultdict(set)
    for edge, move in plant.moves.items():
        for end, node in enumerate(edge):
            devices_at[node, end].add(move.resource)
    places = {key: key if key[0] in plant.relays else frozenset(own) for key, own in devices_at.items()}
    groups = defaultdict(list)
    for number, order in enumerate(orders):
        groups[places[order.origin, 0], places[order.destination, 1], order.carrier_type].append(number)
    found, constants = {}, 0
    for numbers in groups.values():
        ways = [_way(plant, orders[number].logged_path) for number in numbers]
        common = [way for way, _ in Counter(ways).most_common(_MOST_OPTIONS)]
        between: dict[tuple[str, str], dict[int, _Option]] = {}
        for number, way in zip(numbers, ways, strict=True):
            ends = orders[number].origin, orders[number].destination
            if ends not in between:
                routes = (Route.by((ends[0], *nodes, ends[1]), devices) for nodes, devices in common)
                between[ends] = {
                    rank: _Option(route, constants + rank)
                    for rank, route in enumerate(routes)
                    if all(edge in plant.moves for edge in pairwise(route))
                }
            if way in common and len(own := between[ends]) > 1:
                logged = own[common.index(way)]
                found[number] = [logged, *(each for each in own.values() if each is not logged)]
        constants += len(common)
    return found


def _way(plant: Plant, path: Sequence[str]) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """A route's inner nodes, and its devices."""
    return tuple(path[1:-1]), tuple(service.resource for service in plant.services_on(path))


def _choices(
    twin: Twin, trips: Sequence[Trip], orders: Sequence[Order], options: dict[int, list[_Option]]
) -> _Choices:
    graph, plant = twin.reference.graph, twin.plant
    # For each move of a device: when its order came, when the carrier came, and when it was done.
    times: defaultdict[str, list[tuple[int, int, int]]] = defaultdict(list)
    for trip in trips:
        came = trip.decided_at
        for move in trip.moves:
            car = graph.device_aliases.get(move.row.device or "", move.row.device)
            times[plant.move(move.edge, car).resource].append((trip.decided_at, came, move.row.completed_at))
            came = move.row.completed_at
    rows = [(number, each) for number, own in options.items() for each in own]
    legs = defaultdict(list)
    for row, (_, option) in enumerate(rows):
        for device, duration in plant.services_on(option.route):
            legs[device].append((row, duration.mean))
    now, costs = np.array([orders[number].at for number, _ in rows]), np.zeros((len(rows), 3))
    for name, own in legs.items():
        at, seconds = map(np.array, zip(*own, strict=True))
        ordered, there, done = (
            np.searchsorted(np.sort(column), now[at]) for column in np.array(times[name]).reshape(-1, 3).T
        )
        per_unit = np.array([ordered - done, there - done]).clip(0) / plant.resources[name].servers
        np.add.at(costs, at, np.column_stack([seconds, *(seconds * per_unit)]))
    order = np.repeat(np.arange(len(options)), [len(own) for own in options.values()])
    return _Choices(
        order, np.array([each.constant for _, each in rows]), np.diff(order, prepend=-1) > 0, costs
    )


def _fit(choices: _Choices) -> tuple[Floats, Floats, float]:
    """Each cost's weight, each row's appeal among its order's, and the penalised log-likelihood."""
    order, constant, chosen, costs = choices
    costs = costs - costs[chosen][order]
    count = costs.shape[1]
    # Every parameter is scaled to about the same curvature, which the search needs to be quick.
    scales = 1 / np.sqrt(1 + np.concatenate([(costs**2).sum(axis=0), np.bincount(constant)]))

    def appeal_of(values: Floats) -> Floats:
        return np.asarray(values[count:][constant] - costs @ values[:count])

    def loss(scaled: Floats) -> tuple[float, Floats]:
        values = scaled * scales
        appeal, pull = appeal_of(values), values[count:] / _CONSTANT_SPREAD**2
        log_chances = appeal - np.logaddexp.reduceat(appeal, np.flatnonzero(chosen))[order]
        excess = np.exp(log_chances) - chosen
        slope = np.concatenate([-excess @ costs, np.bincount(constant, excess) + pull])
        return float(pull @ values[count:] / 2 - log_chances[chosen].sum()), slope * scales

    # Work never makes a route more appealing.
    bounds = [(None, None), *[(0, None)] * (count - 1), *[(None, None)] * (len(scales) - count)]
    best = minimize(loss, np.zeros(len(scales)), jac=True, bounds=bounds, options={"maxiter": 300})
    values = best.x * scales
    return values[:count], appeal_of(values), -float(best.fun)


def _as_chosen(appeal: Floats, choices: _Choices) -> Floats:
    """Add the logit's Gumbel noise, drawn so that the logged route wins.

    An order then leaves its logged route only where the queues differ from the log's.
    """
    random, order = np.random.default_rng(0), choices.order
    totals = np.logaddexp.reduceat(appeal, np.flatnonzero(choices.chosen))
    best = random.gumbel(totals)[order]
    return np.where(choices.chosen, best, -np.logaddexp(-best, -random.gumbel(appeal)))
