"""The row that names the columns, and the table that those names belong to."""

import re
from dataclasses import dataclass, field
from itertools import islice

from fabroute.jobs.importer.formats.sheet import Sheet, quoted
from fabroute.jobs.importer.shapes.mapping import OUR_COLUMNS, SiteMap, plain
from fabroute.jobs.importer.shapes.suggestions import as_options, suggest
from fabroute.storage.errors import FabrouteError
from fabroute.storage.ingest.loading import COLUMNS

HEADER_WITHIN = 100
REQUIRED = {
    "edge_traversal": ("command_id", "seq", "from_node", "to_node"),
    "transport_command": ("command_id", "decided_at", "origin", "destination", "path"),
    "telemetry_event": ("observed_at", "node_id", "kind", "value"),
    "closure": ("starts_at",),
    "edge": ("from_node", "to_node"),
    "node": ("node_id",),
    "device": ("device_id",),
}
_LAYOUT = ("edge", "node", "device")
_USUAL_JOINS = [
    (("fromdevice", "fromport"), "from_node"),
    (("device", "port"), "from_node"),
    (("todevice", "toport"), "to_node"),
    (("nextdevice", "nextport"), "to_node"),
]

_MAX_COLUMNS = 2000
_NAME = re.compile(r"\s*[^\d\s=+-]")
_UNDECODED = re.compile("[\udc80-\udcff]")


class NoTable(FabrouteError):
    """Nothing in the sheet looks like a column of ours."""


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

    def sources(self, column: str) -> tuple[int, ...]:
        return self.joins.get(self.places[column], (self.places[column],))

    @property
    def used(self) -> list[int]:
        return sorted({place for column in self.places for place in self.sources(column)})

    def their_name(self, column: str) -> str:
        return "+".join(self.names[place] for place in self.sources(column))

    def cell(self, row: list[str], place: int) -> str:
        parts = (row[part].strip() for part in self.joins.get(place, (place,)))
        return self.joiner.join(filter(None, parts))

    @property
    def ignored(self) -> list[str]:
        return [name for place, name in enumerate(self.names) if name and place not in self.used]

    def label(self, column: str) -> str:
        theirs = self.their_name(column)
        return column if plain(theirs) == plain(column) else f"{quoted(theirs)} ({column})"

    def likely_mappings(self) -> dict[str, str]:
        return suggest(self.ignored, (column for column in COLUMNS[self.table] if column not in self.places))


def header_score(cells: list[str], site_map: SiteMap) -> tuple[int, int]:
    """How many of the cells are names that we know, and how many are names at all."""
    names = {
        plain(cell) or cell.strip()
        for cell in cells[:_MAX_COLUMNS]
        if _NAME.match(cell) or not cell.isascii()
    }
    return sum(name in OUR_COLUMNS or name in site_map.columns for name in names), len(names)


def find_header(sheet: Sheet, site_map: SiteMap) -> Header:
    head = [
        (number, cells) for number, cells, _ in islice(sheet.lines(), HEADER_WITHIN) if "".join(cells).strip()
    ]
    if not head:
        raise NoTable("it is empty. Export it again.")
    line, cells = max(head, key=lambda entry: header_score(entry[1], site_map))
    names = [cell.strip() for cell in cells]
    while names and not names[-1]:
        names.pop()
    if len(names) > _MAX_COLUMNS:
        raise FabrouteError(f"line {line}: it has more than {_MAX_COLUMNS:,} columns.")

    found = {table: _places(names, table, site_map) for table in REQUIRED}
    places = {table: {column: at[0] for column, at in found[table].items()} for table in REQUIRED}
    headers = [_joined(Header(line, names, table, places[table]), site_map) for table in REQUIRED]
    header = max(headers, key=_fit)
    if missing := _missing(header):
        raise _missing_columns(header, missing, sheet)
    for column, at in found[header.table].items():
        if len(at) > 1 and not _same_throughout(sheet, line, at):
            raise FabrouteError(
                f"line {line}: columns {at[0] + 1} and {at[1] + 1} ({quoted(names[at[0]])}, "
                f"{quoted(names[at[1]])}) are both {column}. Rename or remove one."
            )
    return header


def _places(names: list[str], table: str, site_map: SiteMap) -> dict[str, list[int]]:
    native: dict[str, list[int]] = {}
    mapped: dict[str, list[int]] = {}
    for place, name in enumerate(names):
        meanings = {*site_map.columns.get(plain(name) or name, ())}.intersection(COLUMNS[table])
        for column in meanings:
            mapped.setdefault(column, []).append(place)
        if not meanings and (column := OUR_COLUMNS.get(plain(name), "")) in COLUMNS[table]:
            native.setdefault(column, []).append(place)
    # A mapping overrules a column that merely happens to have our name.
    found = native | mapped
    return {column: found[column] for column in COLUMNS[table] if column in found}


def _joined(header: Header, site_map: SiteMap) -> Header:
    names, places, joins = list(map(plain, header.names)), dict(header.places), {}
    for parts, column in (*site_map.joins, *(join for join in _USUAL_JOINS if join[1] not in places)):
        if column in COLUMNS[header.table] and {*parts} <= {*names} and places.get(column) not in joins:
            at = tuple(map(names.index, parts))
            places = {
                ours: place
                for ours, place in places.items()
                if place not in at or ours in site_map.columns.get(names[place], ())
            }
            places[column] = len(names) + len(joins)
            joins[places[column]] = at
    return Header(header.line, header.names, header.table, places, joins, site_map.joiner)


def _fit(header: Header) -> tuple[bool, float]:
    """A node list needs one column only, so it must not win over another table that lacks a name or two."""
    required = REQUIRED[header.table]
    likely = header.likely_mappings()
    complete = header.table not in _LAYOUT and all(column in header.places for column in required)
    return complete, len(header.places) + 0.45 * len(likely) + 0.1 * (not _missing(header))


def _missing(header: Header) -> list[str]:
    missing = [column for column in REQUIRED[header.table] if column not in header.places]
    # The table allows it, but such rows never count, and a column left over is probably the one.
    if header.table == "edge_traversal" and "completed_at" not in header.places and header.ignored:
        missing.append("completed_at")
    return missing


def _missing_columns(header: Header, missing: list[str], sheet: Sheet) -> FabrouteError:
    if any(map(_UNDECODED.search, header.names)) and all(
        name.isascii() for name in header.likely_mappings().values()
    ):
        return FabrouteError(f"line {header.line}: the header cannot be read: {sheet.undecodable}.")
    shown = ", ".join(quoted(name) for name in header.names[:40] if name)
    likely = header.likely_mappings()
    if not header.places and len(likely) < 2:
        return NoTable(
            f"no column of fabroute's is named in the first {HEADER_WITHIN} lines. Line {header.line} has "
            f"{shown}. Add a header row, or name its columns with --map THEIRS=OURS. "
            + " ".join(f"{table} needs {', '.join(columns)}." for table, columns in REQUIRED.items())
        )
    options = as_options(likely | {column: "THEIRS" for column in missing if column not in likely})
    return FabrouteError(
        f"line {header.line}: it looks like {header.table}, but has no column {', '.join(missing)}. "
        f"Columns found: {shown}. If this is right, add: {options}"
    )


def _same_throughout(sheet: Sheet, line: int, places: list[int]) -> bool:
    """A query with a join often gives its key twice."""
    rows = (cells for number, cells, _ in sheet.lines() if number > line and len(cells) > places[-1])
    return all(len({cells[place].strip() for place in places}) == 1 for cells in rows)
