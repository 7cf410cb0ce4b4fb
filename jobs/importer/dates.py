"""Times written as text. A value's shape (its digits all made 0) is parsed once, for all that share it."""

import re
from collections.abc import Callable
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from enum import StrEnum
from functools import lru_cache

from fabroute.jobs.importer.clocks import full_year
from fabroute.jobs.importer.sheet import BadValue
from fabroute.jobs.importer.zones import zone_named

_TO_SHAPE = str.maketrans("123456789", "000000000")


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
_ZONE = r" *(?:(?:utc|gmt)? ?(?P<offset>[+-]00?(?::?00)?)|(?P<zone>[a-z][a-z_/-]*))?"
_DATES = (
    r"(?P<year>0000) ?[-/.年년] ?(?P<month>00?) ?[-/.月월] ?(?P<day>00?)[.日일]?",
    r"(?P<year>0000)(?P<month>00)(?P<day>00)(?!0)",
    rf"(?P<year>0000)[-/ ]{_NAME}[-/ ](?P<day>00?)",
    rf"(?P<day>00?)[-/. ]*{_NAME}[-/, ]*(?P<year>0000|00)",
    r"(?P<day>00?)-(?P<month>00?) ?[月월] ?-(?P<year>0000|00)",
    rf"{_NAME}[-/ ]+(?P<day>00?)[-/, ]+(?P<year>0000|00)",
    r"(?P<first>00?)[-/.] ?(?P<middle>00?)[-/.] ?(?P<last>0000|00?)",
)
_FORMS = [
    re.compile(_WEEKDAY + form, re.IGNORECASE)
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
_ISO = re.compile(r"0000-00-00[T ]00:00(:00([.,]0+)?)?(Z|[+-]00(:?00)?)?")


class Shape:
    """Where each field stands in the values of one shape."""

    def __init__(self, match: re.Match[str]) -> None:
        self._found = {name: text.lower() for name, text in match.groupdict().items() if text}
        self._at = {name: slice(*match.span(name)) for name in self._found}
        self.is_iso = bool(_ISO.fullmatch(match.string))
        self.needs_order = "first" in self._found
        self.has_time = "hour" in self._found
        self.has_seconds = "second" in self._found
        self.has_zone = "offset" in self._found or "zone" in self._found
        self.date_at = slice(match.start("first"), match.end("last")) if self.needs_order else slice(0)

    def reader(self, order: DateOrder | None, site: tzinfo | None) -> Callable[[str], datetime]:
        if self.is_iso:
            return datetime.fromisoformat
        at, found = self._at, self._found
        if self.needs_order:
            if order is None:
                raise ValueError
            places = dict(zip(order, (at["first"], at["middle"], at["last"]), strict=True))
            year_at, month_at, day_at = places["y"], places["m"], places["d"]
        else:
            year_at, month_at, day_at = at["year"], at.get("month", slice(0)), at["day"]
        named_month = _MONTHS.index(found["name"]) + 1 if "name" in found else 0
        hour_at, minute_at, second_at, fraction_at = (
            at.get(name, slice(0)) for name in ("hour", "minute", "second", "fraction")
        )
        year_digits = year_at.stop - year_at.start
        half = found.get("before") or found.get("after")
        # After a colon, SQL Server writes a count of milliseconds.
        fraction_digits = 3 if found.get("mark") == ":" else 0

        def read(text: str) -> datetime:
            year, hour = int(text[year_at]), int(text[hour_at] or 0)
            if year_digits == 1 or (half and hour > 12 and half not in _AFTERNOON):
                raise ValueError
            moment = datetime(
                year if year_digits == 4 else full_year(year),
                named_month or int(text[month_at]),
                int(text[day_at]),
                hour % 12 + 12 * (half in _AFTERNOON) if half and hour < 24 else hour,
                int(text[minute_at] or 0),
                int(text[second_at] or 0),
                int(text[fraction_at].zfill(fraction_digits).ljust(6, "0")[:6]),
                _offset(text[at["offset"]]) if "offset" in at else None,
            )
            return _in_named_zone(moment, text[at["zone"]], site) if "zone" in at else moment

        return read


def shapes_of(values: list[str]) -> list[str]:
    shapes = "\n".join(values).translate(_TO_SHAPE).split("\n")
    return shapes if len(shapes) == len(values) else [value.translate(_TO_SHAPE) for value in values]


def parse_shape(shape: str) -> Shape | None:
    return _parse_shape(shape.replace("\u202f", " ").replace("\xa0", " ")) if len(shape) <= 80 else None


@lru_cache(maxsize=4096)
def _parse_shape(shape: str) -> Shape | None:
    return next((Shape(match) for form in _FORMS if (match := form.fullmatch(shape))), None)


@lru_cache(maxsize=256)
def _offset(text: str) -> tzinfo:
    digits = text[1:].replace(":", "")
    hours, minutes = (digits, "0") if len(digits) <= 2 else (digits[:-2], digits[-2:])
    span = timedelta(hours=int(hours), minutes=int(minutes))
    return timezone(-span if text[0] == "-" else span)


def _in_named_zone(moment: datetime, name: str, site: tzinfo | None) -> datetime:
    if name.upper() in ("Z", "UTC", "GMT"):
        return moment.replace(tzinfo=UTC)
    if "/" in name and (zone := zone_named(name)):
        return moment.replace(tzinfo=zone)
    # CST is Chicago's, Shanghai's and Havana's, so an abbreviation counts only if it is the site's own.
    for fold in (0, 1):
        if site and (local := moment.replace(tzinfo=site, fold=fold)).tzname() == name.upper():
            return local
    raise BadValue(f"is in the zone {name}. Pass the --timezone that goes by that name")
