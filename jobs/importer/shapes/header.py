"""The row that names the columns, and the shape that those names give the sheet."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

from fabroute.jobs.importer.formats.sheet import MAX_COLUMNS, quoted
from fabroute.jobs.importer.questions import Flag, offered
from fabroute.jobs.importer.shapes.catalog import SHAPES, RowShape
from fabroute.jobs.importer.shapes.mapping import OUR_COLUMNS, SiteMap, plain
from fabroute.jobs.importer.times.two_cells import date_and_clock, joined_time, on_the_clock
from fabroute.storage.errors import FabrouteError

HEADER_WITHIN = 100
REQUIRED = {name: shape.required for name, shape in SHAPES.items() if shape.is_table}

_NAME = re.compile(r"\s*[^\d\s=+-]")
_NO_PART = re.compile(r"\W*(null|n/a)?\W*", re.IGNORECASE)


class NoTable(FabrouteError):
    """Nothing in the sheet looks like a column of ours."""


class NoShape(NoTable):
    """The sheet holds a table, but its names do not settle how to read it."""

    def __init__(self, text: str, flags: Sequence[Flag] = ()) -> None:
        super().__init__(f"{text}\n{offered(flags)}" if flags else text)
        self.text, self.flags = text, flags


@dataclass(frozen=True)
class Header:
    line: int
    names: list[str]
    table: str
    # Our column, and its position in a row.
    places: dict[str, int]
    # A position past the end of a row, and the cells that are joined to fill it.
    joins: dict[int, tuple[int, ...]] = field(default_factory=dict)
    joiner: str = "_"
    # For each joined date and time of day: the number of digits in a time such as 0830 or 083000.
    clock_digits: dict[int, int] = field(default_factory=dict)
    shape_name: str | None = None
    # For a measure: its unit in seconds, metres or metres a second, where a name gives one.
    units: dict[str, float | None] = field(default_factory=dict)
    likely: dict[str, str] = field(default_factory=dict)
    # If times of day are counts since midnight, the length of their unit in seconds.
    clock_unit: float | None = None
    # In metres a second, for rails that give none.
    speed: float | None = None
    # A position, and the values there whose rows the user leaves out.
    left_out: dict[int, frozenset[str]] = field(default_factory=dict)
    # For closures: whether a date with no time means the whole day, and whether a time of midnight does too.
    takes_days: bool = False
    midnights_are_days: bool = False
    # In a log: the times whose first values are all midnight.
    dates_only: tuple[str, ...] = ()

    @property
    def shape(self) -> RowShape:
        return SHAPES[self.shape_name or self.table]

    @cached_property
    def used(self) -> list[int]:
        return sorted({place for column in self.places for place in self.sources(column)})

    @property
    def ignored(self) -> list[str]:
        return [name for place, name in enumerate(self.names) if name and place not in self.used]

    @property
    def is_literal(self) -> bool:
        """Whether all columns have fabroute's own names and need no interpretation."""
        return self.shape.name not in ("visits", "events") and all(
            self.label(column) == column for column in self.places
        )

    def sources(self, column: str) -> tuple[int, ...]:
        return self.joins.get(self.places[column], (self.places[column],))

    def their_name(self, column: str) -> str:
        return "+".join(self.names[place] for place in self.sources(column))

    def label(self, column: str) -> str:
        theirs = self.their_name(column)
        return column if plain(theirs) == plain(column) else f"{quoted(theirs)} ({column})"

    def likely_mappings(self) -> dict[str, str]:
        return self.likely

    def leaves_out(self, place: int, cell: str) -> bool:
        """Whether --leave-out drops rows with this cell. A `*` matches any value that is not blank."""
        codes = self.left_out.get(place, frozenset())
        return cell.casefold() in codes or ("*" in codes and not _NO_PART.fullmatch(cell))

    def cell(self, row: list[str], place: int) -> str:
        if place not in self.joins:
            return row[place].strip()
        parts = self._parts(row, place)
        if place not in self.clock_digits:
            # A device may have one port with no name, but a port means nothing without its device.
            return parts[0] and self.joiner.join(filter(None, parts))
        date, clock = date_and_clock(parts)
        if clock:
            return joined_time(date, on_the_clock(clock, self.clock_digits[place], self.clock_unit))
        has_own_date = sum(at[0] == self.joins[place][0] for at in self.joins.values()) == 1
        return date if self.takes_days and has_own_date else ""

    def clock(self, row: list[str], place: int) -> str:
        """The time of day of a joined time. It may be past 24:00."""
        clock = date_and_clock(self._parts(row, place))[1]
        return on_the_clock(clock, self.clock_digits[place], self.clock_unit)

    def _parts(self, row: list[str], place: int) -> list[str]:
        return ["" if _NO_PART.fullmatch(row[part]) else row[part].strip() for part in self.joins[place]]


def header_score(cells: list[str], site_map: SiteMap) -> tuple[int, int]:
    """How many of the cells are names that we know, and how many are names at all."""
    names = {
        plain(cell) or cell.strip() for cell in cells[:MAX_COLUMNS] if _NAME.match(cell) or not cell.isascii()
    }
    known = names & (
        _HEADINGS | site_map.columns.keys() | {part for parts, _ in site_map.joins for part in parts}
    )
    return len(known), len(names)


# The column names that identify a header row. Our other names could also be cell values.
_HEADINGS = {
    key
    for key, column in OUR_COLUMNS.items()
    if column not in (*SHAPES["readings"].needs[0], "enabled", "disabled", "device", "date", "x", "y")
    and column not in ("direction", "length", "speed")
}
