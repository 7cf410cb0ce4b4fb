"""Finds paths that differ from each other. Each path found raises its devices' cost for the next search.

Plain k-shortest paths mostly reach the same cranes by other ports, or share most of a long rail. The search
steps from edge to edge rather than node to node, so that it can forbid passing through a tool, or a turn.
"""

import numpy as np

from fabroute.server.routing.compiled import Flags, Floats, Ints, compiled

_PENALTY = 0.3
_ROUNDS_PER_PATH = 3


@compiled
def _search(
    costs: Floats,
    groups: Ints,
    penalties: Floats,
    estimate: Floats,
    links: Ints,
    link_bounds: Ints,
    seeds: Ints,
    goals: Flags,
    reached: Floats,
    path: Ints,
) -> int:
    """A* from the seed edges to a goal edge. Returns the path's length, or 0 once every edge is settled.

    The path is written to `path`, last edge first. It raises the penalty of each group that it uses, once.
    """
    came = np.empty(len(costs), np.int64)
    keys, items = np.empty(len(links) + len(seeds) + 1), np.empty(len(links) + len(seeds) + 1, np.int64)
    settled = np.zeros(len(costs), np.bool_)
    for edge in range(len(costs)):
        reached[edge] = np.inf
    size, edge, so_far = 0, -1, 0.0
    while True:
        for following in seeds if edge < 0 else links[link_bounds[edge] : link_bounds[edge + 1]]:
            cost = so_far + (costs[following] + penalties[groups[following]])
            key = cost + estimate[following]
            if cost < reached[following] and key < np.inf and not settled[following]:
                reached[following], came[following] = cost, edge
                place = size
                size += 1
                while place and keys[(place - 1) // 2] > key:
                    keys[place], items[place] = keys[(place - 1) // 2], items[(place - 1) // 2]
                    place = (place - 1) // 2
                keys[place], items[place] = key, following
        edge = -1
        while edge < 0 or settled[edge]:
            if size == 0:
                return 0
            edge = items[0]
            size -= 1
            place = 0
            while 2 * place + 1 < size:
                child = 2 * place + 1
                child += child + 1 < size and keys[child + 1] < keys[child]
                if keys[child] >= keys[size]:
                    break
                keys[place], items[place] = keys[child], items[child]
                place = child
            keys[place], items[place] = keys[size], items[size]
        if goals[edge]:
            break
        settled[edge], so_far = True, reached[edge]
    length, raised = 0, np.zeros(len(costs), np.bool_)
    while edge >= 0:
        if not raised[groups[edge]]:
            raised[groups[edge]] = True
            penalties[groups[edge]] += _PENALTY * costs[edge]
        path[length], edge = edge, came[edge]
        length += 1
    return length


class DiverseSearch:
    def __init__(self, weights: Floats, edge_from: Ints, edge_to: Ints, devices: Ints, turns: Ints) -> None:
        """`turns` lists the pairs of edges that may follow one another."""
        self._weights, self._from, self._to, self._devices = weights, edge_from, edge_to, devices
        self._forward = _grouped(turns[:, 0], turns[:, 1], len(weights))
        self._backward = _grouped(turns[:, 1], turns[:, 0], len(weights))

    def paths(
        self, origin: int, destination: int, closed: Flags, count: int, detour: float
    ) -> list[list[int]]:
        """The shortest path first. Where few device sequences exist, other ports fill the list."""
        weights, size = self._weights, len(self._weights)
        goals = self._to == destination
        costs = np.where(closed | (self._to == origin) | (self._from == destination), np.inf, weights)
        reached, path, zeros = np.empty(size), np.empty(size, np.int64), np.zeros(size)
        ends, nowhere = np.flatnonzero(goals), np.zeros(size, bool)
        _search(costs, self._devices, zeros, zeros, *self._backward, ends, nowhere, reached, path)
        left = reached - weights
        seeds = np.flatnonzero(self._from == origin)
        found: list[list[int]] = []
        tried = set()
        limit = float(reached[seeds].min(initial=np.inf)) * detour * (1 + 1e-9)
        for groups in (self._devices, np.arange(size)):
            search = (costs, groups, np.zeros(size), left, *self._forward, seeds, goals, reached, path)
            for _ in range(_ROUNDS_PER_PATH * count):
                if len(found) == count or not (length := _search(*search)):
                    return found
                edges = path[length - 1 :: -1]
                if (key := edges.tobytes()) not in tried:
                    tried.add(key)
                    if weights[edges].sum() <= limit and len(set(self._to[edges].tolist())) == length:
                        found.append(edges.tolist())
        return found


def _grouped(keys: Ints, values: Ints, size: int) -> tuple[Ints, Ints]:
    order = np.lexsort((values, keys))
    return values[order], np.searchsorted(keys[order], np.arange(size + 1))
