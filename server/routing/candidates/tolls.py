"""The price of holding other carriers up. Search and selection add it to a route's time, and no answer does.

A move delays the carriers that are due at its device by its own length. A wait shows that the device has
a backlog, which the move prolongs for every carrier that comes before it clears: the more so, the busier the
device. Tolls on the usual load alone were worse than none, as they push carriers off idle devices.
"""

import numpy as np

from fabroute.server.routing.compiled import Floats, Ints, compiled

# A second of waiting at a device that is always busy weighs as much as a second of moving ahead of this many.
_CARRIERS_A_BACKLOG_DELAYS = 8
# A device that the log shows as busier than this only has more servers than were counted.
_BUSIEST = 0.9


@compiled
def tolls(weight: float, due_per_server: float, utilisation: float) -> tuple[float, float]:
    """For each second of moving, and for each second of waiting."""
    return weight * due_per_server, weight * _CARRIERS_A_BACKLOG_DELAYS * min(max(utilisation, 0.0), _BUSIEST)


@compiled
def tolled_costs(
    weight: float, due: Ints, busy: Floats, servers: Ints, edge_device: Ints, transfer: Floats, fixed: Floats
) -> tuple[Floats, Floats]:
    """Each edge's cost before any wait, and each device's toll on waiting."""
    moving, waiting, costs = np.empty(len(servers)), np.empty(len(servers)), np.empty(len(transfer))
    for device in range(len(servers)):
        moving[device], waiting[device] = tolls(
            weight, due[device] / servers[device], busy[device] / servers[device]
        )
    for edge in range(len(costs)):
        costs[edge] = transfer[edge] * (1 + moving[edge_device[edge]]) + fixed[edge]
    return costs, waiting
