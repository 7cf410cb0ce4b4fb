"""Path search: the shortest on fixed costs, and the best few on the waits that a carrier would meet.

Waiting never lets a carrier arrive sooner, so A* on costs that depend on the time of arrival finds the
quickest route. Its estimate of what is left is the least cost with no waiting at all.
"""

from itertools import pairwise

import numpy as np

from fabroute.server.routing.compiled import Flags, Floats, Ints, compiled
from fabroute.server.routing.heap import drop_first, push
from fabroute.server.routing.state.in_flight.forecast import Conditions, Forecast, waits_on_arrival

# Each route found makes its devices dearer by this share of their transfer times, so that the next differs.
# Plain k-shortest paths mostly reach the same cranes by other ports, or share most of a long rail.
_PENALTY = 0.3
# The penalty doubles whenever a search finds nothing new, this many times in a row at most.
_REPEATS = 3


class Network:
    """A route passes through relay nodes only. An infinite cost closes an edge."""

    def __init__(self, edge_from: Ints, edge_to: Ints, relay: Flags, turns: Ints | None = None) -> None:
        """With `turns`, only those pairs of edges may follow one another in `best_routes`."""
        self._from, self._to, self._relay = edge_from, edge_to, relay
        edges = np.arange(len(edge_from))
        self._entering = _grouped(edge_to, edges, len(relay))
        self._leaving = _grouped(edge_from, edges, len(relay))
        # A search's states are nodes, or where turns matter, the edges that led to them.
        self._states = (
            (edge_to, *self._leaving)
            if turns is None
            else (edges, *_grouped(turns[:, 0], turns[:, 1], len(edges)))
        )

    def shortest(self, weights: Floats, origin: int, destination: int) -> list[int]:
        """Edge numbers. Empty where there is no path."""
        ends = np.full(len(self._relay), np.inf)
        ends[destination] = 0.0
        _, onward = _costs_to_go(weights, ends, origin, self._from, self._relay, *self._entering, True)
        path = []
        while origin != destination and (edge := onward.item(origin)) >= 0:
            path.append(edge)
            origin = self._to.item(edge)
        return path

    def best_routes(
        self,
        costs: Floats,
        wait_tolls: Floats,
        ends: Floats,
        origin: int,
        plant: Conditions,
        forecast: Forecast,
        priority: int,
        longest_closure: float,
        count: int,
        detour: float,
    ) -> list[list[int]]:
        """The cheapest route, then others by other devices that cost at most `detour` times as much.

        `costs` leave out the forecast waits, which each device's toll makes dearer.
        `ends` has each node's cost of ending there, which is not negative.
        """
        left, _ = _costs_to_go(costs, ends, origin, self._from, self._relay, *self._entering, False)
        leaving, bounds = self._leaving
        edges, route_bounds = _routes(
            costs, wait_tolls, ends, left, leaving[bounds[origin] : bounds[origin + 1]], *self._states,
            self._from, self._to, self._relay, plant, *forecast, priority, longest_closure, count, detour,
        )  # fmt: skip
        flat = edges.tolist()
        return [flat[first:end] for first, end in pairwise(route_bounds.tolist())]


def _grouped(keys: Ints, values: Ints, size: int) -> tuple[Ints, Ints]:
    order = np.lexsort((values, keys))
    return values[order], np.searchsorted(keys[order], np.arange(size + 1))


@compiled
def _costs_to_go(
    costs: Floats,
    ends: Floats,
    origin: int,
    edge_from: Ints,
    relay: Flags,
    entering: Ints,
    bounds: Ints,
    stop: bool,
) -> tuple[Floats, Ints]:
    """Dijkstra's search, back from the ends. For each node: its least cost, and its next edge."""
    left, onward = ends.copy(), np.full(len(ends), -1)
    keys, nodes, size = np.empty(len(costs) + len(ends)), np.empty(len(costs) + len(ends), np.int64), 0
    for node in range(len(ends)):
        if ends[node] < np.inf:
            size = push(keys, nodes, size, ends[node], node)
    while size and not (stop and nodes[0] == origin):
        cost, node = keys[0], nodes[0]
        size = drop_first(keys, nodes, size)
        if cost > left[node] or node == origin:
            continue
        for place in range(bounds[node], bounds[node + 1]):
            edge = entering[place]
            before = edge_from[edge]
            if (relay[before] or before == origin) and cost + costs[edge] < left[before]:
                left[before], onward[before] = cost + costs[edge], edge
                size = push(keys, nodes, size, left[before], before)
    return left, onward


