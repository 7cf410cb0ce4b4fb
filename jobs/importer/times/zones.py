"""Local times made absolute, through the gaps and repeats of daylight saving."""

import re
from collections.abc import Sequence
from datetime import timedelta, timezone, tzinfo
from functools import cache
from itertools import pairwise, product
from typing import NamedTuple
from zoneinfo import ZoneInfo, available_timezones

from fabroute.jobs.moments import to_datetime
from fabroute.server.routing.records import MINUTE, SECOND
from fabroute.storage.errors import FabrouteError

# Clocks change on a quarter of an hour, so one look-up serves every time within it.
QUARTER = 15 * MINUTE

_FIXED = re.compile(r"(?:UTC|GMT)?([+-])(0?[0-9]|1[0-4])(?::?([03]0|45))?", re.IGNORECASE)
# Weights for resolving a repeated hour: the cost of a step back in time relative to a step forward, and the
# weight of a row's own times relative to its neighbours'.
_BACKWARD = 5
_WITHIN_ROW = 10


class Repeated(NamedTuple):
    """A local time that happened twice."""

    first: int
    second: int


Moment = int | Repeated | None


@cache
def _zone_names() -> dict[str, str]:
    return {name.lower(): name for name in available_timezones()}


def zone_named(name: str) -> ZoneInfo | None:
    key = _zone_names().get(name.lower())
    return ZoneInfo(key) if key else None


def site_zone(name: str) -> tzinfo:
    if fixed := _FIXED.fullmatch(name):
        span = timedelta(hours=int(fixed[2]), minutes=int(fixed[3] or 0))
        return timezone(-span if fixed[1] == "-" else span)
    if zone := zone_named(name):
        return zone
    raise FabrouteError(f"--timezone {name!r} is not known. Give a name such as Asia/Taipei, or +08:00.")


def offsets_at(quarter: int, zone: tzinfo) -> tuple[int, int]:
    """The zone's offset before and after any change of clock that touches this quarter of an hour."""
    local = to_datetime(quarter * QUARTER).replace(tzinfo=None)
    before, after = (zone.utcoffset(local.replace(fold=fold)) or timedelta() for fold in (0, 1))
    return int(before.total_seconds()) * SECOND, int(after.total_seconds()) * SECOND


def offsets_named(quarter: int, name: str, site: tzinfo | None) -> tuple[int, int] | None:
    """As `offsets_at`, for a zone that a value names. None if the name is unknown."""
    if name.upper() in ("Z", "UTC", "GMT"):
        return 0, 0
    if "/" in name and (zone := zone_named(name)):
        return offsets_at(quarter, zone)
    # CST is Chicago's, Shanghai's and Havana's, so an abbreviation counts only if it is the site's own.
    local = to_datetime(quarter * QUARTER).replace(tzinfo=None)
    for fold in (0, 1):
        if site and site.tzname(local.replace(fold=fold)) == name.upper():
            offset = offsets_at(quarter, site)[fold]
            return offset, offset
    return None


def settle_repeats(rows: Sequence[Sequence[Moment]], previous: int | None) -> list[tuple[int | None, ...]]:
    """Resolve times in a repeated hour, so that each row's times and the rows stay most nearly in order.

    `previous` is the first time of the row before these. This is the Viterbi algorithm over the rows.
    """
    choices = [
        list(product(*(cell if isinstance(cell, Repeated) else (cell,) for cell in row))) for row in rows
    ]
    leads = [lead for options in choices if (lead := lead_time(options[0])) is not None]
    falls = sum((later < earlier) - (later > earlier) for earlier, later in pairwise(leads))
    direction = -1 if falls > max(1, len(leads) / 4) else 1

    reached: list[tuple[int, int | None]] = [(0, previous)]
    trail: list[list[int]] = []
    for options in choices:
        following, sources = [], []
        for option in options:
            lead = lead_time(option)
            times = [time for time in option if time is not None]
            own = _WITHIN_ROW * sum(_step(later - earlier) for earlier, later in pairwise(times))
            cost, source = min(
                (cost + (0 if lead is None or last is None else _step(direction * (lead - last))), index)
                for index, (cost, last) in enumerate(reached)
            )
            following.append((cost + own, reached[source][1] if lead is None else lead))
            sources.append(source)
        reached = following
        trail.append(sources)

    index = min(range(len(reached)), key=lambda index: reached[index][0])
    chosen = []
    for options, sources in zip(reversed(choices), reversed(trail), strict=True):
        chosen.append(options[index])
        index = sources[index]
    return chosen[::-1]


def lead_time(row: Sequence[int | None]) -> int | None:
    return next((time for time in row if time is not None), None)


def _step(change: int) -> int:
    return change if change >= 0 else -change * _BACKWARD
