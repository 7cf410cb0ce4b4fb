"""Move times for the edges that a route master declares and the log never shows."""

from collections.abc import Sequence

import numpy as np

from fabroute.jobs.simulation.engine.durations import Duration
from fabroute.server.routing.compiled import Flags, Floats
from fabroute.server.routing.network.graph import Graph
from fabroute.server.routing.network.groups import group_means

# An edge's mean is known well enough after this many moves to say how far off a declaration tends to be.
_WELL_DRIVEN = 20


def expected_seconds(durations: Sequence[Duration], graph: Graph) -> Floats:
    """Each edge's nominal time, scaled by the ratio of real to nominal time on its device's driven edges.

    An edge with no nominal time gets its device's mean. Only the driven edges' `durations` are read.
    """
    logged, device = np.array([duration.mean for duration in durations]), graph.edge_device
    driven, nominal = graph.edge_count > 0, graph.nominal_seconds
    timed = np.isfinite(nominal)

    def of_device(values: Floats, known: Flags) -> Floats:
        rows = np.repeat(np.flatnonzero(known), graph.edge_count[known].clip(max=_WELL_DRIVEN))
        overall = float(values[rows].mean()) if len(rows) else 1.0
        return group_means(device[rows], values[rows], len(graph.devices), overall)[device]

    return np.where(timed, nominal * of_device(logged / nominal, driven & timed), of_device(logged, driven))


def with_undriven(durations: Sequence[Duration], graph: Graph) -> list[Duration]:
    """An undriven edge takes its expected time, times an error drawn from those of the well driven edges.

    The error keeps a policy from knowing the edge's time exactly, as none would in a real plant.
    """
    driven, timed = graph.edge_count > 0, np.isfinite(graph.nominal_seconds)
    if driven.all():
        return list(durations)
    logged, expected = np.array([duration.mean for duration in durations]), expected_seconds(durations, graph)
    random, means = np.random.default_rng(0), expected.copy()
    for alike in (timed, ~timed):
        errors = (logged / expected)[alike & (graph.edge_count >= _WELL_DRIVEN)]
        if len(errors):
            means[alike] *= random.choice(errors, alike.sum())
    return [
        duration if seen else duration._replace(mean=mean)
        for duration, seen, mean in zip(durations, driven.tolist(), means.tolist(), strict=True)
    ]
