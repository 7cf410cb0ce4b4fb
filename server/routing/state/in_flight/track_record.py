"""The outcomes of recent promises, and the drift that they show at any decision time."""

from collections.abc import Sequence

from fabroute.server.routing.records import LONG_AGO, MINUTE
from fabroute.server.routing.state.buckets import telemetry_cutoff
from fabroute.server.routing.state.in_flight.drift import Delivered, Drift, drift_of
from fabroute.server.routing.state.in_flight.time_ordered import TimeOrderedRows


class TrackRecord(TimeOrderedRows):
    """Rows of `Delivered`, each followed by its owner."""

    def __init__(self, lookback: int) -> None:
        """`lookback` is how far back from a decision time the rows are sure to be complete."""
        super().__init__(len(Delivered._fields) + 1)
        self._span = lookback - 3 * MINUTE
        self._cutoff, self._drift = LONG_AGO, Drift()

    def drift(self, moment: int) -> Drift:
        """It is computed once a minute, and again only if a late row changes the window."""
        rows, cutoff = self.rows, telemetry_cutoff(moment)
        if cutoff != self._cutoff:
            window = self.between(cutoff - self._span, cutoff) if len(rows) else rows
            known = window.compress(window[:, 0] <= cutoff, axis=0)
            self._cutoff, self._drift = cutoff, drift_of(known[:, :-1], cutoff)
        return self._drift

    def _rows_removed(self) -> None:
        self._cutoff = LONG_AGO

    def _add_rows(self, rows: Sequence[Sequence[int]]) -> None:
        super()._add_rows(rows)
        if any(counts_from <= self._cutoff for counts_from, *_ in rows):
            self._cutoff = LONG_AGO
