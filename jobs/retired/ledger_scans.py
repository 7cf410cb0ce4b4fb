"""Reading a whole command, or a whole table of times, at once."""

from collections.abc import Sequence

from fabroute.server.routing.compiled import Ints
from fabroute.server.routing.records import LONG_AGO, Traversal
from fabroute.server.routing.state.in_flight.timeline import Journey, Plan, Stay


def stays(
    plan: Plan, edges: list[tuple[str, str]], traversals: Sequence[Traversal], expiry: int
) -> list[Stay]:
    """One stay for each of the plan's edges. `traversals` are in the order they became known."""
    if not edges:
        return []
    journey = Journey(plan._replace(path=[edges[0][0], *(end for _, end in edges)]), expiry)
    journey.see(traversals)
    return journey.stays


def newest_known(times: Ints, moment: int) -> int:
    return int(times[times[:, 0] <= moment, 1].max(initial=LONG_AGO))
