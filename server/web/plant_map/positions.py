"""Positions for a graph's vertices: the site's own where it gives them, and Kamada and Kawai's elsewhere."""

from collections.abc import Mapping, Sequence
from itertools import product

import networkx as nx
import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csgraph, csr_array, linalg
from scipy.spatial.distance import cdist

# Not those of `routing.compiled`, which would load numba into the page's process.
Points = NDArray[np.float64]
Numbers = NDArray[np.int64]

# The layout's cost is quadratic. Beyond this many vertices, only a sample is placed, and the rest are
# interpolated.
_LANDMARKS = 350
# Width over height of the whole drawing, about that of a screen's map.
_ASPECT = 1.9
# Between floors, as a share of a floor's height.
_GAP = 0.5


def lay_out(
    floors: Numbers, lengths: Mapping[tuple[int, int], float], given: Mapping[int, tuple[float, float]]
) -> Points:
    """A row of x and y for each vertex. Floors are stacked from 0 up, and one of -1 lies between floors."""
    pairs = np.array(list(lengths), np.int64).reshape(-1, 2)
    adjacency = csr_array((list(lengths.values()), tuple(pairs.T)), (len(floors),) * 2, np.float64)
    adjacency = csr_array(adjacency.maximum(adjacency.T))
    on_floor = [np.flatnonzero(floors == floor) for floor in range(floors.max() + 1)]
    points = np.zeros((len(floors), 2))
    surveyed = []
    for members in on_floor:
        known = {at: given[vertex] for at, vertex in enumerate(members.tolist()) if vertex in given}
        own = adjacency[members][:, members]
        surveyed.append(len(set(known.values())) > 1)
        if surveyed[-1]:
            points[members] = _anchored(own, known)
        else:
            points[members] = _filling(_automatic(own), _ASPECT * (len(on_floor) * (1 + _GAP) - _GAP))
    stacked = len(on_floor) > 1 and not (all(surveyed) and _apart(points, on_floor))
    if stacked:
        _stack(points, on_floor, surveyed, adjacency)
    for vertex in np.flatnonzero(floors < 0):
        ends = adjacency[[vertex]].indices
        points[vertex] = points[ends].mean(axis=0)
        if stacked:
            points[vertex, 1] = (floors[ends].min() + 0.5) * (1 + _GAP)
    return points


def _automatic(adjacency: csr_array) -> Points:
    count = adjacency.shape[0]
    if count < 3:
        return np.array([[0.0, 0.0], [1.0, 0.0]])[:count]
    landmarks, hops = _landmarks(adjacency)
    reachable = np.isfinite(hops)
    hops[~reachable] = hops[reachable].max() / 2 + 2
    # Classical scaling gives a start with no folds, and the jitter parts vertices that it cannot tell apart.
    centred = hops**2 - (hops**2).mean(axis=0)
    values, vectors = np.linalg.eigh(-(centred - centred.mean(axis=1)[:, None]) / 2)
    start = vectors[:, -2:] * np.sqrt(np.abs(values[-2:]))
    start += np.random.default_rng(0).normal(0, 0.1, start.shape)
    distances = {row: dict(enumerate(each)) for row, each in enumerate(hops.tolist())}
    placed = nx.kamada_kawai_layout(nx.empty_graph(len(landmarks)), distances, dict(enumerate(start)))
    points = np.zeros((count, 2))
    points[landmarks] = list(placed.values())
    if len(rest := np.setdiff1d(np.arange(count), landmarks)):
        # Each of the others at the mean of its neighbours. The small term holds parts with no landmark.
        laplacian = csr_array(csgraph.laplacian(adjacency))[rest][:, rest]
        laplacian.setdiag(laplacian.diagonal() + 1e-9)
        points[rest] = linalg.spsolve(laplacian.tocsc(), adjacency[rest][:, landmarks] @ points[landmarks])
    points -= points.mean(axis=0)
    return np.asarray(points @ np.linalg.svd(points, full_matrices=False)[2].T)


