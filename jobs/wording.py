"""Numbers as a reader would say them."""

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


def percent(share: float | None, digits: int = 0) -> str:
    return NOT_DEFINED if share is None else f"{share:.{digits}%}"


def number(value: float | None, digits: int = 0) -> str:
    return NOT_DEFINED if value is None else f"{value:,.{digits}f}"


def counted(count: int, noun: str, plural: str = "") -> str:
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"
