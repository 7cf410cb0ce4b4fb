"""The price of holding other carriers up. Search and selection add it to a route's time, and no answer does.

A move delays the carriers that are due at its device by its own length. A wait shows that the device has
a backlog, which the move prolongs for every carrier that comes before it clears: the more so, the busier the
device. Tolls on the usual load alone were worse than none, as they push carriers off idle devices.
"""

from fabroute.server.routing.compiled import Floats

# A second of waiting at a device that is always busy weighs as much as a second of moving ahead of this many.
_CARRIERS_A_BACKLOG_DELAYS = 8
# A device that the log shows as busier than this only has more servers than were counted.
_BUSIEST = 0.9


def tolls(weight: float, due_per_server: Floats, utilisation: Floats) -> tuple[Floats, Floats]:
    """For each second of moving, and for each second of waiting."""
    return weight * due_per_server, weight * _CARRIERS_A_BACKLOG_DELAYS * utilisation.clip(0, _BUSIEST)
