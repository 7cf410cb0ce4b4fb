"""Where each place, device and route lies on the map. `static/plant_map.js` draws it."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.spatial import KDTree
from threadpoolctl import threadpool_limits

from fabroute.server.routing.records import Node
from fabroute.server.web.plant_map.places import Link, Place, place_numbers, places_of
from fabroute.server.web.plant_map.positions import Numbers, Points, lay_out

Point = tuple[float, float]
_Pair = tuple[int, int]

# More locations than this are bays, not floors, and share one drawing.
_MOST_FLOORS = 6
# The map's longer side.
_SIZE = 1000.0
_MOST_ROOM = 34.0
_MOST_SPREAD = 400
# A move through a hub takes two spokes, so each is shorter than a direct line.
_SPOKE = 0.65
_NODES_NAMED = 6


class PlantMap:
    """A device that joins many places directly, such as a lift, is a point with a spoke to each.

    Any other lies on the lines that it drives, or at the place that it works within.
    """

    def __init__(self, nodes: Iterable[Node], links: Sequence[Link]) -> None:
        """Where several devices serve a pair of nodes, the usual one comes first. There must be a link."""
        self._places = places_of(nodes, links)
        self._place_of = place_numbers(self._places)
        self._usual = {(link.from_node, link.to_node): link.device for link in reversed(links)}
        self._pairs: defaultdict[str, set[_Pair]] = defaultdict(set)
        for link in sorted(links, key=lambda link: link.device):
            low, high = sorted((self._place_of[link.from_node], self._place_of[link.to_node]))
            self._pairs[link.device].add((low, high))
        self._between = {
            name: sorted(p for p in pairs if p[0] != p[1]) for name, pairs in self._pairs.items()
        }
        self._floor_names, self._floors = _floors(self._places)
        self._hubs = [name for name, pairs in self._between.items() if _is_hub(pairs, self._floors)]
        # The devices that a route bends to pass through.
        self._passed = {*self._hubs, *(name for name, pairs in self._between.items() if len(pairs) == 1)}
        # The matrices are small, and a server's calls need the other cores.
        with threadpool_limits(1, "blas"):
            self._points, self._devices = self._positions()

    def node_at(self, node: str) -> Point | None:
        return _rounded(self._points[self._place_of[node]]) if node in self._place_of else None

    def device_at(self, device: str) -> Point | None:
        return self._devices.get(device)

    def edge_at(self, from_node: str, to_node: str, device: str | None) -> Point | None:
        """Halfway along its first stretch, where it hides neither an end nor the device."""
        if from_node not in self._place_of or to_node not in self._place_of:
            return None
        return _rounded(np.mean(self.trace((from_node, to_node), [device])[:2], axis=0))

    def devices_along(self, path: Sequence[str], named: Sequence[str | None] | None = None) -> list[str]:
        """Each edge's device: as named, or else its usual one."""
        names = named if named and len(named) == len(path) - 1 else [None] * len(path)
        return [name or self._usual.get(edge, "") for edge, name in zip(pairwise(path), names, strict=False)]

    def trace(self, path: Sequence[str], devices: Sequence[str | None] | None = None) -> list[Point]:
        """The corners of a route. Nodes that the map lacks are passed over."""
        corners = [self.node_at(node) for node in path[:1]]
        for (here, there), device in zip(pairwise(path), self.devices_along(path, devices), strict=True):
            if device in self._passed and self._place_of.get(here) != self._place_of.get(there):
                corners.append(self._devices[device])
            corners.append(self.node_at(there))
        known = [corner for corner in corners if corner]
        return [corner for corner, last in zip(known, [None, *known], strict=False) if corner != last]

    def as_json(self) -> dict[str, Any]:
        points = [_rounded(point) for point in self._points]
        hubs = set(self._hubs)
        lines: set[tuple[Point, Point]] = set()
        for name, pairs in self._between.items():
            if name in self._passed:
                lines.update((self._devices[name], points[end]) for pair in pairs for end in pair)
            else:
                lines.update((points[low], points[high]) for low, high in pairs)
        floors = [
            {"name": name, "low": _rounded(own.min(axis=0)), "high": _rounded(own.max(axis=0))}
            for number, name in enumerate(self._floor_names)
            for own in [self._points[self._floors == number]]
        ]
        return {
            "places": [
                {"name": place.name, "at": at, "about": _about(place)}
                for place, at in zip(self._places, points, strict=True)
            ],
            "devices": [
                {"name": name, "at": at, "minor": name not in hubs and bool(self._between[name])}
                for name, at in self._devices.items()
            ],
            "lines": sorted(lines),
            "floors": floors,
            "to_scale": any(place.given for place in self._places),
        }

    def _positions(self) -> tuple[Points, dict[str, Point]]:
        count, floors = len(self._places), self._floors.tolist()
        hubs = {name: count + number for number, name in enumerate(self._hubs)}
        given = {number: at for number, place in enumerate(self._places) if (at := place.given)}
        surveyed = np.array(list(given), np.int64)
        lengths: dict[_Pair, float] = {}
        for name, between in self._between.items():
            if name in hubs:
                ends = sorted({end for pair in between for end in pair})
                lengths |= {(hubs[name], end): _SPOKE for end in ends}
                floors.append(floors[ends[0]] if len({floors[end] for end in ends}) == 1 else -1)
                if all(end in given for end in ends):
                    given[hubs[name]] = _rounded(np.mean([given[end] for end in ends], axis=0), 12)
            else:
                lengths |= dict.fromkeys(between, 1.0)
        points = lay_out(np.array(floors), lengths, given)
        points = (points - points.min(axis=0)) * _SIZE / (np.ptp(points, axis=0).max() or 1)

        room = min(_MOST_ROOM, 0.3 * _SIZE / np.sqrt(len(points) + len(self._pairs)))
        spots = {name: self._spot(name, points, hubs) for name in self._pairs}
        # A place's own crane is drawn on the place. A second one needs a spot of its own.
        housed: dict[int, str] = {}
        for name, own in self._pairs.items():
            if not self._between[name]:
                housed.setdefault(min(own)[0], name)
        loose = [name for name in spots if name not in housed.values()]
        everything = np.array([*points[:count], *(spots[name] for name in loose)])
        everything = _spread(everything, surveyed, room)
        spots = dict(zip(loose, everything[count:], strict=True))
        spots |= {name: everything[place] for place, name in housed.items()}
        return everything[:count], {name: _rounded(spots[name]) for name in self._pairs}

    def _spot(self, device: str, points: Points, hubs: dict[str, int]) -> Points:
        if device in hubs:
            return np.asarray(points[hubs[device]])
        middles = points[np.array(self._between[device] or sorted(self._pairs[device]))].mean(axis=1)
        return np.asarray(middles[np.argmin(((middles - middles.mean(axis=0)) ** 2).sum(axis=1))])


