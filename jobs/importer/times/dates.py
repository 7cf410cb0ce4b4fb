"""Times written as text. A shape is parsed once, for all the values that share it."""

import re
from enum import StrEnum
from functools import lru_cache

import numpy as np

from fabroute.jobs.importer.times.digits import INVALID, Alike, Numbers, clock_time, full_year
from fabroute.server.routing.records import HOUR, MINUTE


class DateOrder(StrEnum):
    DMY = "dmy"
    MDY = "mdy"
    YMD = "ymd"


_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_NAME = rf"(?P<name>{'|'.join(_MONTHS)})[a-z]*\.?"
_AFTERNOON = ("pm", "p.m.", "下午", "午後", "오후")
_HALF = "|".join(map(re.escape, ("am", "a.m.", "上午", "午前", "오전", *_AFTERNOON)))
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? +)?"
_TIME = (
    rf"(?:(?P<before>{_HALF}) *)?(?P<hour>00?)[:.時时시] ?(?P<minute>00?)"
    r"(?:[:.分분] ?(?P<second>00?)[秒초]?(?:(?P<mark>[.,:])(?P<fraction>0+))?|[分분])?"
    rf"(?: *(?P<after>{_HALF}))?"
)
_PACKED_TIME = r"(?P<hour>00)(?P<minute>00)(?P<second>00)(?:[.,]?(?P<fraction>0+))?"
_ZONE = (
    r" *(?:(?:utc|gmt)? ?(?P<sign>[+-])(?P<zone_hours>00?):?(?P<zone_minutes>00)?|(?P<zone>[a-z][a-z_/-]*))?"
)
_DATES = (
    r"(?P<year>0000) ?[-/.年년] ?(?P<month>00?) ?[-/.月월] ?(?P<day>00?)[.日일]?",
    r"(?P<year>0000)(?P<month>00)(?P<day>00)(?!0)",
    rf"(?P<year>0000)[-/ ]{_NAME}[-/ ](?P<day>00?)",
    rf"(?P<day>00?)[-/. ]*{_NAME}[-/, ]*(?P<year>0000|00)",
    r"(?P<day>00?)-(?P<month>00?) ?[月월] ?-(?P<year>0000|00)",
    rf"{_NAME}[-/ ]+(?P<day>00?)[-/, ]+(?P<year>0000|00)",
    r"(?P<first>00?)[-/.] ?(?P<middle>00?)[-/.] ?(?P<last>0000|00?)",
)
# These are slow to compile, so each is compiled only when the earlier ones have failed to match.
_FORMS = [
    _WEEKDAY + form
    for form in (
        *(
            rf"{date}(?:(?:[-T_:]|,? +|(?<=[日일])){time}{_ZONE})?"
            for date in _DATES
            for time in (_TIME, _PACKED_TIME)
        ),
        rf"{_NAME} +(?P<day>00?) {_TIME} (?P<year>0000){_ZONE}",
        rf"{_NAME} +(?P<day>00?) {_TIME}{_ZONE} (?P<year>0000)",
    )
]


class Shape:
    """Where each field stands in the values of one shape."""

    def __init__(self, match: re.Match[str]) -> None:
        self._found = {name: text.lower() for name, text in match.groupdict().items() if text}
        self._at = {name: slice(*match.span(name)) for name in self._found}
        self.needs_order = "first" in self._found
        # As in 26-Mar-14, which has its day first unless the user says otherwise.
        self.year_may_lead = (
            bool(re.match(r"[^0]*00[-/. ]*[^\W\d]+[-/., ]*00(?!0)|00-00? ?[月월] ?-00(?!0)", match[0]))
            and "year" in self._found
        )
        self.has_time = "hour" in self._found
        self.has_seconds = "second" in self._found
        self.has_offset = "sign" in self._found
        self.zone_name = match["zone"]
        self.has_zone = self.has_offset or self.zone_name is not None
        self.date_at = slice(match.start("first"), match.end("last")) if self.needs_order else slice(0)

    def read(self, alike: Alike, order: DateOrder | None) -> Numbers:
        """Since the Unix epoch where the shape has an offset, and by the local clock where not."""
        if order not in alike.readings:
            alike.readings[order] = self._read(alike, order)
        return alike.readings[order]

    def _read(self, alike: Alike, order: DateOrder | None) -> Numbers:
        at, found = dict(self._at), self._found
        if self.needs_order and order:
            names = {"y": "year", "m": "month", "d": "day"}
            at |= zip(map(names.__getitem__, order), (at["first"], at["middle"], at["last"]), strict=True)
        elif self.year_may_lead and order == DateOrder.YMD:
            at["year"], at["day"] = at["day"], at["year"]

        def number(name: str) -> Numbers:
            return alike.number(at.get(name, slice(0)))

        year_digits = len(alike.shape[at.get("year", slice(0))])
        year = number("year") if year_digits == 4 else full_year(number("year"))
        month = number("month") + (_MONTHS.index(found["name"]) + 1 if "name" in found else 0)
        hour, zone_hours, zone_minutes = number("hour"), number("zone_hours"), number("zone_minutes")
        valid = (zone_hours < 16) & (zone_minutes < 60) & (year_digits > 1)
        if half := found.get("before") or found.get("after"):
            valid &= hour < (24 if half in _AFTERNOON else 13)
            hour = hour % 12 + 12 * (half in _AFTERNOON)
        # After a colon, SQL Server writes a count of milliseconds.
        counted = found.get("mark") == ":" and len(found["fraction"]) < 3
        micros = number("fraction") * 1000 if counted else alike.micros(at.get("fraction", slice(0)))
        times = clock_time(year, month, number("day"), hour, number("minute"), number("second"), micros)
        return np.where(valid & (times != INVALID), times - self.offsets(alike), INVALID)

    def offsets(self, alike: Alike) -> Numbers:
        hours, minutes = (
            alike.number(self._at.get(name, slice(0))) for name in ("zone_hours", "zone_minutes")
        )
        return (hours * HOUR + minutes * MINUTE) * (-1 if self._found.get("sign") == "-" else 1)


def parse_shape(shape: str) -> Shape | None:
    return _parse_shape(shape.replace("\u202f", " ").replace("\xa0", " ")) if len(shape) <= 80 else None


@lru_cache(maxsize=4096)
def _parse_shape(shape: str) -> Shape | None:
    return next(
        (Shape(match) for form in _FORMS if (match := re.fullmatch(form, shape, re.IGNORECASE))), None
    )
