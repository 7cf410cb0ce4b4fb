"""Numbers and names as a reader would say them."""

import re
import unicodedata
from collections.abc import Iterable
from difflib import get_close_matches

NOT_DEFINED = "–"


def time_unit(seconds: float) -> tuple[str, int]:
    """The unit that suits times up to this long, and the seconds in it."""
    if abs(seconds) < 180:
        return "s", 1
    if abs(seconds) >= 4 * 86_400:
        return "d", 86_400
    return ("min", 60) if abs(seconds) < 36_000 else ("h", 3600)


def duration(seconds: float | None) -> str:
    if seconds is None:
        return NOT_DEFINED
    unit, size = time_unit(seconds)
    value = seconds / size
    digits = 1 if abs(value) < (10 if size == 1 else 100) else 0
    return f"{value:,.{digits}f}\N{NO-BREAK SPACE}{unit}"


def in_seconds(seconds: float | None) -> str:
    """For a column of a table, which must not mix units as `duration` would."""
    return NOT_DEFINED if seconds is None else f"{seconds:,.{int(abs(seconds) < 10)}f}\N{NO-BREAK SPACE}s"


def in_minutes(seconds: float | None) -> str:
    """For a column of long times."""
    return NOT_DEFINED if seconds is None else f"{seconds / 60:,.1f}\N{NO-BREAK SPACE}min"


def percent(share: float | None, digits: int = 0) -> str:
    return NOT_DEFINED if share is None else f"{share:.{digits}%}"


def number(value: float | None, digits: int = 0) -> str:
    return NOT_DEFINED if value is None else f"{value:,.{digits}f}"


def counted(count: int, noun: str, plural: str = "") -> str:
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"


def spelling_key(name: str) -> tuple[str, ...]:
    """The same for ids that differ only in leading zeros, case, width, punctuation or a final `.0`."""
    folded = re.sub(r"^([0-9]+)\.0$", r"\1", unicodedata.normalize("NFKC", name).casefold())
    return tuple(part.lstrip("0") for part in re.findall(r"[0-9]+|[^\W\d_]+", folded)) or (name,)


def did_you_mean(name: str, known: Iterable[str]) -> str:
    """A question to append to a sentence, or nothing if no known name is near."""
    names, key = sorted(known), spelling_key(name)
    by_case = {other.casefold(): other for other in names}
    near = [other for other in names if spelling_key(other) == key]
    near = near or [by_case[other] for other in get_close_matches(name.casefold()[:256], by_case, 1)]
    return f" Did you mean {near[0]!r}?" if near else ""