def _landmarks(adjacency: csr_array) -> tuple[list[int], Points]:
    """Choose landmarks, each the farthest from those before it. Also return the hops between them."""
    landmarks, rows, nearest = [], [], np.full(adjacency.shape[0], np.inf)
    for _ in range(min(_LANDMARKS, len(nearest))):
        landmarks.append(int(np.argmax(nearest)))
        rows.append(csgraph.dijkstra(adjacency, indices=landmarks[-1]))
        nearest = np.minimum(nearest, rows[-1])
    return landmarks, np.array(rows)[:, landmarks]


def _filling(points: Points, width: float) -> Points:
    """Stretched to that width and a height of one. What is flat stays flat."""
    spans = np.ptp(points, axis=0)
    spans = np.maximum(spans, max(0.05 * spans.max(), 1e-9))
    middle = (points.min(axis=0) + points.max(axis=0)) / 2
    return np.asarray((points - middle) / spans * (width, 1))


def _anchored(adjacency: csr_array, known: Mapping[int, tuple[float, float]]) -> Points:
    """The automatic layout, turned and then bent so that the known vertices land where they belong."""
    anchors, targets = list(known), np.array(list(known.values()))
    points = np.zeros((adjacency.shape[0], 2))
    if len(anchors) < len(points):
        free = _automatic(adjacency)
        free -= free[anchors].mean(axis=0)
        wanted = targets - targets.mean(axis=0)
        left, _, right = np.linalg.svd(free[anchors].T @ wanted)
        free = free @ left @ right * np.linalg.norm(wanted) / max(np.linalg.norm(free[anchors]), 1e-9)
        pull = (cdist(free, free[anchors]) / np.ptp(targets, axis=0).max() + 1e-6) ** -3
        points = free + pull @ (targets - free[anchors]) / pull.sum(axis=1)[:, None]
    points[anchors] = targets
    return points


def _apart(points: Points, on_floor: Sequence[Numbers]) -> bool:
    """Whether the locations lie side by side, as bays do, and not over each other."""
    boxes = [(points[members].min(axis=0), points[members].max(axis=0)) for members in on_floor]
    return not any(
        (np.minimum(high, other_high) - np.maximum(low, other_low) >= (high - low) / 2).all()
        for at, (low, high) in enumerate(boxes)
        for other_low, other_high in boxes[at + 1 :]
    )


def _stack(
    points: Points, on_floor: Sequence[Numbers], surveyed: Sequence[bool], adjacency: csr_array
) -> None:
    """Each floor above the last. One that was laid out here is mirrored to keep its lifts short."""
    measured = [members for members, known in zip(on_floor, surveyed, strict=True) if known]
    if measured:
        together = np.concatenate(measured)
        width, height = np.ptp(points[together], axis=0)
        middle = (points[together].min(axis=0) + points[together].max(axis=0)) / 2
        points[together] = (points[together] - middle) / max(height, width / 8)
    for floor, members in enumerate(on_floor):
        points[members, 1] += floor * (1 + _GAP)
    near = adjacency + adjacency @ adjacency
    # Up the building against the floors below, and then down it against all the others.
    turns = [(floor, range(floor)) for floor in range(len(on_floor))]
    turns += [(floor, range(len(on_floor))) for floor in reversed(range(len(on_floor)))]
    for floor, against in turns:
        others = [vertex for other in against if other != floor for vertex in on_floor[other]]
        if surveyed[floor] or not others:
            continue
        members, middle = on_floor[floor], (0, floor * (1 + _GAP))
        here, there = near[members][:, others].nonzero()
        choices = [(points[members] - middle) * mirror + middle for mirror in product((1, -1), repeat=2)]
        points[members] = min(choices, key=lambda each: ((each[here] - points[others][there]) ** 2).sum())
