"""Who else will be at an edge's far node when the carrier gets there.

On a rail no device has a queue. Vehicles are held up at nodes: by one that has stopped there to load or
unload, and where tracks merge. Those that do it are mostly on other edges than the one that shows the delay.
"""

import math

import numpy as np

from fabroute.server.routing.compiled import Floats, Ints, Matrix, compiled
from fabroute.server.routing.features.columns import Column

COLUMNS = (
    Column("node_stops_before", "carriers that end at the next node just before this one is there", "load"),
    Column("node_stops", "carriers that end at the next node about when this one is there", "load"),
    Column("node_passes", "carriers that pass the next node about when this one is there", "load"),
    Column("node_leavers", "carriers that have yet to get away from the next node", "load"),
)


@compiled
def fill_junctions(
    out: Matrix,
    at: int,
    edges: Ints,
    lead_column: int,
    others: Ints,
    bounds: Ints,
    since: Floats,
    edge_from: Ints,
    edge_to: Ints,
    transfer: Floats,
    nodes: int,
) -> None:
    """`others` and `bounds` give what each open command has left to drive, and `since` when it began that."""
    newest, earlier = np.full(nodes, -1), np.empty(len(edges), np.int64)
    for row in range(len(edges)):
        newest[edge_to[edges[row]]], earlier[row] = row, newest[edge_to[edges[row]]]
    for job in range(len(since)):
        clock = since[job]
        for place in range(bounds[job], bounds[job + 1]):
            edge = others[place]
            if edge < 0 or clock == np.inf:
                break
            clock = max(clock + transfer[edge], 0.0)
            row = newest[edge_from[edge]] if place == bounds[job] else -1
            while row >= 0:
                out[row, at + 3] += math.exp(-max(out[row, lead_column] - clock, 0.0) / transfer[edge])
                row = earlier[row]
            row = newest[edge_to[edge]]
            while row >= 0:
                # In units of the edge's own time, which is about as well as arrivals can be foreseen.
                own = transfer[edges[row]]
                later = (clock - out[row, lead_column] - own) / own
                if place + 1 < bounds[job + 1]:
                    out[row, at + 2] += math.exp(-(later**2))
                else:
                    out[row, at] += math.exp(-((later + 1) ** 2))
                    out[row, at + 1] += math.exp(-(later**2))
                row = earlier[row]
