"""The rows under a header, without the blank lines, rules and footers that tools put among them."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import dropwhile, islice
from operator import itemgetter

from fabroute.jobs.importer.formats.sheet import Line, Sheet, quoted
from fabroute.jobs.importer.formats.title_and_footer import RULE, is_remark, rows_claimed
from fabroute.jobs.importer.shapes.header import Header
from fabroute.jobs.importer.times.digits import Alike, group_alike, shapes_of

# Small enough to stay in the processor's cache.
_BATCH = 500
_MAX_FOOTER = 20
_ID_OR_TIME = re.compile(r"[ \t]*[\w-]*[0-9]", re.ASCII).match
_FRACTION = re.compile(r"[.,]?0*")


@dataclass
class BadRow:
    line: int
    reason: str
    cells: list[str] = field(default_factory=list)


@dataclass
class Batch:
    lines: list[int] = field(default_factory=list)
    rows: list[list[str]] = field(default_factory=list)
    bad: list[BadRow] = field(default_factory=list)
    # Lines of text that were passed over, and the number of rows that any of them claims.
    footers: list[str] = field(default_factory=list)
    claimed: int = 0
    _alike: dict[int, list[Alike]] = field(default_factory=dict)
    # For a position past the end of a row: the cells that were joined.
    joined: dict[int, list[str]] = field(default_factory=dict)

    def column(self, place: int) -> list[str]:
        if place in self.joined:
            return self.joined[place]
        return list(map(str.strip, map(itemgetter(place), self.rows)))

    def alike(self, place: int) -> list[Alike]:
        if place not in self._alike:
            self._alike[place] = group_alike(self.column(place))
        return self._alike[place]


def batches(sheet: Sheet, header: Header) -> Iterator[Batch]:
    lines = dropwhile(lambda line: line[0] <= header.line, sheet.lines())
    # Remarks are a footer only if no row follows them.
    remarks: list[BadRow] = []
    following = list(islice(lines, 1))
    while following:
        chunk = following + list(islice(lines, _BATCH - 1))
        following = list(islice(lines, 1))
        batch = (not remarks and _plain_rows(chunk, header)) or _sifted(chunk, header, remarks)
        if not following:
            batch.footers = [" ".join(remark.cells).strip() for remark in remarks]
            if sheet.ends_mid_line and batch.lines[-1:] == [chunk[-1][0]]:
                _set_aside_stump(batch, header)
        batch.joined = {place: [header.cell(row, place) for row in batch.rows] for place in header.joins}
        yield batch


def _plain_rows(chunk: list[Line], header: Header) -> Batch | None:
    """Most stretches of a file are plainly rows, and are spared a closer look."""
    numbers, rows = list(map(itemgetter(0), chunk)), list(map(itemgetter(1), chunk))
    if any(map(itemgetter(2), chunk)) or set(map(len, rows)) != {len(header.names)}:
        return None
    first = header.used[0]
    plain = all(map(_ID_OR_TIME, set(map(itemgetter(first), rows)))) and not _ID_OR_TIME(header.names[first])
    return Batch(numbers, rows) if plain and len(header.names) > 1 else None


def _sifted(chunk: list[Line], header: Header, remarks: list[BadRow]) -> Batch:
    batch, names, ours = Batch(), [name for name in header.names if name], header.used
    for line, cells, fault in chunk:
        filled = list(filter(None, map(str.strip, cells)))
        if all(map(RULE.fullmatch, filled)) or filled == names:
            continue
        if len(filled) == 1 and (claimed := rows_claimed(filled[0])) is not None:
            batch.claimed += claimed
            continue
        beside = len(cells) > ours[-1] and not any(cells[place].strip() for place in ours)
        if not fault and len(remarks) < _MAX_FOOTER and (beside or is_remark(filled, header.table)):
            remarks.append(BadRow(line, f"{quoted(' '.join(filled))} is not a row of the table", cells))
            continue
        batch.bad += remarks
        remarks.clear()
        if fault := fault or _misfit(cells, header):
            batch.bad.append(BadRow(line, fault, cells))
        else:
            batch.lines.append(line)
            batch.rows.append(cells)
    return batch


def _set_aside_stump(batch: Batch, header: Header) -> None:
    """A time that has lost its end is often still a time."""
    for column, place in header.places.items():
        if not column.endswith("_at") or place != len(batch.rows[-1]) - 1:
            continue
        *others, last = shapes_of(batch.column(place))
        longer = [shape for shape in others if shape.startswith(last)]
        if last and longer and not any(_FRACTION.fullmatch(shape, len(last)) for shape in longer):
            cells = batch.rows.pop()
            why = f"column {header.label(column)}: {quoted(cells[-1])} is cut short by the end of the file"
            batch.bad.append(BadRow(batch.lines.pop(), why, cells))
            return


def _misfit(cells: list[str], header: Header) -> str | None:
    width = len(header.names)
    if len(cells) < width:
        return (
            f"the row stops before column {quoted(header.names[len(cells)])}, "
            f"at the value {quoted(cells[-1])}: it has {len(cells)} cells and the header has {width}"
        )
    if extra := next((cell for cell in cells[width:] if cell.strip()), None):
        return (
            f"the value {quoted(extra)} lies past the last column: the row has {len(cells)} cells and the "
            f"header has {width}. A cell that holds the separator must be in quotes"
        )
    return None
