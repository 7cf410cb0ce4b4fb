"""Whether a site ends its alarms with a zero."""

from functools import cache
from itertools import pairwise

import numpy as np

from fabroute.server.routing.compiled import Ints
from fabroute.server.routing.network.graph import Graph
from fabroute.server.routing.network.history.columns import History
from fabroute.server.routing.network.tuning import LONGEST_OUTAGE_SECONDS
from fabroute.server.routing.records import SECOND


def clears_alarms(history: History, graph: Graph) -> bool:
    """Return True if at least two thirds of the alarms ended with a zero.

    An alarm counts as uncleared if its device later started a move, and no zero or repeat came within the
    longest outage. One uncleared alarm is added as a prior, so that a single zero is not enough.
    """
    hop_device = graph.edge_device[history.edges_in(graph)]

    @cache
    def starts_of(device: int) -> Ints:
        return np.sort(history.started_at[(hop_device == device)[history.hop]])

    cleared, uncleared = 0, 1
    for place, (times, values) in history.alarms.items():
        suspects = [suspect.device for suspect in graph.suspects(*place) if suspect.leaves]
        if not suspects:
            continue
        series = [*sorted(zip(times, values, strict=True)), (history.until, 1.0)]
        for (raised, value), (following, next_value) in pairwise(series):
            if value > 0 and next_value <= 0:
                cleared += 1
            elif value > 0 and following - raised > LONGEST_OUTAGE_SECONDS * SECOND:
                starts = filter(len, map(starts_of, suspects))
                uncleared += all(np.diff(own.searchsorted([raised, following])).item() for own in starts)
    return cleared >= 2 * uncleared
