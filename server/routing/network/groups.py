"""Means and quantiles of values that are numbered into groups, such as by edge or by device."""

import numpy as np

from fabroute.server.routing.compiled import Floats, Ints


def group_means(
    groups: Ints, values: Floats, size: int, prior: Floats | float, prior_rows: float = 0.0
) -> Floats:
    """Return each group's mean, shrunk toward `prior`. An empty group gets `prior`."""
    weight = np.bincount(groups, minlength=size) + prior_rows
    total = np.bincount(groups, values, size) + prior_rows * prior
    return np.where(weight > 0, total / np.maximum(weight, 1e-12), prior)


def group_quantiles(
    groups: Ints, values: Floats, size: int, level: float, empty: float, *, lower: bool = False
) -> Floats:
    """With `lower`, do not interpolate upward, so that a small group's largest value has no effect."""
    counts = np.bincount(groups, minlength=size)
    seen = counts > 0
    first = (np.cumsum(counts) - counts)[seen]
    # Small integers sort in linear time. With a sort for each group, this is ten times faster than lexsort.
    ordered = values[np.argsort(groups.astype(np.min_scalar_type(len(counts))), kind="stable")]
    for start, count in zip(first.tolist(), counts[seen].tolist(), strict=True):
        ordered[start : start + count].sort()
    rank = level * (counts[seen] - 1)
    low, high = ordered[first + np.floor(rank).astype(int)], ordered[first + np.ceil(rank).astype(int)]
    quantiles = np.full(size, empty)
    quantiles[seen] = low if lower else low + (high - low) * (rank % 1)
    return quantiles


def edge_means(edges: Ints, values: Floats, size: int) -> Floats:
    """Return each edge's mean, the baseline that a model must beat.

    NaN is skipped, and an edge with no value gets the overall mean.
    """
    known = ~np.isnan(values)
    return group_means(edges[known], values[known], size, mean_or_zero(values[known]))


def mean_or_zero(values: Floats) -> float:
    return float(values.mean()) if len(values) else 0.0
