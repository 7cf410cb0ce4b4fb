"""Sums of each device's recently finished moves."""

from typing import NamedTuple

import numpy as np

from fabroute.server.routing.compiled import Ints, Records, compiled, record
from fabroute.server.routing.network.reference import WINDOWS
from fabroute.server.routing.records import LONG_AGO, SECOND
from fabroute.server.routing.state.tuning import LONGEST_LAG

# The number of moves with a known wait, and their total wait. Then the number of all moves, their total
# transfer time, and their total usual transfer time. Times are microseconds.
_SUMS = record(timed=int, queue=int, finished=int, transfer=int, usual_transfer=int)
# This limits the work. If a device has more parallel units than this, the rest are assumed to be free.
KEPT_FINISHES = 8


class RecentWork(NamedTuple):
    # Indexed by device, then by window.
    sums: Records
    # For each device: when its latest moves ended, newest first.
    latest: Ints
    # The mean recording delay of the moves in the short window, in seconds.
    lag: float


@compiled
def recent_work(finishes: Records, moment: int, edges: Records, devices: int) -> tuple[Records, Ints, float]:
    """Compute the fields of RecentWork from the finished moves of the long window."""
    sums = np.zeros((devices, len(WINDOWS)), _SUMS)
    latest, kept = np.full((devices, KEPT_FINISHES), LONG_AGO, np.int64), np.zeros(devices, np.int64)
    late = count = 0
    for number in range(len(finishes) - 1, -1, -1):
        finish = finishes[number]
        age, device = moment - finish.finished_at, finish.device
        if finish.counts_from > moment:
            continue
        if age <= WINDOWS[0]:
            late, count = late + min(finish.counts_from - 1 - finish.finished_at, LONGEST_LAG), count + 1
        if device < 0:
            continue
        usual = int(edges[finish.edge].usual_transfer * SECOND) if finish.edge >= 0 else finish.transfer
        for window in range(len(WINDOWS)):
            if age <= WINDOWS[window]:
                total = sums[device, window]
                total.timed += finish.queue >= 0
                total.queue += max(finish.queue, 0)
                total.finished += 1
                total.transfer += finish.transfer
                total.usual_transfer += usual
        if kept[device] < KEPT_FINISHES:
            latest[device, kept[device]] = finish.finished_at
            kept[device] += 1
    return sums, latest, late / count / SECOND if count else 0.0
