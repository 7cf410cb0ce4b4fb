"""How a sheet's times and numbers are written, decided from all of its rows."""

import math
import re
import time
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from datetime import tzinfo
from statistics import median
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fabroute.jobs.importer.formats.body import Batch
from fabroute.jobs.importer.formats.sheet import quoted
from fabroute.jobs.importer.options import NULL_OR_NAME, DecimalMark, ImportOptions
from fabroute.jobs.importer.questions import Question, mapping
from fabroute.jobs.importer.shapes.catalog import MEASURES
from fabroute.jobs.importer.shapes.header import Header
from fabroute.jobs.importer.shapes.mapping import OUR_CODES, SiteMap
from fabroute.jobs.importer.shapes.samples import ColumnSample
from fabroute.jobs.importer.shapes.vocabulary import likely_stages
from fabroute.jobs.importer.times.clocks import NUMERIC, clocks_for, read_clock
from fabroute.jobs.importer.times.dates import DateOrder, Shape, parse_shape
from fabroute.jobs.importer.times.digits import Alike, Numbers, group_alike
from fabroute.jobs.importer.times.zones import QUARTER, offsets_at
from fabroute.jobs.importer.values.ambiguity import (
    DateStyles,
    Witness,
    date_order,
    decimal_mark,
    mark_of,
    refuse_wrong_order,
)
from fabroute.jobs.moments import to_datetime
from fabroute.server.routing.records import DAY
from fabroute.storage.errors import FabrouteError
from fabroute.storage.ingest.audit import KNOWN_KINDS

DECIMALS = ("value", "x", "y", *KNOWN_KINDS, *sorted(MEASURES))
# The form of times that are counted from --run-start.
SINCE_RUN_START = "counts since the run began"
# The likely unit, by the upper limit of the column's median: rails are metres long, and vehicles run at a few
# m/s.
_LIKELY_UNITS = {
    "length": ((300, "m"), (math.inf, "mm")),
    "speed": ((15, "m_s"), (400, "m_min"), (math.inf, "mm_s")),
}
_COUNT = re.compile(r"0{1,9}(?:[.,]0*)?")
_PACKED_DATE = re.compile("(19|20)..[01].[0-3].")
_MAX_DATES = 10_000
_MAX_EVENTS = 200


def is_in_range(times: Numbers) -> NDArray[np.bool_]:
    """Whether a plant's log can hold each time: up to 2200, and not the epoch's zero in some zone."""
    is_zero: NDArray[np.bool_] = (times < DAY) & (times % QUARTER == 0)
    return (times > 0) & (times < 84_000 * DAY) & ~is_zero


def event_question(events: Iterable[str], site_map: SiteMap) -> Question | None:
    """A question about the event names that are not mapped yet, if there are any."""
    flags = [
        mapping(f"event:{event}", stage)
        for event, stage in likely_stages(sorted(set(filter(None, events)))).items()
        if site_map.translate("event", event) not in OUR_CODES["event"]
    ]
    text = "It has events that fabroute does not know. Each is queued, started, completed, aborted or ignore."
    return Question(text, flags) if flags else None


