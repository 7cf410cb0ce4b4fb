"""A from/to matrix, as a route master with one row for each filled cell."""

import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

from fabroute.jobs.importer.formats.sheet import Line, Sheet
from fabroute.jobs.importer.formats.title_and_footer import RULE, TOTAL

# What the cells may hold, and our name for a column of that.
CELLS = {"seconds": "seconds", "minutes": "nominal_minutes", "mm": "length_mm", "m": "length_m", "links": ""}

_FIRST_LINES = 100
_NO_EDGE = re.compile(
    r"\W*(?:0+(?:[.,:]0+)*|inf(?:inity)?|null|none|n/?a|nan|no?|false|f)?\W*", re.IGNORECASE
)
_EDGE_MARKS = frozenset("○●✓✔*+")
_LINK = re.compile(r"1(?:[.,]0+)?|[xyo○●✓✔*+]|yes|true", re.IGNORECASE)
_FIGURE = re.compile(r"[-+]?[0-9][0-9.,:' ]*(?:[eE][-+]?[0-9]+)? ?[a-z]{0,3}")
_CORNER = re.compile(r"\W*(?:from\W+to|to\W+from)\W*$", re.IGNORECASE)
_TO_FIRST = re.compile(r"\W*(?:to|dest\w*|nach)[^\\/]*[\\/]", re.IGNORECASE)


class Matrix(NamedTuple):
    line: int
    # The position of the column that names the rows, and each other column's node by its position.
    side: int
    top: dict[int, str]
    # Whether the corner says that a row is where an edge ends.
    is_turned: bool
    has_only_links: bool


def find_matrix(sheet: Sheet) -> Matrix | None:
    """Find a matrix's top row: its names recur in the first column, or its corner says from/to."""
    lines = [
        (number, list(map(str.strip, cells))) for number, cells, _ in islice(sheet.lines(), _FIRST_LINES)
    ]
    lines = [(number, cells) for number, cells in lines if not RULE.fullmatch("".join(cells))]
    # A title has fewer cells than the rows under it. The top row is as wide as they are, though its corner
    # may be blank.
    widest = max((max(at for at, cell in enumerate(cells) if cell) for _, cells in lines), default=0)
    index = next(
        (
            index
            for index, (_, cells) in enumerate(lines)
            if any(cells[widest:]) and sum(map(bool, cells)) > 1
        ),
        None,
    )
    if index is None or not (below := [row for _, row in lines[index + 1 :] if sum(map(bool, row)) > 1]):
        return None
    number, cells = lines[index]
    side = min(next(place for place, cell in enumerate(row) if cell) for row in below)
    top = {at: cell for at, cell in enumerate(cells) if at > side and cell and not TOTAL.fullmatch(cell)}
    rows = [row for row in below if not TOTAL.fullmatch(row[side])]
    sides, tops = {row[side] for row in rows}, {*top.values()}
    names_again = len(tops & sides) > max(1, min(len(tops), len(rows)) / 2)
    if len(tops) < max(2, len(top)) or not (names_again or _CORNER.match(cells[side])):
        return None
    filled = [row[at] for row in rows for at in top if at < len(row) and _is_edge(row[at])]
    if 2 * sum(bool(_FIGURE.fullmatch(cell) or _LINK.fullmatch(cell)) for cell in filled) <= len(filled):
        return None
    return Matrix(number, side, top, bool(_TO_FIRST.match(cells[side])), all(map(_LINK.fullmatch, filled)))


def as_edges(sheet: Sheet, matrix: Matrix, holds: str) -> Sheet:
    """`holds` is a key of CELLS."""
    ends = ["to_node", "from_node"] if matrix.is_turned else ["from_node", "to_node"]
    names, width = [*ends, CELLS[holds]] if CELLS[holds] else ends, max(matrix.top) + 1

    def lines() -> Iterator[Line]:
        yield matrix.line, names, None
        top = None
        for number, cells, fault in sheet.lines():
            cells = list(map(str.strip, cells))
            top = cells if number == matrix.line else top
            if top is None or cells == top or sum(map(bool, cells)) < 2 or RULE.fullmatch("".join(cells)):
                continue
            if len(cells) < width or any(cells[len(top) :]):
                fault = f"the row has {len(cells)} cells, and the top of the matrix has {len(top)}"
            if fault:
                yield number, cells, fault
            elif not TOTAL.fullmatch(node := cells[matrix.side]):
                for at, other in matrix.top.items():
                    if other != node and _is_edge(cells[at]):
                        yield number, [node, other, cells[at]][: len(names)], None

    return replace(
        sheet,
        form=f"{sheet.form}, a matrix",
        lines=lines,
        grids=lambda *_: iter([None]),
        numeric_columns=set(),
    )


def _is_edge(cell: str) -> bool:
    return cell in _EDGE_MARKS or not _NO_EDGE.fullmatch(cell)
