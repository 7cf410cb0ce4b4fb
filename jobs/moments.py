"""Times as people type and read them."""

from datetime import UTC, datetime, timedelta

from fabroute.storage.errors import FabrouteError

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MICROSECOND = timedelta(microseconds=1)
_UNITS = (("d", 86_400), ("h", 3600), ("min", 60))


def to_micros(moment: datetime) -> int:
    return (moment - _EPOCH) // _MICROSECOND


def to_datetime(micros: int) -> datetime:
    return _EPOCH + micros * _MICROSECOND


def parse_time(typed: str, option: str) -> int:
    """An ISO 8601 time given to `option`. One with no zone is UTC, as every printed time is."""
    try:
        moment = datetime.fromisoformat(typed.strip().removesuffix(" UTC"))
    except ValueError:
        moment = None
    if moment is None or not 1900 <= moment.year < 9000:
        raise FabrouteError(f"{option} {typed!r} is not a time. Write it as 2025-03-04T08:30:00+08:00.")
    return to_micros(moment if moment.tzinfo else moment.replace(tzinfo=UTC))


def show_time(moment: int | datetime) -> str:
    shown = to_datetime(moment) if isinstance(moment, int) else moment.astimezone(UTC)
    return f"{shown:%Y-%m-%d %H:%M:%S} UTC"


def show_duration(seconds: float) -> str:
    unit, size = next(((unit, size) for unit, size in _UNITS if seconds >= 2 * size), ("s", 1))
    return f"{seconds / size:,.0f} {unit}"
