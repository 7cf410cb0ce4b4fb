"""Move times for the edges that a route master declares and the log never shows."""

from collections.abc import Sequence

import numpy as np

from fabroute.jobs.simulation.engine.durations import Duration
from fabroute.server.routing.compiled import Flags, Floats
from fabroute.server.routing.network.graph import Graph
from fabroute.server.routing.network.groups import group_means

# An edge's mean is known well enough after this many moves to say how far off a declaration tends to be.
_WELL_DRIVEN = 20


def with_undriven(durations: Sequence[Duration], graph: Graph) -> list[Duration]:
    """Such an edge takes its nominal time, times what its device's driven edges take over theirs.

    It is then put off by as much as one of the plant's well driven edges is, so no policy knows it exactly.
    """
    driven = graph.edge_count > 0
    if driven.all():
        return list(durations)
    logged, device = np.array([duration.mean for duration in durations]), graph.edge_device
    nominal = graph.nominal_seconds
    timed = np.isfinite(nominal) & (nominal > 0)

    def of_device(values: Floats, known: Flags, otherwise: float) -> Floats:
        rows = np.repeat(np.flatnonzero(known), graph.edge_count[known].clip(max=_WELL_DRIVEN))
        overall = float(values[rows].mean()) if len(rows) else otherwise
        return group_means(device[rows], values[rows], len(graph.devices), overall)[device]

    expected = np.where(
        timed, nominal * of_device(logged / nominal, driven & timed, 1.0), of_device(logged, driven, 1.0)
    )
    random, means = np.random.default_rng(0), expected.copy()
    for alike in (timed, ~timed):
        errors = (logged / expected)[alike & (graph.edge_count >= _WELL_DRIVEN)]
        if len(errors):
            means[alike] *= random.choice(errors, alike.sum())
    return [
        duration if seen else duration._replace(mean=mean)
        for duration, seen, mean in zip(durations, driven.tolist(), means.tolist(), strict=True)
    ]
