"""Each edge's transfer time, revised where its newest moves contradict the usual one."""

import math

import numpy as np

from fabroute.server.routing.compiled import Floats, Ints, compiled
from fabroute.server.routing.network.usual_times import CONTRADICTING_SPREADS
from fabroute.server.routing.records import SECOND
from fabroute.server.routing.state.in_flight.ledger import COUNTS_FROM, FINISH_EDGE, FINISHED_AT, TRANSFER

# A majority of this many moves decides, and one move alone never does.
_NEWEST = 5


@compiled
def revised_transfers(finishes: Ints, moment: int, horizon: int, usual: Floats, spread: Floats) -> Floats:
    """With no spreads, as in a format-1 model, the usual times stand."""
    revised = usual.copy()
    if not len(spread):
        return revised
    # For each edge: a move's row, from which `earlier` leads to the others, and how many are far off.
    newest, far_off = np.full(len(usual), -1, np.int32), np.zeros(len(usual), np.int32)
    earlier = np.empty(len(finishes), np.int32)
    for row in range(len(finishes)):
        edge = finishes[row, FINISH_EDGE]
        if (
            finishes[row, COUNTS_FROM] <= moment
            and moment - finishes[row, FINISHED_AT] <= horizon
            and edge >= 0
        ):
            newest[edge], earlier[row] = row, newest[edge]
            far_off[edge] += _is_far(finishes[row, TRANSFER] / SECOND, usual[edge], spread[edge])
    times, seconds = np.empty(_NEWEST + 1, np.int64), np.empty(_NEWEST + 1)
    for edge in range(len(usual)):
        if far_off[edge] < 2:
            continue
        row, count = newest[edge], 0
        while row >= 0:
            place, entry = count, (finishes[row, FINISHED_AT], finishes[row, TRANSFER] / SECOND)
            while place and (times[place - 1], seconds[place - 1]) < entry:
                times[place], seconds[place], place = times[place - 1], seconds[place - 1], place - 1
            times[place], seconds[place] = entry
            row, count = earlier[row], min(count + 1, _NEWEST)
        for end in range(count - 1, 0, -1):
            for place in range(end):
                if seconds[place] > seconds[place + 1]:
                    seconds[place], seconds[place + 1] = seconds[place + 1], seconds[place]
        median = min(max(usual[edge], seconds[(count - 1) // 2]), seconds[count // 2])
        if _is_far(median, usual[edge], spread[edge]):
            revised[edge] = max(median, 0.01)
    return revised


@compiled
def _is_far(seconds: float, usual: float, spread: float) -> bool:
    reach = CONTRADICTING_SPREADS * spread
    # Most are plainly near, and need no logarithm.
    return (
        abs(seconds - usual) > usual * reach / (1 + reach)
        and abs(math.log(max(seconds, 0.01) / usual)) > reach
    )


@compiled
def moves_since(finishes: Ints, start: int, moment: int, edges: Ints, edge_total: int) -> Ints:
    """How many known moves over each of `edges` finished from `start` on."""
    counts = np.zeros(edge_total, np.int64)
    for row in range(len(finishes)):
        if (
            finishes[row, COUNTS_FROM] <= moment
            and finishes[row, FINISHED_AT] >= start
            and finishes[row, FINISH_EDGE] >= 0
        ):
            counts[finishes[row, FINISH_EDGE]] += 1
    found = np.empty(len(edges), np.int64)
    for place in range(len(edges)):
        found[place] = counts[edges[place]]
    return found
