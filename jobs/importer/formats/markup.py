"""What a web report saves as .xls: an HTML table, or Excel 2003's XML."""

from collections.abc import Iterable, Iterator
from html.parser import HTMLParser

from fabroute.jobs.importer.formats.encoding import LONG_LINE, MAX_LINE
from fabroute.jobs.importer.formats.sheet import Line
from fabroute.storage.errors import FabrouteError

_ROWS, _CELLS = ("tr", "row"), ("td", "th", "cell")
_MOST_CELLS = 20_000


class _TableParser(HTMLParser):
    def __init__(self) -> None:
        super().__init__()
        self.finished: list[list[str]] = []
        self._row: list[str] = []
        self._in_cell = False
        self._spanned = self._letters = 0

    def handle_starttag(self, tag: str, attrs: list[tuple[str, str | None]]) -> None:
        if tag in _ROWS:
            self.end_row()
        elif tag in _CELLS:
            numbers = {name: int(value[:5]) for name, value in attrs if value and value.isdecimal()}
            # The XML leaves out blank cells, and numbers the next one.
            self._row += [""] * max(self._spanned + 1, numbers.get("ss:index", 0) - len(self._row))
            self._in_cell, self._spanned = (
                True,
                numbers.get("colspan", 1) - 1 + numbers.get("ss:mergeacross", 0),
            )
            if len(self._row) > _MOST_CELLS:
                raise FabrouteError(LONG_LINE)
        elif tag == "br":
            self.handle_data(" ")

    def handle_endtag(self, tag: str) -> None:
        if tag in (*_ROWS, "table"):
            self.end_row()
        elif tag in _CELLS:
            self._in_cell = False

    def handle_data(self, data: str) -> None:
        if self._in_cell:
            self._row[-1] += data
            self._letters += len(data)
        if self._letters > MAX_LINE:
            raise FabrouteError(LONG_LINE)

    def end_row(self) -> None:
        if self._row:
            self.finished.append(self._row)
        self._row, self._in_cell, self._spanned, self._letters = [], False, 0, 0

    @property
    def is_mid_row(self) -> bool:
        return bool(self._row)


def table_rows(text: Iterable[str]) -> Iterator[Line]:
    """The table's rows with their numbers. Each is padded to the width of the widest so far."""
    parser, number, width = _TableParser(), 0, 0
    for piece in text:
        parser.feed(piece)
        for cells in parser.finished:
            number, width = number + 1, max(width, len(cells))
            yield number, cells + [""] * (width - len(cells)), None
        parser.finished.clear()
    if parser.is_mid_row:
        raise FabrouteError(f"it is cut short in row {number + 1}. Export it again.")
