"""Integer rows in one array that compiled code can scan. Rows are replaced by key."""

from collections.abc import Hashable, Sequence

import numpy as np

from fabroute.server.routing.compiled import Ints
from fabroute.server.routing.records import NEVER


class RowStore:
    """Column 0 is the first decision time at which a row counts. A key's rows stay adjacent and in order."""

    def __init__(self, width: int) -> None:
        self._array = np.empty((256, width), np.int64)
        self._spans: dict[Hashable, tuple[int, int]] = {}
        self._used = 0

    @property
    def rows(self) -> Ints:
        return self._array[: self._used]

    def of(self, key: Hashable) -> Ints:
        """Return a view of the key's rows, which is valid until the next `put`."""
        first, end = self._spans.get(key, (0, 0))
        return self._array[first:end]

    def tidy(self) -> None:
        """Repack the array if most of its rows have been replaced, so that scans stay fast."""
        if self._used > 2 * sum(end - first for first, end in self._spans.values()):
            self._repack(0)

    def put(self, key: Hashable, rows: Sequence[Sequence[int]] | Ints) -> None:
        span = self._spans.pop(key, None)
        if span:
            self._array[span[0] : span[1], 0] = NEVER
        if len(rows):
            if self._used + len(rows) > len(self._array):
                self._repack(len(rows))
            end = self._used + len(rows)
            self._array[self._used : end] = rows
            self._spans[key] = (self._used, end)
            self._used = end

    def _repack(self, wanted: int) -> None:
        """Drop the replaced rows, and leave as much free space as the remaining rows use."""
        starts, ends = np.array(list(self._spans.values()), np.int64).reshape(-1, 2).T
        lengths = ends - starts
        new_ends = np.cumsum(lengths)
        new_starts = new_ends - lengths
        self._used = int(lengths.sum())
        packed = np.empty((max(256, 2 * (self._used + wanted)), self._array.shape[1]), np.int64)
        packed[: self._used] = self._array[np.arange(self._used) + np.repeat(starts - new_starts, lengths)]
        self._array = packed
        spans = zip(new_starts.tolist(), new_ends.tolist(), strict=True)
        self._spans = dict(zip(self._spans, spans, strict=True))
