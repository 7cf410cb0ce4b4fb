"""The context block's completed-edge histories."""

import numpy as np

from fabroute.server.routing.compiled import Ints, Matrix, Records, part, record
from fabroute.server.routing.features.columns import WINDOW_MINUTES, Column
from fabroute.server.routing.network.reference import WINDOWS
from fabroute.server.routing.records import SECOND

COLUMNS = tuple(
    Column(f"edge_{time}_{minutes}m_{name}", f"{words} on this edge in the last {minutes} minutes", "context")
    for minutes in WINDOW_MINUTES
    for time, noun in (("queue", "wait"), ("transfer", "transfer"))
    for name, words in (
        ("count", f"the number of {noun}s"),
        ("mean", f"the mean {noun}"),
        ("max", f"the longest {noun}"),
    )
)
# Whole microseconds add up exactly, whatever order the rows were loaded in.
_TIMES = record(count=int, total=int, longest=int)


@part
def fill_recent_moves(
    out: Matrix, at: int, edges: Ints, edge_total: int, finishes: Records, moment: int
) -> None:
    slots = np.zeros(edge_total, np.int32)
    for row, edge in enumerate(edges):
        slots[edge] = row + 1
    # By slot and window: the waits, then the transfers.
    sums = np.zeros((len(edges) + 1, len(WINDOWS), 2), _TIMES)
    for finish in finishes:
        if finish.counts_from > moment or finish.edge < 0 or slots[finish.edge] == 0:
            continue
        for window in range(len(WINDOWS)):
            for kind, time in enumerate((finish.queue, finish.transfer)):
                if moment - finish.finished_at <= WINDOWS[window] and time >= 0:
                    times = sums[slots[finish.edge], window, kind]
                    times.count, times.total = times.count + 1, times.total + time
                    times.longest = max(times.longest, time)
    for row, edge in enumerate(edges):
        column = at
        for window in range(len(WINDOWS)):
            for kind in range(2):
                times = sums[slots[edge], window, kind]
                mean = times.total / times.count / SECOND if times.count else np.nan
                for value in (float(times.count), mean, times.longest / SECOND if times.count else np.nan):
                    out[row, column], column = value, column + 1