@compiled
def _routes(
    costs: Floats,
    wait_tolls: Floats,
    ends: Floats,
    left: Floats,
    seeds: Ints,
    state_after: Ints,
    links: Ints,
    link_bounds: Ints,
    edge_from: Ints,
    edge_to: Ints,
    relay: Flags,
    plant: Conditions,
    visits: Floats,
    visit_bounds: Ints,
    visit_ends: Ints,
    priority: int,
    longest_closure: float,
    count: int,
    detour: float,
) -> tuple[Ints, Ints]:
    """The routes' edges, and their bounds."""
    edge_device, transfer, delay, out_chance = (
        plant.edge_device,
        plant.transfer,
        plant.delay,
        plant.out_chance,
    )
    closure_bounds, states = plant.closure_bounds, len(link_bounds) - 1
    # For each state: its cost with penalties and without, when it is reached, and by which edge from where.
    reached, plain, clock = np.empty(states), np.empty(states), np.empty(states)
    came_by, came_from, settled = (
        np.empty(states, np.int64),
        np.empty(states, np.int64),
        np.empty(states, np.bool_),
    )
    room = len(links) + len(seeds) + states
    keys, items = np.empty(room), np.empty(room, np.int64)
    device_penalty, edge_penalty = np.zeros(len(delay)), np.zeros(len(costs))
    found, bounds, routes = np.empty((count + 1) * states, np.int64), np.zeros(count + 1, np.int64), 0
    last_seen = np.full(len(ends), -1)
    limit, repeats, by_device = np.inf, 0, True

    for search in range((_REPEATS + 1) * (count + 1)):
        reached[:], settled[:] = np.inf, False
        size, state, best, best_cost = 0, -1, -1, np.inf
        so_far = plainly = now = 0.0
        while True:
            if state < 0 or relay[edge_to[came_by[state]]]:
                for edge in seeds if state < 0 else links[link_bounds[state] : link_bounds[state + 1]]:
                    node, after, device = edge_to[edge], state_after[edge], edge_device[edge]
                    cost = so_far + costs[edge] + device_penalty[device] + edge_penalty[edge]
                    if cost >= reached[after] or settled[after] or not cost + left[node] < best_cost:
                        continue
                    if node == edge_from[seeds[0]] or plainly + costs[edge] + left[node] > limit:
                        continue
                    wait, price, first, end = 0.0, 0.0, visit_bounds[device], visit_ends[device]
                    if (
                        first < end
                        or out_chance[device] > 0
                        or closure_bounds[edge] < closure_bounds[edge + 1]
                    ):
                        closure, queue = waits_on_arrival(plant, visits, first, end, edge, now, priority)
                        wait = queue + (closure if closure <= longest_closure else np.inf)
                        price = wait + queue * wait_tolls[device]
                    if cost + price < reached[after]:
                        reached[after], plain[after] = cost + price, plainly + costs[edge] + price
                        clock[after] = now + wait + delay[device] + transfer[edge]
                        came_by[after], came_from[after] = edge, state
                        size = push(keys, items, size, cost + price + left[node], after)
            while size and settled[items[0]]:
                size = drop_first(keys, items, size)
            if not size or keys[0] >= best_cost:
                break
            state = items[0]
            settled[state], so_far, plainly, now = True, reached[state], plain[state], clock[state]
            if so_far + ends[edge_to[came_by[state]]] < best_cost:
                best, best_cost = state, so_far + ends[edge_to[came_by[state]]]
        if best < 0:
            break

        length, state, fresh = 0, best, plain[best] + ends[edge_to[came_by[best]]] <= limit
        while state >= 0:
            # Only a search over turns can come back to a node.
            fresh &= last_seen[edge_to[came_by[state]]] != search
            last_seen[edge_to[came_by[state]]], length, state = search, length + 1, came_from[state]
        start, state = bounds[routes], best
        for place in range(start + length - 1, start - 1, -1):
            found[place], state = came_by[state], came_from[state]
        for other in range(routes):
            same = bounds[other + 1] - bounds[other] == length
            for place in range(length * same):
                same &= found[bounds[other] + place] == found[start + place]
            fresh &= not same
        repeats = 0 if fresh else repeats + 1
        if fresh:
            limit = min(limit, (plain[best] + ends[edge_to[came_by[best]]]) * detour * (1 + 1e-9))
            routes += 1
            bounds[routes] = start + length
        if repeats > _REPEATS and by_device and routes == 1:
            # No other devices will do, so other ports may.
            by_device, repeats = False, 0
        if routes == count or repeats > _REPEATS:
            break
        for place in range(start, start + length):
            penalty = _PENALTY * 2**repeats * transfer[found[place]]
            if by_device:
                device_penalty[edge_device[found[place]]] += penalty
            else:
                edge_penalty[found[place]] += penalty
    return found[: bounds[routes]], bounds[: routes + 1]
