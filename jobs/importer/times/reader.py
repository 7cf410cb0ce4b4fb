"""A batch's time columns as microseconds since the Unix epoch."""

import re

import numpy as np

from fabroute.jobs.importer.notes import Notes
from fabroute.jobs.importer.options import ImportOptions
from fabroute.jobs.importer.times.clocks import NUMERIC, read_clock
from fabroute.jobs.importer.times.dates import parse_shape
from fabroute.jobs.importer.times.digits import INVALID, Alike, Numbers
from fabroute.jobs.importer.times.zones import (
    QUARTER,
    Moment,
    Repeated,
    lead_time,
    offsets_at,
    offsets_named,
    settle_repeats,
)
from fabroute.jobs.importer.values.survey import SINCE_RUN_START, Forms, is_in_range
from fabroute.server.routing.records import DAY, SECOND

# Databases write "no time" as zeros, or as the first or last day that they can hold.
_PLACEHOLDER = re.compile(r"[-0/:. T]*|(0001|1753|1900|9999)(0101|1231)[0-9]*")
_PLACEHOLDER_DAYS = np.array(
    ["0001-01-01", "1753-01-01", "1899-12-30", "1899-12-31", "1900-01-01", "1970-01-01", "9999-12-31"],
    "datetime64[D]",
).astype(np.int64)
_SPOILED = re.compile(r"[0-9][.,][0-9]*[eE]\+?[0-9]+|[0-9]{2}:[0-9]{2}[.,][0-9]|#{4,}")
_DAY_NUMBER = re.compile(r"[34][0-9]{4}(?:[.,][0-9]+)?")
_REPEAT = "in the hour repeated when daylight saving ended; each was placed by the order of the rows"
_GAP = "in the gap skipped when daylight saving began; read with the offset from before the change"


class TimeReader:
    def __init__(self, forms: Forms, options: ImportOptions, notes: Notes) -> None:
        self._forms, self._zone, self._blanks, self._notes = forms, options.zone, options.blanks, notes
        self._run_start, self._unit = options.site_map.run_start or 0, options.site_map.clock_unit or 1
        self._previous: int | None = None
        self._repeats = False

    def column(
        self, column: str, groups: list[Alike], lines: list[int], faults: dict[int, str]
    ) -> list[Moment]:
        """A value that cannot be read gives None, and an entry in `faults` under its index."""
        # Each time is converted with the offsets before and after a change of clock. The two differ only
        # during such a change.
        first, second = np.full((2, len(lines)), INVALID)
        for alike in groups:
            if self._blanks.issuperset(alike.values):
                continue
            times, is_absolute, zone_name = self._read(column, alike)
            usable = is_in_range(times)
            for place in np.flatnonzero(~usable):
                value, index = alike.values[place], int(alike.indices[place])
                if value in self._blanks:
                    continue
                if _is_placeholder(value, int(times[place])):
                    self._notes.count(f"with a placeholder for {column}, read as blank", lines[index])
                else:
                    faults[index] = self._complaint(column, value)
            indices, times = alike.indices[usable], times[usable]
            if is_absolute:
                first[indices] = second[indices] = times
            elif len(times):
                before, after = self._offsets(times, zone_name)
                known = before != INVALID
                first[indices[known]], second[indices[known]] = (
                    (times - before)[known],
                    (times - after)[known],
                )
                faults.update(dict.fromkeys(indices[~known].tolist(), _unknown_zone(zone_name)))

        moments: list[Moment] = first.tolist()
        for index in np.flatnonzero(first == INVALID).tolist():
            moments[index] = None
        for index in np.flatnonzero(first != second).tolist():
            repeated = first[index] < second[index]
            self._notes.count(f"with {column} {_REPEAT if repeated else _GAP}", lines[index])
            if repeated:
                self._repeats, moments[index] = True, Repeated(int(first[index]), int(second[index]))
        return moments

    def settle(self, columns: dict[str, list[Moment]]) -> None:
        """For each time in a repeated hour, choose the occurrence that fits the rows around it."""
        if self._repeats:
            settled = settle_repeats(list(zip(*columns.values(), strict=True)), self._previous)
            columns.update(zip(list(columns), map(list, zip(*settled, strict=True)), strict=True))
        self._repeats = False
        last = [values[-1] for values in columns.values() if values]
        self._previous = lead_time([time for time in last if isinstance(time, int)]) or self._previous

    def _read(self, column: str, alike: Alike) -> tuple[Numbers, bool, str | None]:
        """The times, whether they are absolute already, and the zone that they name."""
        if NUMERIC.fullmatch(alike.shape) and (clock := self._forms.clocks[column]):
            if clock == SINCE_RUN_START:
                counts = np.array([value.replace(",", ".") for value in alike.values], float) * self._unit
                return self._run_start + (counts.clip(0, 1e10) * SECOND).round().astype(np.int64), True, None
            return read_clock(clock, alike), clock.startswith("epoch"), None
        if shape := parse_shape(alike.shape):
            return shape.read(alike, self._forms.date_order), shape.has_offset, shape.zone_name
        return np.full(len(alike.values), INVALID), True, None

    def _offsets(self, local: Numbers, zone_name: str | None) -> Numbers:
        """Two rows: each time's offset before and after any change of clock."""
        quarters, which = np.unique(local // QUARTER, return_inverse=True)
        zone = self._zone
        found = [
            offsets_named(quarter, zone_name, zone) if zone_name else zone and offsets_at(quarter, zone)
            for quarter in quarters.tolist()
        ]
        offsets: Numbers = np.array([pair or (INVALID, INVALID) for pair in found])[which].T
        return offsets

    def _complaint(self, column: str, value: str) -> str:
        if _SPOILED.fullmatch(value):
            return "is a time that a spreadsheet has rounded or cut. Export it again with the column as text"
        if _DAY_NUMBER.fullmatch(value) and not self._forms.clocks[column]:
            return "is a spreadsheet's day number among dates that it left as text. Export the column again"
        if clock := self._forms.clocks[column]:
            return f"is not a time in this column's form, {clock}"
        return "is not a valid time. Write it as in 2026-03-14 08:00:00"


def _is_placeholder(value: str, time: int) -> bool:
    return bool(_PLACEHOLDER.fullmatch(value)) or bool(np.any(abs(_PLACEHOLDER_DAYS - time // DAY) <= 1))


def _unknown_zone(name: str | None) -> str:
    if name is None:
        return "has no time zone, unlike the rest. Pass --timezone"
    return f"is in the zone {name}. Pass a --timezone that uses this abbreviation"