def _is_hub(pairs: Sequence[_Pair], floors: Numbers) -> bool:
    """Whether it is a lift, or goes from some place straight to many of its others, as no track does."""
    if len(pairs) == 1:
        return bool(floors[pairs[0][0]] != floors[pairs[0][1]])
    neighbours = Counter(end for pair in pairs for end in pair)
    most = max(neighbours.values(), default=0)
    return len(neighbours) >= 3 and (most == len(neighbours) - 1 or most >= max(4, len(neighbours) / 3))


def _floors(places: Sequence[Place]) -> tuple[list[str], Numbers]:
    """The floors' names from the bottom up, if the locations can be floors, and each place's floor."""
    locations = [place.location or "" for place in places]
    names = sorted(set(locations), key=lambda name: (len(name), name))
    if not 1 < len(names) <= _MOST_FLOORS:
        return [], np.zeros(len(places), np.int64)
    return names, np.array([names.index(location) for location in locations])


def _spread(points: Points, fixed: Numbers, room: float) -> Points:
    """Push apart the points that are closer than `room`."""
    # With very many points, spreading them would only blur the track that they lie along.
    if len(points) > _MOST_SPREAD:
        return points
    free = np.ones((len(points), 1))
    free[fixed] = 0
    points = points + free * np.random.default_rng(0).normal(0, room / 100, points.shape)
    for _ in range(40):
        first, second = KDTree(points).query_pairs(0.95 * room, output_type="ndarray").T
        if not len(first):
            break
        apart = points[first] - points[second]
        distance = np.linalg.norm(apart, axis=1, keepdims=True) + 1e-9
        push, moves = apart / distance * (room - distance) / 3, np.zeros(points.shape)
        np.add.at(moves, first, push)
        np.add.at(moves, second, -push)
        points += free * moves
    return points


def _about(place: Place) -> str:
    """The nodes that it stands for, where its name does not say."""
    names = [node.node_id for node in (*place.nodes, *place.folded)]
    if names == [place.name]:
        return ""
    more = f" and {len(names) - _NODES_NAMED} more" if len(names) > _NODES_NAMED else ""
    return ", ".join(names[:_NODES_NAMED]) + more


def _rounded(point: Points, digits: int = 2) -> Point:
    return round(float(point[0]), digits), round(float(point[1]), digits)
