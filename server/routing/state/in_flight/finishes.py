"""Finished moves, and what the last hours of them say of each edge and device.

That digest is kept up to date as moves become known. It is made afresh only where a row goes, or decision
time steps back past one.
"""

import math
from collections.abc import Sequence

import numpy as np

from fabroute.server.routing.compiled import Floats, Ints, compiled, compiled_in_place
from fabroute.server.routing.network.reference import Reference
from fabroute.server.routing.network.usual_times import CONTRADICTING_SPREADS, UsualTimes
from fabroute.server.routing.records import SECOND
from fabroute.server.routing.state.in_flight.rows import (
    COUNTS_FROM,
    DIGESTED,
    FINISH_DEVICE,
    FINISH_EDGE,
    FINISHED_AT,
    TRANSFER,
)
from fabroute.server.routing.state.in_flight.time_ordered import TimeOrderedRows, first_from
from fabroute.server.routing.state.row_store import LONG_AGO, NEVER

# A majority of this many moves decides an edge's time, and one move alone never does.
_NEWEST = 5


class Finishes(TimeOrderedRows):
    def __init__(self, reference: Reference) -> None:
        super().__init__(DIGESTED + 2)
        self._horizon = reference.expiry
        edges, devices = len(reference.graph.edges), len(reference.graph.devices)
        # For each edge: the end and the length of its newest moves, and how many ended from `_counted_from`
        # on.
        self._newest, self._counts = np.empty((edges, _NEWEST, 2), np.int64), np.empty(edges, np.int64)
        self._counted_from = LONG_AGO
        self._last = np.empty(devices, np.int64)
        # Each edge's time as revised from `_usual`, and the decision time up to which that holds.
        self._transfer, self._holds_until = np.empty(edges), np.empty(edges, np.int64)
        self._usual: UsualTimes | None = None
        self._moment = LONG_AGO
        # The digest holds from this decision time on, and has every row that finished before `_whole_until`.
        self._valid_from, self._whole_until = NEVER, LONG_AGO

    def transfer_times(self, moment: int, usual: UsualTimes) -> Floats:
        """The usual ones, revised where an edge's newest moves contradict them. Format 1 has no spreads."""
        if not len(usual.edge_spread):
            return usual.edge_transfer.copy()
        self._digest(moment)
        if usual is not self._usual or moment < self._moment:
            self._holds_until.fill(LONG_AGO)
        self._usual, self._moment = usual, moment
        _revise(
            self._transfer, self._holds_until, self._newest, moment, self._horizon, usual.edge_transfer,
            usual.edge_spread,
        )  # fmt: skip
        return self._transfer.copy()

    def last_finishes(self, moment: int) -> Ints:
        """Each device's. The array is reused by the next call."""
        self._digest(moment)
        return self._last

    def moves_since(self, start: int, moment: int) -> Ints:
        """How many known moves over each edge finished from `start` on. The array is reused too."""
        self._digest(moment)
        _recount(self.rows, self._counts, self._counted_from, start)
        self._counted_from = start
        return self._counts

    def forget_before(self, time: int) -> None:
        _recount(self.rows, self._counts, self._counted_from, max(time, self._counted_from))
        self._counted_from = max(time, self._counted_from)
        super().forget_before(time)

    def _digest(self, moment: int) -> None:
        rows = self.rows
        if moment < self._valid_from:
            rows[:, DIGESTED], self._valid_from, self._whole_until = 0, LONG_AGO, LONG_AGO
            for array in (self._newest, self._last, self._holds_until):
                array.fill(LONG_AGO)
            self._counts.fill(0)
        if self._whole_until < moment:
            self._valid_from, self._whole_until = _take_in(
                rows, self._valid_from, self._whole_until, moment, self._newest, self._holds_until,
                self._last, self._counts, self._counted_from,
            )  # fmt: skip

    def _drop_rows(self) -> None:
        before = self._end
        super()._drop_rows()
        if self._end < before:
            self._valid_from = NEVER

    def _add_rows(self, rows: Sequence[Sequence[int]]) -> None:
        super()._add_rows(rows)
        self._whole_until = min(self._whole_until, rows[0][FINISHED_AT])


@compiled_in_place
def _take_in(
    rows: Ints,
    valid_from: int,
    start: int,
    moment: int,
    newest: Ints,
    holds_until: Ints,
    last: Ints,
    counts: Ints,
    counted_from: int,
) -> tuple[int, int]:
    """Digest the known rows from `start` on. Returns from when that holds, and how far it is whole."""
    whole_until = moment
    for row in range(first_from(rows, moment) - 1, first_from(rows, start) - 1, -1):
        if rows[row, DIGESTED]:
            continue
        finished_at, edge, device = rows[row, FINISHED_AT], rows[row, FINISH_EDGE], rows[row, FINISH_DEVICE]
        if rows[row, COUNTS_FROM] > moment:
            whole_until = finished_at
            continue
        rows[row, DIGESTED], valid_from = 1, max(valid_from, rows[row, COUNTS_FROM])
        if device >= 0:
            last[device] = max(last[device], finished_at)
        if edge < 0:
            continue
        counts[edge] += finished_at >= counted_from
        time, length = finished_at, rows[row, TRANSFER]
        for place in range(_NEWEST if time >= newest[edge, _NEWEST - 1, 0] else 0):
            held_time, held_length = newest[edge, place, 0], newest[edge, place, 1]
            if time > held_time or (time == held_time and length > held_length):
                newest[edge, place, 0], newest[edge, place, 1], holds_until[edge] = time, length, LONG_AGO
                time, length = held_time, held_length
    return valid_from, whole_until


@compiled_in_place
def _recount(rows: Ints, counts: Ints, counted_from: int, start: int) -> None:
    for row in range(first_from(rows, min(counted_from, start)), first_from(rows, max(counted_from, start))):
        if rows[row, DIGESTED] and rows[row, FINISH_EDGE] >= 0:
            counts[rows[row, FINISH_EDGE]] += 1 if start < counted_from else -1


@compiled
def _revise(
    transfer: Floats,
    holds_until: Ints,
    newest: Ints,
    moment: int,
    horizon: int,
    usual: Floats,
    spread: Floats,
) -> None:
    seconds = np.empty(_NEWEST)
    for edge in range(len(usual)):
        if moment < holds_until[edge]:
            continue
        transfer[edge], holds_until[edge], count = usual[edge], NEVER, 0
        while count < _NEWEST and newest[edge, count, 0] >= moment - horizon:
            holds_until[edge] = newest[edge, count, 0] + horizon + 1
            place, length = count, newest[edge, count, 1] / SECOND
            while place and seconds[place - 1] > length:
                seconds[place], place = seconds[place - 1], place - 1
            seconds[place], count = length, count + 1
        if count > 1:
            median = max(min(max(usual[edge], seconds[(count - 1) // 2]), seconds[count // 2]), 0.01)
            if abs(math.log(median / usual[edge])) > CONTRADICTING_SPREADS * spread[edge]:
                transfer[edge] = median
