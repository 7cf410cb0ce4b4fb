"""The site's zone, and times as people read them."""

import os
import re
from datetime import UTC, datetime, timedelta, tzinfo
from zoneinfo import ZoneInfo

from fabroute.jobs.wording import duration
from fabroute.storage.errors import FabrouteError

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MICROSECOND = timedelta(microseconds=1)
_WINTER_ONLY = {
    "EST": "America/New_York",
    "MST": "America/Denver or America/Phoenix",
    "GMT": "Europe/London, or UTC",
}


def to_micros(moment: datetime) -> int:
    return (moment - _EPOCH) // _MICROSECOND


def to_datetime(micros: int) -> datetime:
    return _EPOCH + micros * _MICROSECOND


def site_timezone() -> tzinfo:
    """FABROUTE_TIMEZONE, or UTC."""
    name = os.environ.get("FABROUTE_TIMEZONE")
    try:
        return ZoneInfo(name) if name else UTC
    except (KeyError, ValueError, OSError):
        raise FabrouteError(
            f"FABROUTE_TIMEZONE: {name!r} is not a time zone; use a name such as Asia/Taipei or UTC."
        ) from None


def zone_warning(zone: tzinfo | str | None) -> str | None:
    """For a zone's name that seldom means what it seems to."""
    name = str(zone)
    if hours := re.fullmatch(r"Etc/GMT([+-])([1-9][0-9]?)", name):
        side, other = ("behind", "ahead of") if hours[1] == "+" else ("ahead of", "behind")
        return (
            f"The zone {name} is {hours[2]} hours {side} UTC, not {other} it: these names have their sign "
            "reversed. Name a place, such as Asia/Taipei."
        )
    if name in _WINTER_ONLY:
        return (
            f"The zone {name} has no daylight saving, so it is an hour out in summer wherever clocks change. "
            f"Name a place, such as {_WINTER_ONLY[name]}."
        )
    return None


def local_time(moment: int | datetime, zone: tzinfo | None = None) -> datetime:
    """By the site's clock, unless another zone is given."""
    return (to_datetime(moment) if isinstance(moment, int) else moment).astimezone(zone or site_timezone())


def show_time(moment: int | datetime, zone: tzinfo | None = None) -> str:
    """With its offset, as an abbreviation such as CST names several zones. `parse_time` reads it back."""
    shown = local_time(moment, zone)
    offset = f"{shown:%z}"
    return f"{shown:%Y-%m-%d %H:%M:%S} " + (f"{offset[:3]}:{offset[3:5]}" if shown.utcoffset() else "UTC")


def show_duration(seconds: float) -> str:
    """`wording.duration`, with a space that a search in a terminal finds."""
    return duration(seconds).replace("\N{NO-BREAK SPACE}", " ")
