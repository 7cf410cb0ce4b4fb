"""Path search: the shortest path on fixed costs, and the best few paths on forecast waits.

Starting an edge later never lets a carrier finish it sooner, so A* with time-dependent costs finds the
fastest route. Its heuristic is the lowest remaining cost with no waiting.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from fabroute.server.routing.candidates.pricing import Tariff, least_costs, price_edge
from fabroute.server.routing.candidates.tuning import PENALTY, REPEATS
from fabroute.server.routing.compiled import Flags, Floats, Ints, Records, compiled, inner, part, record
from fabroute.server.routing.cost import delay_to_others
from fabroute.server.routing.kernels.heap import drop_first, push

# A search label: the state's cost with and without penalties, its arrival time, and the edge and state that
# led to it.
_LABEL = record(penalised=float, cost=float, clock=float, edge=int, previous=int, settled=bool)


# An edge's price for a carrier that reaches it at `clock`, and the seconds spent on it. The searches for one
# request begin alike, so most prices are asked for several times.
_QUOTE = record(clock=float, price=float, seconds=float)


class Ends(NamedTuple):
    """Both arrays have one entry for each node."""

    # The cost of ending at the node. It is never negative, and is infinite if no route may end there.
    costs: Floats
    # The number of carriers that ending at the node would hold up.
    crowds: Ints


class _Lists(NamedTuple):
    """Adjacency lists. The list of key `k` is `members[bounds[k] : bounds[k + 1]]`."""

    members: Ints
    bounds: Ints


class _Maze(NamedTuple):
    """The search graph. A state is a node or, if turns are restricted, the edge that led to the node."""

    relay: Flags
    edge_to: Ints
    state_after: Ints
    onward: _Lists


class _Goal(NamedTuple):
    origin: int
    first_edges: Ints
    ends: Ends
    # Lower bounds on the cost of each edge, and on the remaining cost from each node.
    least: Floats
    left: Floats


class _Scratch(NamedTuple):
    labels: Records
    keys: Floats
    states: Ints
    device_penalty: Floats
    edge_penalty: Floats
    # `quotes` is not cleared, because that would cost more than a search. `quoted` flags its valid entries.
    quotes: Records
    quoted: Flags


class Network:
    """A route passes through relay nodes only. An infinite cost closes an edge."""

    def __init__(self, edge_from: Ints, edge_to: Ints, relay: Flags, turns: Ints | None = None) -> None:
        """If `turns` is given, `best_routes` lets one edge follow another only if the pair is listed."""
        self._from, self._to, self._relay = edge_from, edge_to, relay
        edges = np.arange(len(edge_from))
        self._entering = _grouped(edge_to, edges, len(relay))
        relayed = relay[edge_from]
        self._entering_from_relays = _grouped(edge_to[relayed], edges[relayed], len(relay))
        self._leaving = _grouped(edge_from, edges, len(relay))
        if turns is None:
            self._maze = _Maze(relay, edge_to, edge_to, self._leaving)
        else:
            self._maze = _Maze(relay, edge_to, edges, _grouped(turns[:, 0], turns[:, 1], len(edges)))

    def leaving(self, node: int) -> Ints:
        return self._leaving.members[self._leaving.bounds[node] : self._leaving.bounds[node + 1]]

    def shortest(self, weights: Floats, origin: int, *destinations: int) -> list[int]:
        """Return the edges of the path to the nearest destination, or an empty list if there is none."""
        ends = np.full(len(self._relay), np.inf)
        ends[list(destinations)] = 0.0
        _, onward = _costs_to_go(weights, ends, origin, self._from, self._relay, self._entering, True)
        path = []
        while (edge := onward.item(origin)) >= 0:
            path.append(edge)
            origin = self._to.item(edge)
        return path

    def best_routes(
        self, tariff: Tariff, origin: int, ends: Ends, count: int, detour: float
    ) -> list[list[int]]:
        """Return the cheapest route, then routes over other devices that cost at most `detour`
        times as much.
        """
        # The origin's own remaining cost is never needed, so only edges from relays matter.
        graph = self._maze, self._from, self._entering_from_relays, self.leaving(origin)
        edges, bounds = _search(*graph, tariff, origin, ends, count, detour)
        flat = edges.tolist()
        return [flat[first:end] for first, end in pairwise(bounds.tolist())]


def _grouped(keys: Ints, values: Ints, size: int) -> _Lists:
    order = np.lexsort((values, keys))
    return _Lists(values[order], np.searchsorted(keys[order], np.arange(size + 1)))


@compiled
def _search(
    maze: _Maze,
    edge_from: Ints,
    entering: _Lists,
    first_edges: Ints,
    tariff: Tariff,
    origin: int,
    ends: Ends,
    count: int,
    detour: float,
) -> tuple[Ints, Ints]:
    least = least_costs(tariff.prices, tariff.seconds, tariff.into_full)
    left, _ = _costs_to_go(least, ends.costs, origin, edge_from, maze.relay, entering, False)
    return _routes(maze, tariff, _Goal(origin, first_edges, ends, least, left), count, detour)


@part
def _costs_to_go(
    costs: Floats, ends: Floats, origin: int, edge_from: Ints, relay: Flags, entering: _Lists, stop: bool
) -> tuple[Floats, Ints]:
    """Run Dijkstra's search back from the ends. Return each node's lowest cost and its next edge."""
    members, bounds = entering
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
            edge = members[place]
            before = edge_from[edge]
            if (relay[before] or before == origin) and cost + costs[edge] < left[before]:
                left[before], onward[before] = cost + costs[edge], edge
                size = push(keys, nodes, size, left[before], before)
    return left, onward


@part
def _routes(maze: _Maze, tariff: Tariff, goal: _Goal, count: int, detour: float) -> tuple[Ints, Ints]:
    """Return the edges of all routes in one array, and the bounds of each route in it."""
    plant, states = tariff.outlook.plant, len(maze.onward.bounds) - 1
    room = len(maze.onward.members) + len(goal.first_edges) + states
    penalties = np.zeros(len(plant.devices)), np.zeros(len(plant.edges))
    scratch = _Scratch(
        np.empty(states, _LABEL),
        np.empty(room),
        np.empty(room, np.int64),
        *penalties,
        np.empty(len(plant.edges), _QUOTE),
        np.zeros(len(plant.edges), np.bool_),
    )
    labels, last_seen = scratch.labels, np.full(plant.nodes, -1)
    found, bounds, routes = np.empty((count + 1) * states, np.int64), np.zeros(count + 1, np.int64), 0
    limit, repeats, by_device = np.inf, 0, True

    for search in range((REPEATS + 1) * (count + 1)):
        best, cost = _cheapest(maze, tariff, goal, scratch, limit)
        if best < 0:
            break
        length, state, fresh = 0, best, cost <= limit
        while state >= 0:
            # Only a search over turns can come back to a node.
            node = plant.edges[labels[state].edge].to_node
            fresh &= last_seen[node] != search
            last_seen[node], length, state = search, length + 1, labels[state].previous
        start, state = bounds[routes], best
        for place in range(start + length - 1, start - 1, -1):
            found[place], state = labels[state].edge, labels[state].previous
        for other in range(routes):
            same = bounds[other + 1] - bounds[other] == length
            for place in range(length * same):
                same &= found[bounds[other] + place] == found[start + place]
            fresh &= not same
        repeats = 0 if fresh else repeats + 1
        if fresh:
            limit, routes = min(limit, cost * detour * (1 + 1e-9)), routes + 1
            bounds[routes] = start + length
        if repeats > REPEATS and by_device and routes == 1:
            # There is no route over other devices, so try other ports of the same devices.
            by_device, repeats = False, 0
        if routes == count or repeats > REPEATS:
            break
        for edge in found[start : start + length]:
            penalty = PENALTY * 2**repeats * plant.transfer[edge]
            if by_device:
                scratch.device_penalty[plant.edges[edge].device] += penalty
            else:
                scratch.edge_penalty[edge] += penalty
    return found[: bounds[routes]], bounds[: routes + 1]


@inner
def _cheapest(maze: _Maze, tariff: Tariff, goal: _Goal, scratch: _Scratch, limit: float) -> tuple[int, float]:
    """Run A* on the penalised costs.

    Return the last state (or -1), and the route's cost without penalties.
    """
    edges, transfer = tariff.outlook.plant.edges, tariff.outlook.plant.transfer
    labels, keys, states = scratch.labels, scratch.keys, scratch.states
    for label in labels:
        label.penalised, label.settled = np.inf, False
    size, state, best, best_penalised, best_cost = 0, -1, -1, np.inf, np.inf
    penalised, cost, clock = 0.0, 0.0, tariff.traveller.starts_in
    members, first, end = goal.first_edges, 0, len(goal.first_edges)
    while True:
        for place in range(first, end):
            edge = members[place]
            node = maze.edge_to[edge]
            # Most edges lead to a tool that is not the destination.
            if goal.left[node] == np.inf:
                continue
            label = labels[maze.state_after[edge]]
            so_far = penalised + scratch.device_penalty[edges[edge].device] + scratch.edge_penalty[edge]
            least, left = goal.least[edge], goal.left[node]
            if label.settled or node == goal.origin or so_far + least >= label.penalised:
                continue
            if not so_far + least + left < best_penalised or cost + least + left > limit:
                continue
            quote = scratch.quotes[edge]
            if not (scratch.quoted[edge] and quote.clock == clock):
                quote.price, quote.seconds = price_edge(tariff, edge, clock)
                scratch.quoted[edge], quote.clock = True, clock
            price, seconds = quote.price, quote.seconds
            if so_far + price < label.penalised:
                label.penalised, label.cost, label.clock = so_far + price, cost + price, clock + seconds
                label.edge, label.previous = edge, state
                size = push(keys, states, size, so_far + price + left, maze.state_after[edge])
        while size and labels[states[0]].settled:
            size = drop_first(keys, states, size)
        if not size or keys[0] >= best_penalised:
            return best, best_cost
        state = states[0]
        label = labels[state]
        node = edges[label.edge].to_node
        label.settled, penalised, cost, clock = True, label.penalised, label.cost, label.clock
        crowding = delay_to_others(
            tariff.prices, transfer[label.edge], float(goal.ends.crowds[node]), 0.0, 0.0
        )
        ending = goal.ends.costs[node] + tariff.prices.delay * crowding
        if penalised + ending < best_penalised:
            best, best_penalised, best_cost = state, penalised + ending, cost + ending
        members, first = maze.onward.members, maze.onward.bounds[state]
        end = maze.onward.bounds[state + 1] if maze.relay[node] else first
