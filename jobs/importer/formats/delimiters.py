"""How a text file's lines are cut into cells."""

import csv
import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator

from fabroute.jobs.importer.formats.sheet import Grid, Line
from fabroute.jobs.importer.formats.title_and_footer import rows_claimed
from fabroute.jobs.importer.shapes.header import header_score
from fabroute.jobs.importer.shapes.mapping import SiteMap
from fabroute.storage.errors import FabrouteError

_SEPARATORS = ",\t;|^~\x1f\x01: "
_SEPARATOR_NAMES = {",": "commas", "\t": "tabs", ";": "semicolons", " ": "spaces"}
# A Unicode noncharacter. It fills the second screen column of a double-width character.
_FILLER = "\uffff"
_UNDERLINE = re.compile(r"-+(?: +-+)+\s*")

Splitter = Callable[[Iterable[str]], Iterator[Line]]


def separator_of(layout: str) -> str | None:
    """The layout's separator, or None if `as_grid` cannot split that layout."""
    return next((mark for mark in _SEPARATORS.strip(" ") if _name(mark) == layout), None)


def as_grid(block: str, mark: str, width: int) -> Grid | None:
    """Split a block into columns quickly. None unless every line is unquoted and has `width` cells."""
    block = block.replace("\r\n", "\n")
    if any(odd in block for odd in '"\r\ufeff') or not block.endswith("\n") or _has_long_line(block):
        return None
    cells, rows = block.replace("\n", f"{mark}\n{mark}").split(mark), block.count("\n")
    if len(cells) != rows * (width + 1) + 1 or cells[width :: width + 1].count("\n") != rows:
        return None
    return [cells[place : -1 : width + 1] for place in range(width)]


def _has_long_line(block: str) -> bool:
    """Whether a cell could exceed the CSV size limit. Such a line spans one whole half-limit window."""
    half = csv.field_size_limit() // 2
    return any(block.find("\n", start, start + half) < 0 for start in range(0, len(block), half))


def _name(mark: str) -> str:
    return f"separated by {_SEPARATOR_NAMES.get(mark, repr(mark))}"


def find_layout(head: list[str], site_map: SiteMap) -> tuple[str, Splitter]:
    """The way of cutting lines into cells that gives the most convincing header."""
    text = "".join(head)
    layouts = {_name(mark): _separated_by(mark) for mark in _SEPARATORS if mark == "," or mark in text}
    if underline := next(filter(_UNDERLINE.fullmatch, head), None):
        layouts = {"fixed-width columns": _fixed_width(underline), **layouts}

    def score(name: str) -> tuple[int, bool, bool, int]:
        rows = [cells for line in head for _, cells, _ in layouts[name]([line[:20_000]])]
        known, names = max((header_score(cells, site_map) for cells in rows), default=(0, 0))
        is_plain = not name.endswith(("spaces", "':'"))
        # The top of a matrix may be all numbers.
        is_wide = is_plain and 2 * sum(len(row) > 2 for row in rows) > len(rows)
        return known, names > 1 and is_plain, is_wide and names < 2, names

    best = max(layouts, key=score)
    if score(best)[2:] < (False, 2):
        # With one column, a quoted separator is part of a name.
        return best, _separated_by(",", unwrap=False) if best.endswith("commas") else layouts[best]
    return best, layouts[best]


def _separated_by(mark: str, unwrap: bool = True) -> Splitter:
    def split(lines: Iterable[str]) -> Iterator[Line]:
        reader = csv.reader(lines, delimiter=mark, skipinitialspace=True)
        ended = 0
        try:
            for cells in reader:
                began, ended = ended + 1, reader.line_num
                if len(cells) == 1 and unwrap and mark in cells[0] and began == ended:
                    # A spreadsheet that expects another separator saves each line as one cell, in quotes.
                    cells = next(csv.reader(cells, delimiter=mark, skipinitialspace=True))
                yield began, cells, None if began == ended else _runaway_quote(cells, mark, ended)
        except csv.Error:
            raise FabrouteError(
                f"line {ended + 1}: a cell is longer than {csv.field_size_limit():,} characters. "
                "Look for a quote that is never closed."
            ) from None

    return split


def _runaway_quote(cells: list[str], mark: str, ended: int) -> str | None:
    """A quoted cell may hold line breaks, but not what look like further rows."""
    if any(cell.count(mark) >= max(2, len(cells) - 1) for cell in cells if "\n" in cell or "\r" in cell):
        return f"a quote opens here and is not closed, so the row runs on to line {ended}"
    return None


def _fixed_width(underline: str) -> Splitter:
    """SQL tools underline each column's name for the column's whole width."""
    starts = [run.start() for run in re.finditer("-+", underline)]
    spans = [slice(start, end) for start, end in zip(starts, [*starts[1:], None], strict=True)]

    def cells_of(line: str) -> list[str]:
        if rows_claimed(line.strip()) is not None:
            return [line]
        # SQL Server pads to a count of characters, and Oracle to the width on a screen.
        for laid_out in (line,) if line.isascii() else (line, "".join(map(_as_displayed, line))):
            if not any(laid_out[start - 1 : start].strip() for start in starts[1:]):
                return [laid_out[span].replace(_FILLER, "") for span in spans]
        return [line]

    return lambda lines: ((number, cells_of(line), None) for number, line in enumerate(lines, 1))


def _as_displayed(letter: str) -> str:
    return letter + _FILLER if unicodedata.east_asian_width(letter) in "WF" else letter
