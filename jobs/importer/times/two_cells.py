"""A date and a time of day in separate cells."""

import re
from collections.abc import Sequence
from datetime import date as Day
from datetime import timedelta
from itertools import takewhile
from typing import NamedTuple

# A workbook or a database adds a dummy time to a plain date, and a dummy date to a plain time.
MIDNIGHT = re.compile(
    r"(?:[T ]+|(?<=[0-9]{4}):)(?:0?0[:.]00(?:[:.]00(?:\.0+)?)?|12[:.]00[:.]00(?:\.0+)? AM)$"
)
NO_DAY = re.compile(r"(?:1899-12-3[01]|1900-01-01|1970-01-01)[T ]")

_CLOCK = re.compile(r"([0-9]{1,2}):([0-9]{2})(?::([0-9]{2}))?")
# A spreadsheet's cells, saved with no format.
_SPREADSHEET_ZERO = Day(1899, 12, 30)
_DAY_NUMBER = re.compile(r"[34][0-9]{4}(?:[.,]0+)?")
SHARE_OF_DAY = re.compile(r"0[.,][0-9]+")
# A timetable counts on past 24:00.
_LATE = re.compile(r"(2[4-9]|3[0-9]|4[0-7]):")
LONGEST_DAY = 48 * 3600
_NUMBER = re.compile(r"[0-9]{1,9}(?:[.,][0-9]+)?")
# In a plain count, a pair of digits is under 60 with probability 0.6, so many counts are not valid clock
# times. A real clock column stays above this share even with a few damaged values.
_CLOCK_SHARE = 0.9
# With this many valid pairs of digits, the chance that the values are counts (0.6 ** 14) is under 0.1%.
_ENOUGH_FIELDS = 14


class ClockDoubt(NamedTuple):
    text: str
    # A value for --clock, if the numbers speak for one.
    likely: str | None


def date_and_clock(parts: Sequence[str]) -> tuple[str, str]:
    """A date may be in three cells, and a time of day in a cell each for hours, minutes and seconds."""
    dated = 3 if len(parts) > 2 and (len(parts[0]) <= 4 or parts[0].isalpha()) else 1
    date, rest = "-".join(filter(None, parts[:dated])), list(filter(None, parts[dated:]))
    numbers = [part.zfill(2) for part in takewhile(_NUMBER.fullmatch, rest)]
    if len(numbers) > 1:
        rest = [":".join(numbers), *rest[len(numbers) :]]
    return MIDNIGHT.sub("", date), NO_DAY.sub("", " ".join(rest))


def on_the_clock(clock: str, digits: int, unit: float | None) -> str:
    """`digits` is the width of a clock such as 083000, whose leading zeros may be lost.

    With `unit`, a bare number is a count since midnight.
    """
    if unit and _NUMBER.fullmatch(clock):
        seconds, micros = divmod(round(float(clock.replace(",", ".")) * unit * 1e6), 10**6)
        return f"{seconds // 3600:02}:{seconds // 60 % 60:02}:{seconds % 60:02}" + f".{micros:06}" * bool(
            micros
        )
    if SHARE_OF_DAY.fullmatch(clock):
        return str(timedelta(seconds=min(round(float(clock.replace(",", ".")) * 86_400), 86_399)))
    if clock.isdigit() and len(clock) <= digits:
        packed = clock.zfill(digits).ljust(6, "0")
        return f"{packed[:2]}:{packed[2:4]}:{packed[4:]}"
    return clock


def clock_doubt(numbers: Sequence[str], digits: int) -> ClockDoubt | None:
    """Whether these bare times of day may be counts since midnight, and not hours, minutes and seconds."""
    packed = [number.zfill(digits) for number in numbers if number.isdigit() and len(number) <= digits]
    clocks = [text for text in packed if text[:2] < "48" and text[2] < "6" and text[-2] < "6"]
    if len(clocks) <= _CLOCK_SHARE * len(numbers):
        odd = next(number for number in numbers if number.zfill(digits) not in clocks)
        most = max(float(number.replace(",", ".")) for number in numbers)
        return ClockDoubt(
            f"{odd!r} is not a clock time, so the numbers may count from midnight. "
            "Say in which unit, with --clock and seconds, minutes or ms.",
            "ms" if most > LONGEST_DAY else "seconds" if most > LONGEST_DAY / 60 else None,
        )
    # A count has no leading zero, and never has six digits: 100000 s is nearly 04:00 on the next day.
    if any(len(number) == 6 or (len(number) == 4 and number[0] == "0") for number in numbers):
        return None
    if len({(at, text[at : at + 2]) for text in clocks for at in range(2, digits, 2)}) >= _ENOUGH_FIELDS:
        return None
    # A day has fewer minutes than that.
    if digits == 4 and int(max(packed)) >= 1440:
        return None
    name = "minutes" if digits == 4 else "seconds"
    return ClockDoubt(
        f"{numbers[0]!r} is ambiguous. Pass --clock hhmmss for {on_the_clock(numbers[0], digits, None)}, or "
        f"--clock {name} for {on_the_clock(numbers[0], digits, 60 if name == 'minutes' else 1)}.",
        None,
    )


def joined_time(date: str, clock: str) -> str:
    if _DAY_NUMBER.fullmatch(date):
        date = f"{_SPREADSHEET_ZERO + timedelta(days=int(date[:5]))}"
    if is_next_day(clock):
        clock = f"{int(clock[:2]) - 24:02}{clock[2:]}"
    if date.isdigit() and len(date) in (6, 8) and (parts := _CLOCK.fullmatch(clock)):
        return date + "".join(part.zfill(2) for part in parts.groups("00"))
    return f"{date} {clock}".strip()


def is_next_day(clock: str) -> bool:
    return bool(_LATE.match(clock))
