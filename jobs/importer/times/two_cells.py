"""A date in one cell and a time of day in another."""

import re
from datetime import date as Day
from datetime import timedelta

# A workbook or a database gives a date a time of day, and a time of day a date.
MIDNIGHT = re.compile(r"[T ]+(?:0?0:00(?::00(?:\.0+)?)?|12:00:00 AM)$")
NO_DAY = re.compile(r"(?:1899-12-3[01]|1900-01-01|1970-01-01)[T ]")

_CLOCK = re.compile(r"([0-9]{1,2}):([0-9]{2})(?::([0-9]{2}))?")
# A spreadsheet's cells, saved with no format.
_SPREADSHEET_ZERO = Day(1899, 12, 30)
_DAY_NUMBER = re.compile(r"[34][0-9]{4}(?:[.,]0+)?")
SHARE_OF_DAY = re.compile(r"0[.,][0-9]+")
# A timetable counts on past 24:00.
_LATE = re.compile(r"(2[4-9]|3[0-9]|4[0-7]):")


def joined_time(date: str, clock: str, clock_digits: int) -> str:
    """`clock_digits` is the width of a clock such as 083000, whose leading zeros may be lost."""
    if not clock:
        return ""
    date, clock = MIDNIGHT.sub("", date), NO_DAY.sub("", clock)
    if _DAY_NUMBER.fullmatch(date):
        date = f"{_SPREADSHEET_ZERO + timedelta(days=int(date[:5]))}"
    if SHARE_OF_DAY.fullmatch(clock):
        clock = str(timedelta(seconds=min(round(float(clock.replace(",", ".")) * 86_400), 86_399)))
    if clock.isdigit() and len(clock) <= clock_digits:
        digits = clock.zfill(clock_digits).ljust(6, "0")
        clock = f"{digits[:2]}:{digits[2:4]}:{digits[4:]}"
    if is_next_day(clock):
        clock = f"{int(clock[:2]) - 24:02}{clock[2:]}"
    if date.isdigit() and len(date) in (6, 8) and (parts := _CLOCK.fullmatch(clock)):
        return date + "".join(part.zfill(2) for part in parts.groups("00"))
    return f"{date} {clock}".strip()


def is_next_day(clock: str) -> bool:
    return bool(_LATE.match(clock))
