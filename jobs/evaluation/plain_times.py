"""Predictions that need no model: the mean or median of the history, overall and for each edge."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fabroute.server.routing.compiled import Floats, Ints
from fabroute.server.routing.network.groups import edge_means, group_quantiles

# Each group's usual value, from the rows' groups, their values and the number of groups.
Statistic = Callable[[Ints, Floats, int], Floats]
# By baseline: the queue, the transfer and the total time of each edge.
PlainTimes = dict[str, list[Floats]]


def plain_times(edges: NDArray[Any], queue: Floats, transfer: Floats, size: int) -> PlainTimes:
    """An edge of -1 is one that the graph lacks.

    Each target gets its own statistic, as the median total is not the sum of two medians.
    """
    groups = (edges + 1).astype(np.min_scalar_type(size))
    targets = (queue, transfer, queue + transfer)

    def times(usual: Statistic, *, by_edge: bool) -> list[Floats]:
        if by_edge:
            return [usual(groups, past, size + 1)[1:] for past in targets]
        return [np.repeat(usual(np.zeros_like(groups), past, 1), size) for past in targets]

    return {
        "edge_mean": times(edge_means, by_edge=True),
        "edge_median": times(_edge_medians, by_edge=True),
        "history_mean": times(edge_means, by_edge=False),
        "history_median": times(_edge_medians, by_edge=False),
    }


def _edge_medians(edges: Ints, values: Floats, size: int) -> Floats:
    known = ~np.isnan(values)
    overall = float(np.median(values[known], overwrite_input=True)) if known.any() else 0.0
    return group_quantiles(edges[known], values[known], size, 0.5, overall)
