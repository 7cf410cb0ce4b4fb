"""Times written as bare numbers: equipment clocks, epoch counts and spreadsheet day numbers."""

import re
from collections.abc import Callable
from datetime import UTC, datetime, timedelta

NUMERIC = re.compile(r"[0-9]+(?:[.,][0-9]*)?")

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_SPREADSHEET_EPOCH = datetime.fromisoformat("1899-12-30")
# 1990 to 2050. Outside them, a number is more likely to be something else.
_EPOCH_SECONDS = range(631_152_000, 2_524_608_000)
_SPREADSHEET_DAYS = range(32_874, 54_789)


def full_year(year: int) -> int:
    return year + (1900 if year >= 69 else 2000)


def _split(text: str) -> tuple[str, str]:
    whole, _, fraction = text.replace(",", ".").partition(".")
    return whole, fraction


def _long_clock(text: str) -> datetime:
    whole, fraction = _split(text)
    if len(whole) < 14 or not "1970" <= whole < "2200" or (len(whole) > 14 and fraction.strip("0")):
        raise ValueError
    return datetime.fromisoformat(f"{whole[:8]}T{whole[8:14]}.{whole[14:]}{fraction}0")


def _short_clock(text: str) -> datetime:
    whole, fraction = _split(text)
    if len(whole) != 12:
        raise ValueError
    return datetime.fromisoformat(f"{full_year(int(whole[:2]))}{whole[2:6]}T{whole[6:]}.{fraction}0")


def _minute_clock(text: str) -> datetime:
    if len(text) != 12:
        raise ValueError
    return _long_clock(text + "00")


def _epoch(digits: int) -> Callable[[str], datetime]:
    def read(text: str) -> datetime:
        whole, fraction = _split(text)
        micros = int(whole + fraction) * 10**6 // 10 ** (digits + len(fraction))
        if micros // 10**6 not in _EPOCH_SECONDS:
            raise ValueError
        return _EPOCH + timedelta(microseconds=micros)

    return read


def _spreadsheet_days(text: str) -> datetime:
    whole, fraction = _split(text)
    if int(whole) not in _SPREADSHEET_DAYS:
        raise ValueError
    seconds = float(f"0.{fraction}") * 86_400
    # Digits that the spreadsheet did not write must not become a fraction of a second.
    slack = 86_400 / 10 ** len(fraction) if len(fraction) >= 5 else 0
    nearest = round(seconds) if abs(seconds - round(seconds)) <= slack else round(seconds, 3)
    return _SPREADSHEET_EPOCH + timedelta(days=int(whole), seconds=nearest)


# Where a column fits several forms equally well, the earliest here is taken.
CLOCKS: dict[str, Callable[[str], datetime]] = {
    "yyyymmddhhmmss": _long_clock,
    "yymmddhhmmss": _short_clock,
    "yyyymmddhhmm": _minute_clock,
    "epoch seconds": _epoch(0),
    "epoch milliseconds": _epoch(3),
    "epoch microseconds": _epoch(6),
    "epoch nanoseconds": _epoch(9),
    "spreadsheet day numbers": _spreadsheet_days,
}