class Forms(NamedTuple):
    """The formats that were detected from the whole sheet, and are needed to read a single cell."""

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
    # Numbers that are not clock times, and may count from any start.
    counts: int = 0
    count_example: Witness | None = None

    @property
    def clock(self) -> str | None:
        most = max(self.clocks.values(), default=0)
        # A few damaged values may fit a later form, and must not win the column for it.
        return next((name for name in self.clocks if self.clocks[name] * 2 > most > self.written), None)

    @property
    def mostly_local(self) -> bool:
        return (
            not self.clock.startswith(("epoch", SINCE_RUN_START))
            if self.clock
            else self.zoned * 2 < self.written
        )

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
        self._styles = DateStyles()
        self._events: set[str] = set()
        self._bare_measures: dict[str, tuple[Witness, float]] = {}
        self._looked_at: set[str] = set()
        # Warnings about values that were read without error, but could have another meaning.
        self.remarks: dict[str, str] = {}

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
            self._options.heeded.add("decimal")
            for alike in group_alike(list(dict.fromkeys(values))):
                is_bare = column in MEASURES - {"seconds"} and not self._header.units[column]
                if is_bare and column not in self._bare_measures and NUMERIC.fullmatch(alike.shape):
                    witness = self._witness(column, batch, values.index(alike.values[0]))
                    self._bare_measures[column] = witness, median(ColumnSample(values).numbers or [0])
                for value in alike.values if re.search("[.,]0{3}$", alike.shape) else alike.values[:1]:
                    if (mark := mark_of(value, alike.shape)) and mark not in self._marks:
                        self._marks[mark] = self._witness(column, batch, values.index(value))
        if "event" in places and len(self._events) < _MAX_EVENTS:
            self._events |= {*batch.column(places["event"])} - self._options.blanks

    def forms(self) -> Forms:
        """Raises FabrouteError where the rows so far leave a doubt that no option settles."""
        options = self._options
        order = options.date_order or date_order(self._dates)
        self._styles.refuse_half_converted(order)
        if options.date_order:
            refuse_wrong_order(self._dates, options.date_order)
        if question := event_question(self._events, options.site_map):
            raise question
        if self._bare_measures:
            raise self._unit_question()
        for tally in self.times.values():
            if tally.counts > tally.written and 2 * tally.counts > max(tally.clocks.values(), default=0):
                raise Question(
                    f"{tally.count_example} is not a clock time. If it counts seconds since a run or a day "
                    "began, when was that? In place of TIME, write it, as in '2026-03-14 08:00:00'. "
                    "For another unit, pass --clock too. If a column has the date, join it: DATE+TIME.",
                    [("run-start", "TIME")],
                    [("run-start", "2000-01-01T00:00:00Z")],
                )
            if tally.local_example is None:
                continue
            if (tally.clock or tally.written) and not tally.with_time and not self._header.takes_days:
                raise FabrouteError(
                    f"{tally.local_example} has no time of day, and nor does the rest of the column. "
                    "If another column has it, join the two with --map DATE+TIME=OURS."
                )
            if tally.mostly_local and options.zone is None:
                raise FabrouteError(
                    f"{tally.local_example} has no time zone. Name the site's, as in --timezone Asia/Taipei."
                )
        clocks = {column: tally.clock for column, tally in self.times.items()}
        return Forms(
            clocks, order, options.decimal or decimal_mark(self._marks), frozenset(self._blank_words)
        )

    def _unit_question(self) -> Question:
        texts, flags = [], []
        for column, (witness, usual) in self._bare_measures.items():
            if column in _LIKELY_UNITS:
                unit = next(unit for most, unit in _LIKELY_UNITS[column] if usual < most)
                others = " or ".join(other for _, other in _LIKELY_UNITS[column] if other != unit)
            else:
                unit, others = "seconds", "ms, minutes or hours"
            texts.append(f"{witness} has no unit. In place of {unit}, it may be {others}.")
            flags.append(mapping(self._header.their_name(column), f"{column}_{unit}"))
        return Question(" Also, ".join(texts), flags)

    def _add_times(self, column: str, alike: Alike, batch: Batch) -> None:
        tally, count = self.times[column], len(alike.values)
        is_date = len(alike.shape) == 8 and all(map(_PACKED_DATE.fullmatch, alike.values))
        if _COUNT.fullmatch(alike.shape) and self._options.site_map.run_start is not None:
            self._options.heeded.update(("run-start", "clock", "timezone"))
            tally.clocks[SINCE_RUN_START] += count
            return
        if NUMERIC.fullmatch(alike.shape) and not is_date:
            read = {name: read_clock(name, alike) for name in clocks_for(self._options.date_order)}
            fits = {name: int(is_in_range(times).sum()) for name, times in read.items()}
            if fits["spreadsheet day numbers"]:
                self._add_style("day numbers", read["spreadsheet day numbers"], column, alike, batch)
            if any(count for name, count in fits.items() if name.startswith(("dd", "mm", "yymm"))):
                self._options.heeded.add("date-order")
            tally.clocks.update(fits)
            tally.with_time += count * (len(alike.shape) > 5)
            local = any(fits.values())
            if _COUNT.fullmatch(alike.shape):
                # A whole day number has no time of day, so it counts only in a closure.
                days = max(fits.values()) * (len(alike.shape) > 5 or self._header.takes_days)
                tally.counts += max(0, sum(bool(value.strip("0.,")) for value in alike.values) - days)
                tally.count_example = tally.count_example or self._witness(column, batch, alike.indices[0])
        elif shape := parse_shape(alike.shape):
            if alike.shape not in self._looked_at:
                self._looked_at.add(alike.shape)
                self._look_at_first(shape, alike, self._witness(column, batch, alike.indices[0]))
            if shape.needs_order:
                dates = [value[shape.date_at] for value in alike.values]
                style = re.sub("0{1,2}", "0", alike.shape[shape.date_at]) + ":ss" * shape.has_seconds
                for date in dict.fromkeys(dates) if len(self._dates) < _MAX_DATES else ():
                    witness = self._witness(column, batch, alike.indices[dates.index(date)])
                    self._dates.setdefault(date, witness)
                    self._styles.add(style, [date], witness)
            elif not shape.has_zone:
                times = shape.read(alike, self._options.date_order)
                # A placeholder for "no time" says nothing of the column's form.
                count = int(is_in_range(times).sum())
                self._add_style("plain", times, column, alike, batch)
            tally.written += count
            tally.zoned += count * shape.has_zone
            tally.with_time += count * shape.has_time
            tally.with_seconds += count * shape.has_seconds
            local = count > 0 and not shape.has_zone
        else:
            return
        if local and tally.local_example is None:
            self._options.heeded.add("timezone")
            tally.local_example = self._witness(column, batch, alike.indices[0])

    def _add_style(self, style: str, times: Numbers, column: str, alike: Alike, batch: Batch) -> None:
        days = np.unique(times[is_in_range(times)] // DAY).tolist()
        self._styles.add(style, days, self._witness(column, batch, alike.indices[0]))

    def _look_at_first(self, shape: Shape, alike: Alike, witness: Witness) -> None:
        options = self._options
        if shape.needs_order or shape.year_may_lead:
            options.heeded.add("date-order")
        day_first, year_first = (int(shape.read(alike, order)[0]) for order in (None, DateOrder.YMD))
        if day_first <= 0:
            return
        if (
            shape.year_may_lead
            and not options.date_order
            and day_first + 731 * DAY < year_first < time.time() * 1e6
        ):
            self.remarks.setdefault(
                "date-order",
                f"{witness} was read as {to_datetime(day_first):%d %B %Y}. "
                f"For {to_datetime(year_first):%d %B %Y}, pass --date-order ymd.",
            )
        if options.zone and (shape.has_offset or (shape.zone_name or "").upper() in ("Z", "UTC", "GMT")):
            own = int(shape.offsets(alike)[0])
            if own in offsets_at((day_first + own) // QUARTER, options.zone):
                options.heeded.add("timezone")

    def _witness(self, column: str, batch: Batch, index: int) -> Witness:
        value = self._header.cell(batch.rows[index], self._header.places[column])
        return f"line {batch.lines[index]}, column {self._header.label(column)}: {quoted(value)}"
