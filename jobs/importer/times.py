"""A batch's time columns as microseconds since the Unix epoch."""

import re
from collections.abc import Callable
from datetime import UTC, datetime

from fabroute.jobs.importer.clocks import CLOCKS, NUMERIC
from fabroute.jobs.importer.dates import parse_shape, shapes_of
from fabroute.jobs.importer.notes import Notes
from fabroute.jobs.importer.options import ImportOptions
from fabroute.jobs.importer.sheet import BadValue
from fabroute.jobs.importer.survey import Survey
from fabroute.jobs.importer.zones import (
    LOCAL_EPOCH,
    MICROSECOND,
    QUARTER,
    Moment,
    Repeated,
    lead_time,
    offsets_at,
    settle_repeats,
)
from fabroute.server.routing.records import DAY

_EPOCH = LOCAL_EPOCH.replace(tzinfo=UTC)
# Databases write "no time" as zeros, or as the first or last day that they can hold.
_PLACEHOLDER = re.compile(r"[-0/:. T]*|(0001|1753|1900|9999)(0101|1231)[0-9]*")
_LATEST = 84_000 * DAY  # The year 2200.
_ROUNDED = re.compile(r"[0-9][.,][0-9]*[eE]\+?[0-9]+")

Reader = Callable[[str], datetime]


class TimeReader:
    def __init__(self, found: Survey, options: ImportOptions, notes: Notes) -> None:
        self._found, self._zone, self._blanks, self._notes = found, options.zone, options.blanks, notes
        self._offsets: dict[int, tuple[int, int]] = {}
        self._previous: int | None = None
        self._repeats = False

    def column(
        self, column: str, values: list[str], lines: list[int], faults: dict[int, str]
    ) -> list[Moment]:
        """A value that cannot be read gives None, and an entry in `faults` under its index."""
        shapes = shapes_of(values)
        readers = {shape: self._reader(column, shape) for shape in set(shapes)}
        moments: list[Moment] = []
        for index, (value, shape) in enumerate(zip(values, shapes, strict=True)):
            if value in self._blanks:
                moments.append(None)
                continue
            try:
                parsed = readers[shape](value)
                time = (parsed - (_EPOCH if parsed.tzinfo else LOCAL_EPOCH)) // MICROSECOND
                if not 0 < time < _LATEST:
                    raise BadValue("is not a time that a plant's log can hold")
                moments.append(time if parsed.tzinfo else self._absolute(time, column, lines[index]))
            except (ValueError, OverflowError) as error:
                moments.append(None)
                if _PLACEHOLDER.fullmatch(value) or _is_first_or_last_day(readers[shape], value):
                    self._notes.count(f"with a placeholder for {column}, read as blank", lines[index])
                else:
                    faults[index] = (
                        str(error) if isinstance(error, BadValue) else self._complaint(column, value)
                    )
        return moments

    def settle(self, columns: dict[str, list[Moment]]) -> None:
        """Replace each time that happened twice with the pass that fits the rows around it."""
        if not columns:
            return
        rows = list(zip(*columns.values(), strict=True)) if self._repeats else []
        if rows:
            settled = zip(*settle_repeats(rows, self._previous), strict=True)
            columns.update(zip(list(columns), map(list, settled), strict=True))
        self._repeats = False
        last = [values[-1] for values in columns.values() if values]
        self._previous = lead_time([time for time in last if isinstance(time, int)]) or self._previous
        self._offsets.clear()

    def _reader(self, column: str, shape: str) -> Reader:
        if NUMERIC.fullmatch(shape) and (clock := self._found.times[column].clock):
            return CLOCKS[clock]
        parsed = parse_shape(shape)
        if parsed is None or (parsed.needs_order and self._found.date_order is None):
            return _unreadable
        return parsed.reader(self._found.date_order, self._zone)

    def _absolute(self, local: int, column: str, line: int) -> Moment:
        offsets = self._offsets.get(quarter := local // QUARTER)
        if offsets is None:
            if self._zone is None:
                raise BadValue("has no time zone, unlike the rest. Pass --timezone")
            offsets = self._offsets[quarter] = offsets_at(quarter, self._zone)
        before, after = offsets
        if before > after:
            self._repeats = True
            self._notes.count(
                f"with {column} in the hour repeated when daylight saving ended; the order of the times "
                "chose between its two passes",
                line,
            )
            return Repeated(local - before, local - after)
        if before < after:
            self._notes.count(
                f"with {column} in the gap skipped when daylight saving began; read by the clock before it",
                line,
            )
        return local - before

    def _complaint(self, column: str, value: str) -> str:
        if _ROUNDED.fullmatch(value):
            return "is a time that a spreadsheet has rounded. Export it again with the column as text"
        if clock := self._found.times[column].clock:
            return f"is not a time in this column's form, {clock}"
        return "is not a valid time. Write it as in 2026-03-14 08:00:00"


def _unreadable(value: str) -> datetime:
    raise ValueError


def _is_first_or_last_day(read: Reader, value: str) -> bool:
    try:
        parsed = read(value)
    except (ValueError, OverflowError):
        return False
    return parsed.year in (1, 1753, 1899, 1900, 9999) or parsed in (_EPOCH, LOCAL_EPOCH)
