"""A sheet's first rows: which of them names the columns, and what the others hold."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from itertools import chain, islice
from typing import NamedTuple

from fabroute.jobs.importer.formats.sheet import MAX_COLUMNS, Sheet, quoted
from fabroute.jobs.importer.formats.title_and_footer import RULE
from fabroute.jobs.importer.questions import Question
from fabroute.jobs.importer.shapes.catalog import MEASURES, TIMES, RowShape
from fabroute.jobs.importer.shapes.header import HEADER_WITHIN, Header, NoTable, header_score
from fabroute.jobs.importer.shapes.mapping import SiteMap
from fabroute.jobs.importer.shapes.placing import Sources, named
from fabroute.jobs.importer.shapes.samples import ColumnSample, Look
from fabroute.jobs.importer.times.two_cells import clock_doubt, date_and_clock
from fabroute.storage.errors import FabrouteError

_SAMPLE_ROWS = 500
# A column with more distinct values than this is not treated as codes.
_MOST_CODES = 200
MOST_STATES = 12
_ROWS_A_CODE = 5
_BARE_NUMBER = re.compile(r"[0-9]{1,9}|[1-9][0-9]{0,8}[.,][0-9]+")


class Coded(NamedTuple):
    # For each column with few distinct values, the number of rows that have each value.
    counts: dict[int, Counter[str]]
    # The first rows, and a few more for each state that is rare among them.
    rows: list[list[str]]


class Head:
    def __init__(self, sheet: Sheet, site_map: SiteMap) -> None:
        self.sheet = sheet
        self._lines = list(islice(sheet.lines(), HEADER_WITHIN + _SAMPLE_ROWS))
        self.is_whole = len(self._lines) < HEADER_WITHIN + _SAMPLE_ROWS
        filled = [(number, cells) for number, cells, _ in self._lines if "".join(cells).strip()]
        if not filled:
            raise NoTable("it is empty. Export it again.")
        self.line, self._cells = max(
            filled[: HEADER_WITHIN if filled[0][0] else 1], key=lambda entry: header_score(entry[1], site_map)
        )
        self.place = f"line {self.line}: " * bool(self.line)
        self.names = [cell.strip() for cell in self._cells]
        while self.names and not self.names[-1]:
            self.names.pop()
        if len(self.names) > MAX_COLUMNS:
            raise FabrouteError(f"{self.place}it has more than {MAX_COLUMNS:,} columns.")
        self.rows = [
            row for number, row in filled if self._is_row(number, row) and not RULE.fullmatch("".join(row))
        ]
        self.samples = [
            ColumnSample([row[place].strip() for row in self.rows]) for place in range(len(self.names))
        ]
        self._clocks: dict[tuple[int, ...], list[str]] = {}

    def as_sheet(self) -> Sheet:
        """A sheet that holds only these first rows."""
        return replace(self.sheet, lines=lambda: iter(self._lines), grids=lambda *_: iter([None]))

    def text(self) -> str:
        return "\n".join(" ".join(cells) for _, cells, _ in self._lines[:HEADER_WITHIN])

    @cached_property
    def coded(self) -> Coded:
        """The codes of the whole sheet, because the first abort may come late in it."""
        counts = {
            place: Counter[str]()
            for place, sample in enumerate(self.samples)
            if len(sample.distinct) <= _MOST_CODES
        }
        kept, rows = list(self.rows), self._all_rows()
        for chunk in chain(
            [list(islice(rows, len(kept)))], iter(lambda: list(islice(rows, _SAMPLE_ROWS)), [])
        ):
            late = set()
            for place, seen in list(counts.items()):
                cells = [row[place].strip() for row in chunk]
                if 0 < len(seen) <= MOST_STATES:
                    late |= {cells.index(code) for code in set(cells) if seen[code] < _ROWS_A_CODE}
                seen.update(cells)
                if len(seen) > _MOST_CODES:
                    del counts[place]
            kept += [chunk[index] for index in sorted(late) if len(kept) < 2 * _SAMPLE_ROWS]
            if not counts:
                break
        return Coded(counts, kept)

    def header(self, shape: RowShape, sources: Sources, site_map: SiteMap) -> Header:
        names = self.names
        for column, at in named(shape, names, site_map).items():
            if len(at) > 1 and column in sources and not self._same_throughout(at):
                raise FabrouteError(
                    f"{self.place}columns {at[0] + 1} and {at[1] + 1} ({quoted(names[at[0]])}, "
                    f"{quoted(names[at[1]])}) are both {column}. Rename or remove one."
                )
        places = {
            column: at[0] if len(at) == 1 else len(names) + index
            for index, (column, at) in enumerate(sources.items())
        }
        clocks = {places[column]: at for column, at in sources.items() if len(at) > 1 and column in TIMES}
        takes_days = shape.name == "closure" and self._may_be_whole_days(sources)
        return Header(
            self.line,
            names,
            shape.table,
            places,
            {places[column]: at for column, at in sources.items() if len(at) > 1},
            site_map.joiner,
            dict.fromkeys(clocks, self._clock_digits(list(clocks.values()), site_map)),
            shape.name,
            {
                column: site_map.unit(names[sources[column][0]], column)
                for column in MEASURES & sources.keys()
            },
            clock_unit=site_map.clock_unit,
            speed=site_map.speed,
            left_out={place: codes for place, name in enumerate(names) if (codes := site_map.leaves(name))},
            takes_days=takes_days,
            midnights_are_days=takes_days and self._midnights_are_days(sources),
            dates_only=tuple(
                column
                for column, at in sources.items()
                if column in TIMES and shape.name != "closure" and self._is_date(at[-1])
            ),
        )

    def _is_date(self, place: int) -> bool:
        return Look.DATE in self.samples[place].look and len(self.samples[place].values) > 1

    def _is_row(self, number: int, cells: list[str]) -> bool:
        return number > self.line and len(cells) >= len(self.names) and cells != self._cells

    def _all_rows(self) -> Iterator[list[str]]:
        if self.is_whole:
            return iter(self.rows)
        return (cells for number, cells, _ in self.sheet.lines() if self._is_row(number, cells))

    def _same_throughout(self, places: list[int]) -> bool:
        """Whether these columns are equal in every row, as when a SQL join outputs its key twice."""
        return all(len({cells[place].strip() for place in places}) == 1 for cells in self._all_rows())

    def _clock_digits(self, joins: list[tuple[int, ...]], site_map: SiteMap) -> int:
        """The number of digits in a time of day. 830 is 08:30 if the width is 4, and 00:08:30 if it is 6."""
        clocks = [clock for at in joins for clock in self._clock_cells(at)]
        bare = list(filter(_BARE_NUMBER.fullmatch, clocks))
        digits = 6 if any(":" in clock or (clock.isdigit() and len(clock) > 4) for clock in clocks) else 4
        if 2 * len(bare) > len(clocks) and not site_map.clock and (doubt := clock_doubt(bare, digits)):
            columns = ", ".join(quoted(self.names[at[-1]]) for at in joins)
            answer = [("clock", doubt.likely)] if doubt.likely else []
            raise Question(f"In {columns}, {doubt.text}", answer, answer or [("clock", "hhmmss")])
        return digits

    def _clock_cells(self, at: tuple[int, ...]) -> list[str]:
        """A sample of the column's distinct times of day, read on until one shows the full width."""
        if at not in self._clocks:
            found, is_wide = dict[str, None](), False
            for row in self._all_rows():
                clock = date_and_clock([row[place].strip() for place in at])[1]
                is_wide = is_wide or len(clock) > 4
                found[clock] = None
                if is_wide and len(found) > _SAMPLE_ROWS:
                    break
            self._clocks[at] = list(ColumnSample(list(found)).values)
        return self._clocks[at]

    def _may_be_whole_days(self, sources: Sources) -> bool:
        """Whether dates may mean whole days. They need an end, and no unmapped column of times of day."""
        used = {place for at in sources.values() for place in at}
        return not sources.keys().isdisjoint(("ends_at", "duration")) and not any(
            Look.CLOCK in sample.look for place, sample in enumerate(self.samples) if place not in used
        )

    def _midnights_are_days(self, sources: Sources) -> bool:
        """Whether times of midnight are really plain dates.

        A workbook stores every date with a time. In other files, the sign is a closure whose end equals its
        start.
        """
        if len(sources["starts_at"]) > 1 or len(sources.get("ends_at", ())) != 1:
            return False
        starts, ends = (self.samples[sources[column][0]] for column in ("starts_at", "ends_at"))
        return Look.DATE in starts.look & ends.look and (
            self.sheet.form == "xlsx" or any(map(str.__eq__, starts.cells, ends.cells))
        )
