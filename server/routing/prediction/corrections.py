"""The empirical-Bayes correction of each stock key's queue-time bias."""

import numpy as np

from fabroute.server.routing.compiled import Floats, Ints
from fabroute.server.routing.network.graph import Graph
from fabroute.server.routing.network.groups import group_means


def fit_corrections(graph: Graph, edges: Ints, residuals: Floats, kappa: float) -> dict[str, float]:
    """n / (n + kappa) times each key's mean out-of-fold residual. NaN residuals are skipped."""
    keys = {key: index for index, key in enumerate(dict.fromkeys(graph.stock_keys))}
    key_of_edge = np.array([keys[key] for key in graph.stock_keys])
    known = ~np.isnan(residuals)
    shrunk = group_means(key_of_edge[edges[known]], residuals[known], len(keys), 0.0, kappa)
    return dict(zip(keys, shrunk.tolist(), strict=True))


def edge_corrections(graph: Graph, corrections: dict[str, float]) -> Floats:
    return np.array([corrections.get(key, 0.0) for key in graph.stock_keys])
