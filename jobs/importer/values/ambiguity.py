"""Day or month first, and decimal comma or point: settled by the values themselves, or else asked."""

import re
from collections.abc import Iterable
from datetime import date as Day

from fabroute.jobs.importer.options import DecimalMark
from fabroute.jobs.importer.times.dates import DateOrder, parse_shape
from fabroute.jobs.importer.times.digits import INVALID, group_alike
from fabroute.jobs.moments import to_datetime
from fabroute.server.routing.records import DAY
from fabroute.storage.errors import FabrouteError

# A value, with where it stands, as a message would name it.
Witness = str

_COMMA_DECIMAL = re.compile(
    r"[-+]?(0*|0{1,3}([.\s']000)+),(0{1,2}|0{4,}|0+[eE].*)|[-+]?(0{4,}|0{1,3}([.\s']000)+),0+"
    r"|[-+]?0{1,3}(\.000){2,}"
)
_POINT_DECIMAL = re.compile(r"[-+]?[0,]*\.(0{1,2}|0{4,})|[-+]?0{1,3}((,000)+\.0+|(,000){2,})|[-+]?0{4,}\.0+")
_EITHER = re.compile(r"[-+]?0{1,3}([.,])000")


class DateStyles:
    """The days that a sheet writes in each style.

    A spreadsheet that expects the month first converts 12/04 to 4 December, and leaves 13/04 as text.
    """

    def __init__(self) -> None:
        # Each day is a count since 1970, or a text that needs an order.
        self._days: dict[str, set[int | str]] = {}
        self._witnesses: dict[str, Witness] = {}

    def add(self, style: str, days: Iterable[int | str], witness: Witness) -> None:
        self._days.setdefault(style, set()).update(days)
        self._witnesses.setdefault(style, witness)

    def refuse_half_converted(self, order: DateOrder | None) -> None:
        if len(self._days) < 2 or order is None:
            return
        styles = {style: read for style, days in self._days.items() if (read := _calendar_days(days, order))}
        left = [day for days in styles.values() if min(day.day for day in days) > 12 for day in days]
        for style, days in styles.items():
            if left and max(day.day for day in days) <= 12:
                swapped = [Day(day.year, day.day, day.month) for day in days]
                if _spread(left + swapped) < _spread(left + days):
                    raise FabrouteError(
                        f"{self._witnesses[style]} seems to have its day and month swapped: a spreadsheet "
                        "has converted the dates up to the 12th, and left the others as text. Import the "
                        "original export, or open it with that column as text."
                    )


def _calendar_days(days: Iterable[int | str], order: DateOrder) -> list[Day]:
    times = [day * DAY for day in days if isinstance(day, int)]
    for alike in group_alike([day for day in days if isinstance(day, str)]):
        if shape := parse_shape(alike.shape):
            times += shape.read(alike, order).tolist()
    return [to_datetime(time).date() for time in times if time > DAY]


def _spread(days: list[Day]) -> int:
    return (max(days) - min(days)).days


def _readings(dates: Iterable[str]) -> dict[DateOrder, dict[str, int]]:
    """The dates that each order can read."""
    readings: dict[DateOrder, dict[str, int]] = {order: {} for order in DateOrder}
    for alike in group_alike(list(dates)):
        if shape := parse_shape(alike.shape):
            for order, days in readings.items():
                read = zip(alike.values, shape.read(alike, order).tolist(), strict=True)
                days.update((date, day) for date, day in read if day != INVALID)
    return readings


def refuse_wrong_order(dates: dict[str, Witness], given: DateOrder) -> None:
    """Refuse a --date-order that fits fewer dates than another.

    Skipping the bad rows would keep misread ones.
    """
    readings = _readings(dates)
    for order, days in readings.items():
        if days.keys() > readings[given].keys():
            odd = next(date for date in days if date not in readings[given])
            raise FabrouteError(
                f"{dates[odd]} is not a date in the order {given}, while {order} fits more of the file. "
                "Correct the file, or change --date-order."
            )


def date_order(dates: dict[str, Witness]) -> DateOrder | None:
    readings = _readings(dates)
    # A date that no order can read is a bad row, and says nothing of the others.
    readable = [date for date in dates if any(days.get(date, 0) > DAY for days in readings.values())]
    if not readable:
        return next(iter(DateOrder)) if dates else None
    fitting = [order for order, days in readings.items() if days.keys() >= {*readable}]
    if not fitting:
        best = max(readings.values(), key=len)
        odd = next(date for date in readable if date not in best)
        raise FabrouteError(
            f"{dates[odd]} has its day and month in another order than most rows. "
            "Correct the file, or pass --date-order dmy, mdy or ymd."
        )
    for date in readable:
        if len({readings[order][date] for order in fitting}) > 1:
            choices = " or ".join(
                f"--date-order {order} for {to_datetime(readings[order][date]):%d %B %Y}" for order in fitting
            )
            raise FabrouteError(
                f"{dates[date]} is ambiguous: no date tells the day from the month or year. Pass {choices}."
            )
    return fitting[0]


def mark_of(value: str, shape: str) -> str | None:
    """The DecimalMark that a number shows, or the "," or "." in it that could also mark thousands."""
    if len(value) > 40:
        return None
    if _COMMA_DECIMAL.fullmatch(shape) or value.lstrip("+-").startswith("0,"):
        return DecimalMark.COMMA
    if _POINT_DECIMAL.fullmatch(shape) or value.lstrip("+-").startswith("0."):
        return DecimalMark.POINT
    return either[1] if (either := _EITHER.fullmatch(shape)) else None


def decimal_mark(marks: dict[str, Witness]) -> DecimalMark:
    shown = [mark for mark in DecimalMark if mark in marks]
    if len(shown) != 1 and (unsure := marks.get(",") or (shown and marks.get("."))):
        raise FabrouteError(
            f"{unsure} is ambiguous: its separator may mark decimals or thousands. "
            "Pass --decimal comma or --decimal point."
        )
    return DecimalMark.COMMA if DecimalMark.COMMA in shown else DecimalMark.POINT
