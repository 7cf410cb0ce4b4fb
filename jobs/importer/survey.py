"""A first reading of the whole sheet, to decide how its times and numbers are written."""

import re
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import datetime

from fabroute.jobs.importer.body import Batch, batches
from fabroute.jobs.importer.clocks import CLOCKS, NUMERIC
from fabroute.jobs.importer.dates import DateOrder, parse_shape, shapes_of
from fabroute.jobs.importer.header import Header
from fabroute.jobs.importer.options import NULL_OR_NAME, DecimalMark, ImportOptions
from fabroute.jobs.importer.sheet import Sheet, quoted
from fabroute.storage.errors import FabrouteError

_VOTERS = 25
_MAX_DATES = 100_000
_COMMA_DECIMAL = re.compile(
    r"[-+]?(0*|0{1,3}(\.000)+),(0{1,2}|0{4,}|0+[eE].*)|[-+]?(0{4,}|0{1,3}(\.000)+),0+"
)
_POINT_DECIMAL = re.compile(r"[-+]?[0,]*\.(0{1,2}|0{4,})|[-+]?0{1,3}((,000)+\.0+|(,000){2,})")
_EITHER = re.compile(r"[-+]?0{1,3},000")


@dataclass
class TimeForm:
    """How many of a column's values are written each way."""

    clocks: Counter[str] = field(default_factory=Counter)
    numeric: int = 0
    written: int = 0
    zoned: int = 0
    with_time: int = 0
    with_seconds: int = 0
    # A line and its value, for messages.
    local_example: tuple[int, str] | None = None

    @property
    def clock(self) -> str | None:
        best = max(CLOCKS, key=lambda name: self.clocks[name])
        return best if self.clocks[best] and self.numeric > self.written else None

    @property
    def mostly_local(self) -> bool:
        return not self.clock.startswith("epoch") if self.clock else self.zoned * 2 < self.written


@dataclass
class Survey:
    times: dict[str, TimeForm]
    date_order: DateOrder | None = None
    decimal: DecimalMark = DecimalMark.POINT
    # Words such as NA that stand for a blank time or number in this sheet.
    blank_words: set[str] = field(default_factory=set)


# A value, with where it stands, as a message would name it.
Witness = str


def survey(sheet: Sheet, header: Header, options: ImportOptions, advance: Callable[[], None]) -> Survey:
    found = Survey({column: TimeForm() for column in header.places if column.endswith("_at")})
    dates: dict[str, Witness] = {}
    marks: dict[DecimalMark | None, Witness] = {}
    for batch in batches(sheet, header):
        for column in (*found.times, *header.places.keys() & {"value", "priority", "relay"}):
            values = batch.column(header.places[column])
            found.blank_words |= NULL_OR_NAME.intersection(values)
            if column in found.times:
                _tally_times(found.times[column], values, batch, header.label(column), dates)
            elif column == "value":
                _tally_marks(values, batch, header.label(column), marks)
        advance()
    found.date_order = options.date_order or _date_order(dates)
    found.decimal = options.decimal or _decimal_mark(marks)
    for column, form in found.times.items():
        if form.local_example is None:
            continue
        witness = _witness(form.local_example[0], header.label(column), form.local_example[1])
        if (form.clock or form.written) and not form.with_time:
            raise FabrouteError(
                f"{witness} has no time of day, nor has any other. Export the column with its times."
            )
        if form.mostly_local and options.zone is None:
            raise FabrouteError(f"{witness} has no time zone. Name the site's, as in --timezone Asia/Taipei.")
    return found


def _witness(line: int, label: str, value: str) -> Witness:
    return f"line {line}, column {label}: {quoted(value)}"


def _tally_times(
    form: TimeForm, values: list[str], batch: Batch, label: str, dates: dict[str, Witness]
) -> None:
    shapes = shapes_of(values)
    for text, count in Counter(shapes).items():
        if NUMERIC.fullmatch(text) and len(text) < 40:
            alike = [
                value
                for value, other in zip(values, shapes, strict=True)
                if other == text and value.strip("0")
            ]
            for value in alike[:: len(alike) // _VOTERS + 1]:
                form.clocks.update(name for name, read in CLOCKS.items() if _reads(read, value))
            form.numeric += len(alike)
            form.with_time += count * (len(text) > 5)
            form.with_seconds += count
            local = bool(alike)
        elif shape := parse_shape(text):
            form.written += count
            form.zoned += count * shape.has_zone
            form.with_time += count * shape.has_time
            form.with_seconds += count * shape.has_seconds
            local = not shape.has_zone
            if shape.needs_order and len(dates) < _MAX_DATES:
                for line, value, other in zip(batch.lines, values, shapes, strict=True):
                    if other == text and (date := value[shape.date_at]) not in dates:
                        dates[date] = _witness(line, label, value)
        else:
            continue
        if local and form.local_example is None:
            index = shapes.index(text)
            form.local_example = batch.lines[index], values[index]


def _reads(read: Callable[[str], datetime], value: str) -> datetime | None:
    with suppress(ValueError):
        return read(value)
    return None


def _date_order(dates: dict[str, Witness]) -> DateOrder | None:
    readings: dict[DateOrder, dict[str, datetime]] = {order: {} for order in DateOrder}
    for date in dates:
        for order in DateOrder:
            if (shape := parse_shape(shapes_of([date])[0])) and (
                day := _reads(shape.reader(order, None), date)
            ):
                readings[order][date] = day
    # A date that no order can read is a bad row, and says nothing of the others.
    readable = [date for date in dates if any(date in days for days in readings.values())]
    if not readable:
        return None
    fitting = [order for order, days in readings.items() if len(days) == len(readable)]
    if not fitting:
        best = max(readings.values(), key=len)
        odd = next(date for date in readable if date not in best)
        raise FabrouteError(
            f"{dates[odd]} has its day and month in another order than most rows. "
            "Correct the file, or pass --date-order dmy, mdy or ymd."
        )
    for date in readable:
        if len({readings[order][date] for order in fitting}) > 1:
            choices = " or ".join(
                f"--date-order {order} for {readings[order][date]:%d %B %Y}" for order in fitting
            )
            raise FabrouteError(
                f"{dates[date]} is ambiguous: no date tells the day from the month. Pass {choices}."
            )
    return fitting[0]


def _tally_marks(
    values: list[str], batch: Batch, label: str, marks: dict[DecimalMark | None, Witness]
) -> None:
    distinct = list(dict.fromkeys(values))
    for value, shape in zip(distinct, shapes_of(distinct), strict=True):
        mark: DecimalMark | None
        if len(value) > 40 or ("," not in value and DecimalMark.POINT in marks):
            continue
        if _COMMA_DECIMAL.fullmatch(shape) or value.lstrip("+-").startswith("0,"):
            mark = DecimalMark.COMMA
        elif _POINT_DECIMAL.fullmatch(shape) or value.lstrip("+-").startswith("0."):
            mark = DecimalMark.POINT
        elif _EITHER.fullmatch(shape):
            mark = None
        else:
            continue
        if mark not in marks:
            marks[mark] = _witness(batch.lines[values.index(value)], label, value)


def _decimal_mark(marks: dict[DecimalMark | None, Witness]) -> DecimalMark:
    shown = [mark for mark in marks if mark]
    if None in marks and len(shown) != 1:
        raise FabrouteError(
            f"{marks[None]} is ambiguous: its comma may mark decimals or thousands. "
            "Pass --decimal comma or --decimal point."
        )
    return DecimalMark.COMMA if DecimalMark.COMMA in shown else DecimalMark.POINT
