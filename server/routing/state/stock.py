"""Which nodes have no room for one more carrier."""

import numpy as np

from fabroute.server.routing.compiled import Flags, Floats, Ints, compiled
from fabroute.server.routing.network.reference import WINDOWS
from fabroute.server.routing.state.in_flight.rows import COUNTS_FROM, FINISH_EDGE, FINISHED_AT
from fabroute.server.routing.state.row_store import LONG_AGO


@compiled
def full_nodes(
    capacity: Floats,
    stored: Floats,
    stored_at: Ints,
    bound_for: Ints,
    finishes: Ints,
    edge_from: Ints,
    edge_to: Ints,
    moment: int,
) -> Flags:
    """A reading is always a little old, so the moves in and out since then are added to it."""
    held = stored.copy()
    for row in range(len(finishes)):
        edge, finished_at = finishes[row, FINISH_EDGE], finishes[row, FINISHED_AT]
        if finishes[row, COUNTS_FROM] <= moment and moment - finished_at <= WINDOWS[0] and edge >= 0:
            held[edge_to[edge]] += LONG_AGO < stored_at[edge_to[edge]] < finished_at
            held[edge_from[edge]] -= LONG_AGO < stored_at[edge_from[edge]] < finished_at
    full = np.empty(len(held), np.bool_)
    for node in range(len(held)):
        full[node] = max(held[node], 0.0) + bound_for[node] >= capacity[node]
    return full
