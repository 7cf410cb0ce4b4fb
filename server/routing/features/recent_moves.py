"""The context block's completed-edge histories."""

import numpy as np

from fabroute.server.routing.compiled import Ints, Matrix, compiled
from fabroute.server.routing.features.columns import WINDOW_MINUTES, Column
from fabroute.server.routing.network.reference import WINDOWS
from fabroute.server.routing.records import SECOND
from fabroute.server.routing.state.in_flight.rows import (
    COUNTS_FROM,
    FINISH_EDGE,
    FINISHED_AT,
    QUEUE,
    TRANSFER,
)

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


@compiled
def fill(out: Matrix, at: int, edges: Ints, edge_total: int, finishes: Ints, moment: int) -> None:
    slots = np.zeros(edge_total, np.int32)
    for row in range(len(edges)):
        slots[edges[row]] = row + 1
    # Whole microseconds add up exactly, whatever order the rows were loaded in.
    sums = np.zeros((len(edges) + 1, 2 * len(WINDOWS), 3), np.int64)
    for finish in range(len(finishes)):
        age, edge = moment - finishes[finish, FINISHED_AT], finishes[finish, FINISH_EDGE]
        if finishes[finish, COUNTS_FROM] > moment or age > WINDOWS[-1] or edge < 0 or slots[edge] == 0:
            continue
        for series in range(2 * len(WINDOWS)):
            time = finishes[finish, TRANSFER if series % 2 else QUEUE]
            if age <= WINDOWS[series // 2] and time >= 0:
                sums[slots[edge], series, 0] += 1
                sums[slots[edge], series, 1] += time
                sums[slots[edge], series, 2] = max(sums[slots[edge], series, 2], time)
    for row in range(len(edges)):
        slot = slots[edges[row]]
        for series in range(2 * len(WINDOWS)):
            count = sums[slot, series, 0]
            out[row, at + 3 * series] = count
            out[row, at + 3 * series + 1] = sums[slot, series, 1] / count / SECOND if count else np.nan
            out[row, at + 3 * series + 2] = sums[slot, series, 2] / SECOND if count else np.nan
