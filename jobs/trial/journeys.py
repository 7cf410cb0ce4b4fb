"""What became of each command, from the tables or from a simulated run."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Numbers = NDArray[np.int64]
Flags = NDArray[np.bool_]


class Journeys(NamedTuple):
    """One entry for each command."""

    # Microseconds.
    set_out: Numbers
    # The same number for the same origin and destination.
    trip: Numbers
    # From the command to its arrival, and the part spent in queues. NaN where the log does not tell.
    seconds: Floats
    waiting: Floats
    # More of its rows may come: it has not arrived, or nothing says where it is going.
    unsettled: Flags
    asked: Flags
    # It got the answer that its arm should give: a route, or in the MCS's own arm, no advice.
    advised: Flags
    # 1 or 0, and NaN where there is no advice or no move to compare.
    followed: Floats

    def where(self, kept: Flags) -> "Journeys":
        return Journeys._make(column[kept] for column in self)


_TYPES = (np.int64, np.int64, np.float64, np.float64, np.bool_, np.bool_, np.bool_, np.float64)


def from_rows(batches: Iterable[Sequence[Sequence[Any]]]) -> Journeys:
    columns: list[list[NDArray[Any]]] = [[np.empty(0, kind)] for kind in _TYPES]
    for rows in batches:
        for column, kind, values in zip(columns, _TYPES, zip(*rows, strict=True), strict=False):
            column.append(np.array(values, kind))
    return Journeys._make(map(np.concatenate, columns))
