"""What each device is doing at a decision time, read from the ledger's rows by column number."""

import numpy as np

from fabroute.jobs.retired.ledger_columns import (
    COUNTS_FROM,
    COUNTS_UNTIL,
    FINISH_DEVICE,
    FINISH_EDGE,
    FINISHED_AT,
    OWNER,
    QUEUE,
    SINCE,
    TRANSFER,
)
from fabroute.server.routing.compiled import Floats, Ints, compiled
from fabroute.server.routing.network.reference import WINDOWS
from fabroute.server.routing.records import LONG_AGO, SECOND

# Sums for each window, in microseconds: the rows with a known wait and its total, then all rows with
# their transfer time and what it usually is.
TIMED, QUEUE_SUM, FINISHED, TRANSFER_SUM, USUAL_SUM = range(5)
KEPT_FINISHES = 8
# A row later than this was held up or backfilled, and says little of the feed's usual lag.
_LONGEST_LAG = 120 * SECOND


@compiled
def open_steps(steps: Ints, moment: int, own: int) -> Ints:
    """The step that each open command is at, longest there first, leaving out the asking command."""
    found = np.empty(len(steps), np.int64)
    count = 0
    for step in range(len(steps)):
        if steps[step, COUNTS_FROM] <= moment < steps[step, COUNTS_UNTIL] and steps[step, OWNER] != own:
            # An insertion sort, as steps are stored roughly in this order already.
            place = count
            key = (steps[step, SINCE], steps[step, OWNER])
            while place and (steps[found[place - 1], SINCE], steps[found[place - 1], OWNER]) > key:
                found[place] = found[place - 1]
                place -= 1
            found[place] = step
            count += 1
    return found[:count]


@compiled
def recent_work(finishes: Ints, moment: int, devices: int, edge_transfer: Floats) -> tuple[Ints, Ints, Ints]:
    """For each device, within the long window, return three things: the sums above, its latest finishes
    (newest first), and the latest time at which a carrier that it has served joined its queue.
    """
    sums = np.zeros((devices, len(WINDOWS), 5), np.int64)
    latest = np.full((devices, KEPT_FINISHES), LONG_AGO, np.int64)
    served_through = np.full(devices, LONG_AGO, np.int64)
    for finish in range(len(finishes) - 1, -1, -1):
        finished_at, device = finishes[finish, FINISHED_AT], finishes[finish, FINISH_DEVICE]
        if finishes[finish, COUNTS_FROM] > moment or moment - finished_at > WINDOWS[-1] or device < 0:
            continue
        edge, queue, transfer = (
            finishes[finish, FINISH_EDGE],
            finishes[finish, QUEUE],
            finishes[finish, TRANSFER],
        )
        served_through[device] = max(served_through[device], finished_at - transfer - max(queue, 0))
        for window in range(len(WINDOWS)):
            if moment - finished_at <= WINDOWS[window]:
                sums[device, window, TIMED] += queue >= 0
                sums[device, window, QUEUE_SUM] += max(queue, 0)
                sums[device, window, FINISHED] += 1
                sums[device, window, TRANSFER_SUM] += transfer
                sums[device, window, USUAL_SUM] += (
                    int(edge_transfer[edge] * SECOND) if edge >= 0 else transfer
                )
        if finished_at > latest[device, KEPT_FINISHES - 1]:
            place = KEPT_FINISHES - 1
            while place and latest[device, place - 1] < finished_at:
                latest[device, place] = latest[device, place - 1]
                place -= 1
            latest[device, place] = finished_at
    return sums, latest, served_through


@compiled
def feed_lag(finishes: Ints, moment: int) -> float:
    """The mean seconds by which the short window's traversals were recorded late."""
    total = count = 0
    for finish in range(len(finishes)):
        counts_from, finished_at = finishes[finish, COUNTS_FROM], finishes[finish, FINISHED_AT]
        if counts_from <= moment and moment - finished_at <= WINDOWS[0]:
            total += min(counts_from - 1 - finished_at, _LONGEST_LAG)
            count += 1
    return total / count / SECOND if count else 0.0
