"""Whether a site ends its alarms with a zero."""

from collections import defaultdict
from collections.abc import Iterable
from itertools import pairwise

import numpy as np

from fabroute.server.routing.network.graph import Graph
from fabroute.server.routing.network.moves import Moves
from fabroute.server.routing.network.tuning import LONGEST_OUTAGE_SECONDS
from fabroute.server.routing.records import CRANE_DOWN, SECOND, Event, known_from


def clears_alarms(readings: Iterable[Event], moves: Moves, graph: Graph, until: int) -> bool:
    """Return True if at least two thirds of the alarms ended with a zero.

    An alarm counts as uncleared if its device later started a move, and no zero or repeat came within the
    longest outage. One uncleared alarm is added as a prior, so that a single zero is not enough.
    """
    places: defaultdict[tuple[str, str | None], list[tuple[int, float]]] = defaultdict(list)
    for event in readings:
        if event.kind == CRANE_DOWN and known_from(event.observed_at, event.recorded_at) < until:
            places[event.node_id, event.to_node or None].append((event.observed_at, event.value))
    device = graph.edge_device[moves.edge]
    cleared, uncleared = 0, 1
    for place, series in places.items():
        suspects = [suspect.device for suspect in graph.suspects(*place) if suspect.leaves]
        if not suspects or not any(value > 0 for _, value in series):
            continue
        starts = [np.sort(moves.started_at[device == suspect]) for suspect in suspects]
        for (raised, value), (following, next_value) in pairwise([*sorted(series), (until, 1.0)]):
            if value > 0 and next_value <= 0:
                cleared += 1
            elif value > 0 and following - raised > LONGEST_OUTAGE_SECONDS * SECOND:
                worked = (np.diff(own.searchsorted([raised, following])).item() for own in starts if len(own))
                uncleared += all(worked)
    return cleared >= 2 * uncleared
