"""One table of text cells: a file, a member of an archive, or one sheet of a workbook."""

import json
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from datetime import date, datetime, time

MAX_COLUMNS = 2000

# A line's number, its cells, and its fault if it has one. If a format stores the column names separately from
# the rows, they are line 0.
Line = tuple[int, list[str], str | None]
Grid = list[list[str]]


@dataclass
class Sheet:
    name: str | None
    form: str
    # Starts again from the top at each call.
    lines: Callable[[], Iterator[Line]]
    share_read: Callable[[], float]
    # What to say of a cell whose bytes could not be decoded.
    undecodable: str = "it holds a broken character"
    # Known once a text file has been read: its last line has no line end.
    ends_mid_line: bool = False
    encoding_in_doubt: bool = False
    codec: str = "utf-8"
    # Filled while reading a workbook: the positions of columns with cells stored as numbers.
    numeric_columns: set[int] = field(default_factory=set)
    # The workbook shows some numbers with leading zeros that it does not store.
    pads_numbers: bool = False
    # The fast path. Given the lines to skip and the row width, it yields blocks of ordinary rows as columns.
    # It yields None at the first block that needs line-by-line reading.
    grids: Callable[[int, int], Iterator[Grid | None]] = lambda skipped, width: iter([None])


class BadValue(ValueError):
    """A cell cannot be read. The message follows the cell's value, as in "is not a number"."""


def as_text(value: object) -> str:
    """A cell of a format that has types, as a text file would write it."""
    if isinstance(value, str):
        return value
    if isinstance(value, date):
        return (value if isinstance(value, datetime) else datetime.combine(value, time())).isoformat()
    if isinstance(value, float):
        # Past this, a number no longer holds every digit that was typed.
        return f"{value:.14E}" if abs(value) >= 2**53 else repr(value).removesuffix(".0")
    if isinstance(value, bytes):
        return value.decode("utf-8", "surrogateescape")
    if isinstance(value, list):
        return json.dumps(list(map(as_text, value)), ensure_ascii=False) if value else ""
    return "" if value is None else str(value)


def quoted(value: object) -> str:
    """A user's text, made short and harmless for a message."""
    text = str(value)
    # Bytes that could not be decoded are held as surrogates.
    return repr(text if len(text) <= 60 else text[:57] + "...").replace("\\udc", "\\x")


def printable(text: str) -> str:
    """Control characters are spelled out, so that a file cannot steer the terminal."""
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in text)
