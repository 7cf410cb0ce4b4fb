"""Sums of each device's recently finished moves. A move is added when known, and taken out when old."""

from typing import NamedTuple, Self

import numpy as np

from fabroute.server.routing.compiled import Floats, Ints, Record, Records, inner, record
from fabroute.server.routing.network.reference import WINDOWS
from fabroute.server.routing.records import LONG_AGO, SECOND
from fabroute.server.routing.state.tuning import LONGEST_LAG

# The number of moves with a known wait, and their total wait. Then the number of all moves, their total
# transfer time, and their total usual transfer time. Times are whole microseconds, so subtraction is exact.
_SUMS = record(timed=int, queue=int, finished=int, transfer=int, usual_transfer=int)
# It holds the moves that finished from `start` on. These are their number, and their total recording delay.
_WINDOW = record(start=int, moves=int, delay=int)
_LONGEST = len(WINDOWS) - 1
# This limits the work. If a device has more parallel units than this, the rest are assumed to be free.
KEPT_FINISHES = 8


class RecentWork(NamedTuple):
    # Indexed by device, then by window.
    sums: Records
    # For each device: when its latest moves in the longest window ended, newest first.
    latest: Ints
    windows: Records

    @classmethod
    def empty(cls, devices: int) -> Self:
        latest = np.full((devices, KEPT_FINISHES), LONG_AGO)
        return cls(np.zeros((devices, len(WINDOWS)), _SUMS), latest, np.zeros(len(WINDOWS), _WINDOW))

    def copied(self) -> Self:
        return type(self)(self.sums.copy(), self.latest.copy(), self.windows.copy())


@inner
def feed_lag(work: RecentWork) -> float:
    """Return the mean recording delay of the moves in the short window, in seconds."""
    short = work.windows[0]
    return float(short.delay / short.moves / SECOND) if short.moves else 0.0


@inner
def count_move(work: RecentWork, window: int, finish: Record, usual: Floats, step: int) -> None:
    """Add the move to the window if `step` is 1, or take it out if it is -1. Old moves must leave first."""
    whole, time = work.windows[window], finish.finished_at
    whole.moves += step
    whole.delay += step * min(finish.counts_from - 1 - time, LONGEST_LAG)
    if finish.device < 0:
        return
    total = work.sums[finish.device, window]
    total.timed += step * (finish.queue >= 0)
    total.queue += step * max(finish.queue, 0)
    total.finished += step
    total.transfer += step * finish.transfer
    total.usual_transfer += step * (int(usual[finish.edge] * SECOND) if finish.edge >= 0 else finish.transfer)
    for place in range(KEPT_FINISHES if window == _LONGEST else 0):
        held = work.latest[finish.device, place]
        if step < 0 and held <= time:
            work.latest[finish.device, place] = LONG_AGO
        elif step > 0 and held < time:
            work.latest[finish.device, place], time = time, held
