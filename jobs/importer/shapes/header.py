"""The row that names the columns, and the shape that those names give the sheet."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property, partial
from itertools import islice

from fabroute.jobs.importer.formats.sheet import Sheet, quoted
from fabroute.jobs.importer.formats.title_and_footer import RULE
from fabroute.jobs.importer.shapes.catalog import DURATIONS, LAYOUT, SHAPES, TIMES, RowShape
from fabroute.jobs.importer.shapes.mapping import OUR_COLUMNS, SiteMap, plain
from fabroute.jobs.importer.shapes.nearest_shape import ShapeChoice
from fabroute.jobs.importer.shapes.placing import named
from fabroute.jobs.importer.shapes.samples import ColumnSample, Look
from fabroute.jobs.importer.shapes.vocabulary import TOTALS, words_of
from fabroute.jobs.importer.times.two_cells import joined_time
from fabroute.storage.errors import FabrouteError

HEADER_WITHIN = 100
REQUIRED = {name: shape.required for name, shape in SHAPES.items() if shape.is_table}

_MAX_COLUMNS = 2000
_SAMPLE_ROWS = 500
_MOST_CODES = 200
_NAME = re.compile(r"\s*[^\d\s=+-]")
_UNDECODED = re.compile("[\udc80-\udcff]")
_NO_PART = re.compile(r"\W*(null|n/a)?\W*", re.IGNORECASE)


class NoTable(FabrouteError):
    """Nothing in the sheet looks like a column of ours."""


class NoShape(NoTable):
    """The sheet is near to a shape, but its names do not settle it."""

    def __init__(self, message: str, is_log: bool = False) -> None:
        super().__init__(message)
        self.is_log = is_log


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
    # For each of those that is a date and a time of day: the width of a clock in bare digits.
    clock_digits: dict[int, int] = field(default_factory=dict)
    shape_name: str | None = None
    # For a length of time: the seconds in its unit, where a name gives one.
    units: dict[str, float | None] = field(default_factory=dict)
    likely: dict[str, str] = field(default_factory=dict)

    @property
    def shape(self) -> RowShape:
        return SHAPES[self.shape_name or self.table]

    @cached_property
    def used(self) -> list[int]:
        return sorted({place for column in self.places for place in self.sources(column)})

    @property
    def ignored(self) -> list[str]:
        return [name for place, name in enumerate(self.names) if name and place not in self.used]

    def sources(self, column: str) -> tuple[int, ...]:
        return self.joins.get(self.places[column], (self.places[column],))

    def their_name(self, column: str) -> str:
        return "+".join(self.names[place] for place in self.sources(column))

    def label(self, column: str) -> str:
        theirs = self.their_name(column)
        return column if plain(theirs) == plain(column) else f"{quoted(theirs)} ({column})"

    def likely_mappings(self) -> dict[str, str]:
        return self.likely

    def cell(self, row: list[str], place: int) -> str:
        if place not in self.joins:
            return row[place].strip()
        parts = ["" if _NO_PART.fullmatch(row[part]) else row[part].strip() for part in self.joins[place]]
        if place in self.clock_digits:
            return joined_time(parts[0], " ".join(parts[1:]), self.clock_digits[place])
        # A device may have one port with no name, but a port means nothing without its device.
        return parts[0] and self.joiner.join(filter(None, parts))


def header_score(cells: list[str], site_map: SiteMap) -> tuple[int, int]:
    """How many of the cells are names that we know, and how many are names at all."""
    names = {
        plain(cell) or cell.strip()
        for cell in cells[:_MAX_COLUMNS]
        if _NAME.match(cell) or not cell.isascii()
    }
    known = names & (
        _HEADINGS | site_map.columns.keys() | {part for parts, _ in site_map.joins for part in parts}
    )
    return len(known), len(names)


# The other names of ours may as well be values.
_HEADINGS = {
    key
    for key, column in OUR_COLUMNS.items()
    if column not in (*SHAPES["readings"].needs[0], "enabled", "disabled", "device", "date", "x", "y")
}


def find_header(sheet: Sheet, site_map: SiteMap) -> Header:
    lines = islice(sheet.lines(), HEADER_WITHIN + _SAMPLE_ROWS)
    head = [(number, cells) for number, cells, _ in lines if "".join(cells).strip()]
    if not head:
        raise NoTable("it is empty. Export it again.")
    line, cells = max(head[:HEADER_WITHIN], key=lambda entry: header_score(entry[1], site_map))
    names = [cell.strip() for cell in cells]
    while names and not names[-1]:
        names.pop()
    if len(names) > _MAX_COLUMNS:
        raise FabrouteError(f"line {line}: it has more than {_MAX_COLUMNS:,} columns.")
    rows = [
        row
        for number, row in head
        if number > line and len(row) >= len(names) and row != cells and not RULE.fullmatch("".join(row))
    ]
    samples = [ColumnSample([row[place].strip() for row in rows]) for place in range(len(names))]

    choice = ShapeChoice(names, samples, site_map)
    shape = choice.settled()
    if shape is None:
        raise _no_shape(choice, names, line, sheet)
    for column, at in named(shape, names, site_map).items():
        if len(at) > 1 and column in choice.sources[shape.name] and not _same_throughout(sheet, line, at):
            raise FabrouteError(
                f"line {line}: columns {at[0] + 1} and {at[1] + 1} ({quoted(names[at[0]])}, "
                f"{quoted(names[at[1]])}) are both {column}. Rename or remove one."
            )
    header = _header(choice, shape, names, line, sheet, site_map)
    is_bare = shape.name in LAYOUT and shape.name != site_map.shape and {*header.places} == {*shape.required}
    if is_bare and sheet.name is not None and any(words_of(name) & TOTALS for name in header.ignored):
        raise NoShape(f"it looks like a summary. If it is {shape.meaning}, add: --shape {shape.name}")
    for column in header.places:
        site_map.heed(header.their_name(column), column)
        site_map.heed(names[header.sources(column)[0]], "date")
    return header


def _header(
    choice: ShapeChoice, shape: RowShape, names: list[str], line: int, sheet: Sheet, site_map: SiteMap
) -> Header:
    sources = choice.sources[shape.name]
    places = {
        column: at[0] if len(at) == 1 else len(names) + index
        for index, (column, at) in enumerate(sources.items())
    }
    joins = {places[column]: at for column, at in sources.items() if len(at) > 1}
    clocks = {places[column]: at[1] for column, at in sources.items() if len(at) > 1 and column in TIMES}
    has_others = sum(map(bool, names)) > len({place for at in sources.values() for place in at})
    return Header(
        line,
        names,
        shape.table,
        places,
        joins,
        site_map.joiner,
        dict.fromkeys(clocks, max((_clock_digits(sheet, line, at) for at in clocks.values()), default=0)),
        shape.name,
        {
            column: site_map.unit(names[sources[column][0]])
            for column in (*DURATIONS, "seconds")
            if column in sources
        },
        choice.proposal(shape.name).pairs if has_others else {},
    )


def _no_shape(choice: ShapeChoice, names: list[str], line: int, sheet: Sheet) -> FabrouteError:
    nearest = choice.nearest()
    if any(map(_UNDECODED.search, names)) and (nearest.lacking or not nearest.named):
        return FabrouteError(f"line {line}: the header cannot be read: {sheet.undecodable}.")
    shown = ", ".join(quoted(name) for name in names[:40] if name)
    is_data = any(ColumnSample([name]).look & (Look.TIME | Look.DATE) for name in names[:40])
    is_unknown = not any(choice.sources.values()) and nearest.named < 2
    if (is_data and is_unknown) or (is_unknown and (nearest.lacking or nearest.shape.name in LAYOUT)):
        return NoTable(
            f"no column of fabroute's is named in the first {HEADER_WITHIN} lines. Line {line} has "
            f"{shown}. Add a header row, or name its columns with --map THEIRS=OURS. "
            + " ".join(f"{table} needs {', '.join(columns)}." for table, columns in REQUIRED.items())
        )
    shape, doubt = nearest.shape, choice.doubt()
    missing = choice.missing(shape)
    why = f"has no column {', '.join(missing)}" if missing else doubt or "not all of its columns are named"
    aside = f" It is not loaded as it stands: {doubt}." if missing and doubt else ""
    theirs = " In place of THEIRS, write the column's name." * bool(nearest.lacking)
    return NoShape(
        f"line {line}: it looks like {shape.name} ({shape.meaning}), but {why}.{aside} "
        f"Columns found: {shown}.{theirs} "
        f"If this is right, add: {choice.flags(nearest, partial(_codes, sheet, line))}",
        is_log=shape.name not in LAYOUT and not nearest.lacking,
    )


def _cells(sheet: Sheet, line: int, place: int) -> Iterator[str]:
    return (
        cells[place].strip() for number, cells, _ in sheet.lines() if number > line and len(cells) > place
    )


def _codes(sheet: Sheet, line: int, place: int) -> set[str]:
    codes = set()
    for cell in _cells(sheet, line, place):
        codes.add(cell)
        if len(codes) > _MOST_CODES:
            break
    return codes


def _clock_digits(sheet: Sheet, line: int, place: int) -> int:
    """830 is half past eight if no value is longer than 2359, and else 00:08:30."""
    for cell in _cells(sheet, line, place):
        if ":" in cell or (cell.isdigit() and len(cell) > 4):
            return 6
    return 4


def _same_throughout(sheet: Sheet, line: int, places: list[int]) -> bool:
    """A query with a join often gives its key twice."""
    rows = (cells for number, cells, _ in sheet.lines() if number > line and len(cells) > places[-1])
    return all(len({cells[place].strip() for place in places}) == 1 for cells in rows)
