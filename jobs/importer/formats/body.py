"""The rows under a header, without the blank lines, rules and footers that tools put among them."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from itertools import dropwhile, islice
from operator import itemgetter

from fabroute.jobs.importer.formats.sheet import Grid, Line, Sheet, quoted
from fabroute.jobs.importer.formats.title_and_footer import RULE, is_remark, rows_claimed
from fabroute.jobs.importer.shapes.header import Header
from fabroute.jobs.importer.times.digits import Alike, group_alike, shapes_of

# Enough to spread numpy's cost for each call, and few enough to stay in the processor's cache.
_BATCH = 2000
_BATCH_CELLS = 100_000
_MAX_FOOTER = 20
_ID_OR_TIME = re.compile(r"[ \t]*[\w-]*[0-9]", re.ASCII).match
_FRACTION = re.compile(r"[.,]?0*")


@dataclass
class BadRow:
    line: int
    reason: str
    cells: list[str] = field(default_factory=list)
    # fabroute's name for the column, if a single cell is at fault.
    column: str | None = None


class _Rows:
    """A view of a grid by rows. They are built on demand, since few are ever needed."""

    def __init__(self, grid: Grid) -> None:
        self._grid = grid

    def __len__(self) -> int:
        return len(self._grid[0])

    def __getitem__(self, index: int) -> list[str]:
        return [column[index] for column in self._grid]

    def __iter__(self) -> Iterator[list[str]]:
        return map(list, zip(*self._grid, strict=True))


@dataclass
class Batch:
    lines: list[int] = field(default_factory=list)
    rows: list[list[str]] | _Rows = field(default_factory=list)
    bad: list[BadRow] = field(default_factory=list)
    # The footer lines that were skipped, and the row count that they state.
    footers: list[str] = field(default_factory=list)
    claimed: int = 0
    _alike: dict[int, list[Alike]] = field(default_factory=dict)
    # A cache of columns by position. Joined columns have positions past the end of a row.
    columns: dict[int, list[str]] = field(default_factory=dict)

    def column(self, place: int) -> list[str]:
        if place not in self.columns:
            self.columns[place] = [row[place].strip() for row in self.rows]
        return self.columns[place]

    def alike(self, place: int) -> list[Alike]:
        if place not in self._alike:
            self._alike[place] = group_alike(self.column(place))
        return self._alike[place]


def batches(sheet: Sheet, header: Header) -> Iterator[Batch]:
    for batch in _batches(sheet, header):
        batch.columns |= {place: [header.cell(row, place) for row in batch.rows] for place in header.joins}
        yield batch


def _batches(sheet: Sheet, header: Header) -> Iterator[Batch]:
    passed = header.line
    for grid in sheet.grids(passed, len(header.names)):
        if grid is None or not _are_plain(grid[header.used[0]], header):
            break
        columns = {place: list(map(str.strip, grid[place])) for place in header.used}
        yield Batch(list(range(passed + 1, passed + 1 + len(grid[0]))), _Rows(grid), columns=columns)
        passed += len(grid[0])
    else:
        return
    yield from _line_by_line(dropwhile(lambda line: line[0] <= passed, sheet.lines()), sheet, header)


def _line_by_line(lines: Iterator[Line], sheet: Sheet, header: Header) -> Iterator[Batch]:
    # Remarks are a footer only if no row follows them.
    remarks: list[BadRow] = []
    following = list(islice(lines, 1))
    while following:
        chunk = following + list(islice(lines, min(_BATCH, _BATCH_CELLS // len(header.names)) - 1))
        following = list(islice(lines, 1))
        batch = (not remarks and _plain_rows(chunk, header)) or _sifted(chunk, header, remarks)
        if not following:
            batch.footers = [" ".join(remark.cells).strip() for remark in remarks]
            if sheet.ends_mid_line and batch.lines[-1:] == [chunk[-1][0]]:
                _set_aside_stump(batch, header)
        yield batch


def _plain_rows(chunk: list[Line], header: Header) -> Batch | None:
    """The fast path, for a chunk that holds only ordinary rows. None if it needs a closer look."""
    numbers, rows = list(map(itemgetter(0), chunk)), list(map(itemgetter(1), chunk))
    if any(map(itemgetter(2), chunk)) or set(map(len, rows)) != {len(header.names)}:
        return None
    return Batch(numbers, rows) if _are_plain(map(itemgetter(header.used[0]), rows), header) else None


def _are_plain(first_cells: Iterable[str], header: Header) -> bool:
    is_telling = len(header.names) > 1 and not _ID_OR_TIME(header.names[header.used[0]])
    return is_telling and all(map(_ID_OR_TIME, set(first_cells)))


def _sifted(chunk: list[Line], header: Header, remarks: list[BadRow]) -> Batch:
    batch, names, ours = Batch(), [name for name in header.names if name], header.used
    rows = batch.rows = list[list[str]]()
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
            rows.append(cells)
    return batch


def _set_aside_stump(batch: Batch, header: Header) -> None:
    """Reject the last row if the file ends in the middle of its time, which may still parse."""
    for column, place in header.places.items():
        if not column.endswith("_at") or place != len(batch.rows[-1]) - 1:
            continue
        *others, last = shapes_of(batch.column(place))
        longer = [shape for shape in others if shape.startswith(last)]
        if last and longer and not any(_FRACTION.fullmatch(shape, len(last)) for shape in longer):
            *batch.rows, cells = batch.rows
            batch.columns.clear()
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
