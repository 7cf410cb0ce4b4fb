"""Integer rows sorted by time, so that a time window is a slice and new rows are usually appended."""

from collections.abc import Sequence
from itertools import chain
from operator import itemgetter

import numpy as np

from fabroute.server.routing.compiled import Ints, compiled_in_place, part_in_place
from fabroute.server.routing.records import LONG_AGO, NEVER

_COUNTS_FROM, _OWN_TIME = 0, 1


class TimeOrderedRows:
    """Each row starts with the first decision time at which it counts, then its own time. Its last column is
    its owner.

    Changes are collected, and applied together at the next read.
    """

    def __init__(self, width: int) -> None:
        self._array = np.empty((256, width), np.int64)
        self._first = self._end = 0
        self._added: dict[int, list[Sequence[int]]] = {}
        self._dropped: list[int] = []
        # The decision time and the result of the last `newest_known`.
        self._found = NEVER, LONG_AGO

    @property
    def rows(self) -> Ints:
        if self._dropped:
            self._drop_rows()
        if self._added:
            self._add_rows(sorted(chain.from_iterable(self._added.values()), key=itemgetter(_OWN_TIME)))
        return self._array[self._first : self._end]

    def add(self, row: Sequence[int]) -> None:
        self._added.setdefault(row[-1], []).append(row)

    def drop(self, owner: int) -> None:
        self._added.pop(owner, None)
        self._dropped.append(owner)
        self._found = NEVER, LONG_AGO

    def between(self, start: int, end: int) -> Ints:
        rows = self.rows
        first, last = _span(rows, start, end)
        return rows[first:last]

    def newest_known(self, moment: int) -> int:
        self._found = moment, _newest_known(self.rows, moment)
        return self._found[1]

    def last_found(self, moment: int) -> int:
        """Return the own time of some row that is known at this moment, or LONG_AGO. It reads no rows."""
        asked_at, time = self._found
        return time if asked_at <= moment else LONG_AGO

    def forget_before(self, time: int) -> None:
        old = first_from(self.rows, time)
        self._first += old

    def _drop_rows(self) -> None:
        rows = self._array[self._first : self._end]
        kept = _keep_others(rows, np.array(sorted(self._dropped)))
        self._end = self._first + kept
        self._dropped.clear()
        if kept < len(rows):
            self._rows_removed()

    def _rows_removed(self) -> None:
        """A subclass discards here what it has derived from the rows."""

    def _add_rows(self, rows: Sequence[Sequence[int]]) -> None:
        if self._end + len(rows) > len(self._array):
            held = self._array[self._first : self._end]
            self._array = np.empty((256 + (len(held) + len(rows)) * 5 // 4, held.shape[1]), np.int64)
            self._array[: len(held)], self._first, self._end = held, 0, len(held)
        self._end += len(rows)
        _merge(self._array[self._first : self._end], np.array(rows, np.int64))
        self._added.clear()


@part_in_place
def first_from(rows: Ints, time: int) -> int:
    """Return the index of the first row whose own time is at or after `time`."""
    low, high = 0, len(rows)
    while low < high:
        middle = (low + high) // 2
        if rows[middle, _OWN_TIME] < time:
            low = middle + 1
        else:
            high = middle
    return low


@compiled_in_place
def _span(rows: Ints, start: int, end: int) -> tuple[int, int]:
    return first_from(rows, start), first_from(rows, end)


@compiled_in_place
def _newest_known(rows: Ints, moment: int) -> int:
    for row in range(first_from(rows, moment) - 1, -1, -1):
        if rows[row, _COUNTS_FROM] <= moment:
            return int(rows[row, _OWN_TIME])
    return LONG_AGO


@compiled_in_place
def _merge(rows: Ints, new: Ints) -> None:
    """Merge `new` into `rows`, which has room for them at its end."""
    old, left = len(rows) - len(new), len(new)
    while left:
        place = old + left - 1
        if old and rows[old - 1, _OWN_TIME] > new[left - 1, _OWN_TIME]:
            old -= 1
            for column in range(rows.shape[1]):
                rows[place, column] = rows[old, column]
        else:
            left -= 1
            for column in range(rows.shape[1]):
                rows[place, column] = new[left, column]


@compiled_in_place
def _keep_others(rows: Ints, owners: Ints) -> int:
    """Remove the rows of the sorted `owners` in place. Return the number of rows that remain."""
    kept = 0
    for row in range(len(rows)):
        low, high = 0, len(owners) - 1
        while low < high:
            middle = (low + high) // 2
            low, high = (middle + 1, high) if owners[middle] < rows[row, -1] else (low, middle)
        if owners[low] != rows[row, -1]:
            for column in range(rows.shape[1] if kept < row else 0):
                rows[kept, column] = rows[row, column]
            kept += 1
    return kept
