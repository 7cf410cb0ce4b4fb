"""JSON Lines: one object to a line. Each key is a column, and `a.b` is the key `b` inside `a`."""

import json
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from fabroute.jobs.importer.formats.sheet import MAX_COLUMNS, Line, quoted
from fabroute.storage.errors import FabrouteError

# Numbers stay as they were written, as an id may have more digits than a float holds.
_DECODER = json.JSONDecoder(parse_int=str, parse_float=str, parse_constant=str)


def object_rows(text_lines: Callable[[], Iterable[str]]) -> Callable[[], Iterator[Line]]:
    """The names come first, as line 0. A line may leave out any key, so all are read to find them."""
    names: dict[str, str] = {}
    for _, cells, _ in _objects(text_lines()):
        names |= dict.fromkeys(cells or (), "")
        if len(names) > MAX_COLUMNS:
            raise FabrouteError(f"its objects have more than {MAX_COLUMNS:,} keys between them.")
    if not names or next(_objects(text_lines()))[1] is None:
        raise FabrouteError(
            "it is JSON, but its first line is not one whole object. "
            "Export it as JSON Lines, with one object to a line, or as CSV."
        )

    def rows() -> Iterator[Line]:
        yield 0, list(names), None
        for number, cells, text in _objects(text_lines()):
            if cells is None:
                yield number, [text.strip()], f"{quoted(text.strip())} is not one whole JSON object"
            else:
                yield number, list((names | cells).values()), None

    return rows


def _objects(lines: Iterable[str]) -> Iterator[tuple[int, dict[str, str] | None, str]]:
    for number, text in enumerate(lines, 1):
        if text.strip():
            try:
                value = _DECODER.decode(text)
                yield number, dict(_cells(value, "")) if isinstance(value, dict) else None, text
            except (ValueError, RecursionError):
                yield number, None, text


def _cells(entries: dict[str, Any], prefix: str) -> Iterator[tuple[str, str]]:
    for key, value in entries.items():
        if isinstance(value, str):
            yield prefix + key, value
        elif isinstance(value, dict):
            yield from _cells(value, f"{prefix}{key}.")
        else:
            yield prefix + key, "" if value in (None, []) else json.dumps(value, ensure_ascii=False)
