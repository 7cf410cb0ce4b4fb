"""How a sheet's times and numbers are written, decided from all of its rows."""

import re
from collections import Counter
from dataclasses import dataclass, field
from datetime import tzinfo
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fabroute.jobs.importer.formats.body import Batch
from fabroute.jobs.importer.formats.sheet import quoted
from fabroute.jobs.importer.options import NULL_OR_NAME, DecimalMark, ImportOptions
from fabroute.jobs.importer.shapes.header import Header
from fabroute.jobs.importer.times.clocks import CLOCKS, NUMERIC, read_clock
from fabroute.jobs.importer.times.dates import DateOrder, parse_shape
from fabroute.jobs.importer.times.digits import Alike, Numbers, group_alike
from fabroute.jobs.importer.times.zones import QUARTER
from fabroute.jobs.importer.values.ambiguity import Witness, date_order, decimal_mark, mark_of
from fabroute.server.routing.records import DAY
from fabroute.storage.errors import FabrouteError

DECIMALS = ("value", "seconds", "x", "y")
_MAX_DATES = 10_000


def is_in_range(times: Numbers) -> NDArray[np.bool_]:
    """Whether a plant's log can hold each time: up to 2200, and not the epoch's zero in some zone."""
    is_zero: NDArray[np.bool_] = (times < DAY) & (times % QUARTER == 0)
    return (times > 0) & (times < 84_000 * DAY) & ~is_zero


class Forms(NamedTuple):
    """All that the reading of one cell takes from the others."""

    # For each time column: its form, where it is one of bare numbers.
    clocks: dict[str, str | None]
    date_order: DateOrder | None
    decimal: DecimalMark
    # Words such as NA that stand for a blank time or number in this sheet.
    blank_words: frozenset[str]


@dataclass
class TimeTally:
    """How many of a column's values are written each way."""

    clocks: Counter[str] = field(default_factory=Counter)
    written: int = 0
    zoned: int = 0
    with_time: int = 0
    with_seconds: int = 0
    local_example: Witness | None = None

    @property
    def clock(self) -> str | None:
        most = max(self.clocks.values(), default=0)
        # A few damaged values may fit a later form, and must not win the column for it.
        return next((name for name in CLOCKS if self.clocks[name] * 2 > most > self.written), None)

    @property
    def mostly_local(self) -> bool:
        return not self.clock.startswith("epoch") if self.clock else self.zoned * 2 < self.written

    def describe(self, order: DateOrder | None, zone: tzinfo | None) -> str:
        if not self.clock and not self.written:
            return "no times"
        form = self.clock or (f"dates in {order} order" if order else "dates")
        if self.mostly_local:
            return f"{form} in {zone}"
        return self.clock or f"{form} with a zone"


class Survey:
    def __init__(self, header: Header, options: ImportOptions) -> None:
        self._header, self._options = header, options
        self.times = {column: TimeTally() for column in header.places if column.endswith("_at")}
        self._dates: dict[str, Witness] = {}
        self._marks: dict[str, Witness] = {}
        self._blank_words: set[str] = set()

    def add(self, batch: Batch) -> None:
        places = self._header.places
        for column in self.times:
            for alike in batch.alike(places[column]):
                self._blank_words |= NULL_OR_NAME & {alike.shape}
                self._add_times(column, alike, batch)
        for column in places.keys() & {*DECIMALS, "priority", "relay"}:
            self._blank_words |= NULL_OR_NAME.intersection(batch.column(places[column]))
        for column in filter(places.__contains__, DECIMALS):
            values = batch.column(places[column])
            for alike in group_alike(list(dict.fromkeys(values))):
                for value in alike.values if re.search("[.,]0{3}$", alike.shape) else alike.values[:1]:
                    if (mark := mark_of(value, alike.shape)) and mark not in self._marks:
                        self._marks[mark] = self._witness(column, batch, values.index(value))

    def forms(self) -> Forms:
        """Raises FabrouteError where the rows so far leave a doubt that no option settles."""
        options = self._options
        order = options.date_order or date_order(self._dates)
        for tally in self.times.values():
            if tally.local_example is None:
                continue
            if (tally.clock or tally.written) and not tally.with_time:
                raise FabrouteError(
                    f"{tally.local_example} has no time of day, nor has any other. "
                    "Export the date and the time in one column."
                )
            if tally.mostly_local and options.zone is None:
                raise FabrouteError(
                    f"{tally.local_example} has no time zone. Name the site's, as in --timezone Asia/Taipei."
                )
        clocks = {column: tally.clock for column, tally in self.times.items()}
        return Forms(
            clocks, order, options.decimal or decimal_mark(self._marks), frozenset(self._blank_words)
        )

    def _add_times(self, column: str, alike: Alike, batch: Batch) -> None:
        tally, count = self.times[column], len(alike.values)
        if NUMERIC.fullmatch(alike.shape):
            fits = {name: int(is_in_range(read_clock(name, alike)).sum()) for name in CLOCKS}
            tally.clocks.update(fits)
            tally.with_time += count * (len(alike.shape) > 5)
            local = any(fits.values())
        elif shape := parse_shape(alike.shape):
            if shape.needs_order and len(self._dates) < _MAX_DATES:
                dates = [value[shape.date_at] for value in alike.values]
                for date in dict.fromkeys(dates):
                    if date not in self._dates:
                        self._dates[date] = self._witness(column, batch, alike.indices[dates.index(date)])
            elif not shape.has_zone:
                # A placeholder for "no time" says nothing of the column's form.
                count = int(is_in_range(shape.read(alike, None)).sum())
            tally.written += count
            tally.zoned += count * shape.has_zone
            tally.with_time += count * shape.has_time
            tally.with_seconds += count * shape.has_seconds
            local = count > 0 and not shape.has_zone
        else:
            return
        if local and tally.local_example is None:
            tally.local_example = self._witness(column, batch, alike.indices[0])

    def _witness(self, column: str, batch: Batch, index: int) -> Witness:
        value = batch.column(self._header.places[column])[index]
        return f"line {batch.lines[index]}, column {self._header.label(column)}: {quoted(value)}"
