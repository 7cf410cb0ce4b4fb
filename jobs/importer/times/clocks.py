"""Times written as bare numbers: equipment clocks, epoch counts and spreadsheet day numbers."""

import re
import time
from collections.abc import Callable
from functools import partial

import numpy as np

from fabroute.jobs.importer.times.dates import DateOrder
from fabroute.jobs.importer.times.digits import INVALID, Alike, Numbers, clock_time, full_year
from fabroute.server.routing.records import DAY, SECOND

# The shape of a bare number: its whole part and its fraction.
NUMERIC = re.compile(r"(0{1,24})(?:[.,](0{0,24}))?")

# From 1990 to five years ahead. Outside that, a count is more likely to be something else.
_EARLIEST, _AHEAD = 7305 * DAY, 1826 * DAY
_SPREADSHEET_1970 = 25_569


def read_clock(name: str, alike: Alike) -> Numbers:
    """The values of a NUMERIC shape in that form. Any that does not fit is INVALID."""
    if name not in alike.readings:
        whole = len(re.split("[.,]", alike.shape)[0])
        times = (CLOCKS.get(name) or _YEAR_LAST[name])(alike, whole)
        alike.readings[name] = np.full(len(alike.values), INVALID) if times is None else times
    return alike.readings[name]


def _packed(alike: Alike, year_digits: int, end: int, fraction: slice) -> Numbers:
    year = alike.number(slice(year_digits))
    starts = range(year_digits, year_digits + 10, 2)
    month, day, hour, minute, second = (alike.number(slice(start, min(start + 2, end))) for start in starts)
    year = full_year(year) if year_digits == 2 else year
    return clock_time(year, month, day, hour, minute, second, alike.micros(fraction))


def _long_clock(alike: Alike, whole: int) -> Numbers | None:
    if whole < 14:
        return None
    return _packed(alike, 4, 14, slice(14, whole) if whole > 14 else slice(15, None))


def _short_clock(alike: Alike, whole: int) -> Numbers | None:
    return _packed(alike, 2, 12, slice(13, None)) if whole == 12 else None


def _year_last(day_at: int, year_digits: int, alike: Alike, whole: int) -> Numbers | None:
    if whole != 10 + year_digits:
        return None
    year = alike.number(slice(4, 4 + year_digits))
    starts = (2 - day_at, day_at, whole - 6, whole - 4, whole - 2)
    month, day, hour, minute, second = (alike.number(slice(start, start + 2)) for start in starts)
    year = full_year(year) if year_digits == 2 else year
    return clock_time(year, month, day, hour, minute, second, alike.micros(slice(whole + 1, None)))


def _minute_clock(alike: Alike, whole: int) -> Numbers | None:
    return _packed(alike, 4, 12, slice(0)) if whole == len(alike.shape) == 12 else None


def _epoch(decimals: int, alike: Alike, whole: int) -> Numbers | None:
    point = whole - decimals
    if point not in (9, 10):
        return None
    micros = alike.micros(slice(point, whole))
    if decimals < 6:
        micros += alike.micros(slice(whole + 1, None)) // 10**decimals
    return _if_plausible(alike.number(slice(point)) * SECOND + micros)


def _spreadsheet_days(alike: Alike, whole: int) -> Numbers | None:
    if whole != 5:
        return None
    decimals = min(max(0, len(alike.shape) - 6), 15)
    seconds = alike.number(slice(6, 6 + decimals)) / 10**decimals * 86_400
    # Digits that the spreadsheet did not write must not become a fraction of a second.
    slack = 86_400 / 10**decimals if decimals >= 5 else 0
    seconds = np.where(abs(seconds - seconds.round()) <= slack, seconds.round(), seconds.round(3))
    days = alike.number(slice(5)) - _SPREADSHEET_1970
    return _if_plausible(days * DAY + (seconds * SECOND).round().astype(np.int64))


def _if_plausible(times: Numbers) -> Numbers:
    return np.where((times >= _EARLIEST) & (times < time.time_ns() // 1000 + _AHEAD), times, INVALID)


# Where a column fits several forms, the earliest here is taken.
CLOCKS: dict[str, Callable[[Alike, int], Numbers | None]] = {
    "yyyymmddhhmmss": _long_clock,
    "yymmddhhmmss": _short_clock,
    "yyyymmddhhmm": _minute_clock,
    "epoch seconds": partial(_epoch, 0),
    "epoch milliseconds": partial(_epoch, 3),
    "epoch microseconds": partial(_epoch, 6),
    "epoch nanoseconds": partial(_epoch, 9),
    "spreadsheet day numbers": _spreadsheet_days,
}
_YEAR_LAST = {
    f"{start}{'y' * digits}hhmmss": partial(_year_last, start.index("d"), digits)
    for start in ("ddmm", "mmdd")
    for digits in (4, 2)
}


def clocks_for(order: DateOrder | None) -> list[str]:
    """The forms to try, in turn. The year comes first unless the user says otherwise."""
    if order in (None, DateOrder.YMD):
        return list(CLOCKS)
    return [*(name for name in _YEAR_LAST if order and name[0] == order[0]), *CLOCKS]
