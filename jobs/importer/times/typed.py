"""One time, typed at the command line. A ValueError finishes a sentence that begins with the text."""

import re
from contextlib import suppress
from datetime import UTC, date, datetime, timedelta, tzinfo

from fabroute.jobs.importer.times.clocks import CLOCKS, NUMERIC, read_clock
from fabroute.jobs.importer.times.dates import DateOrder, parse_shape
from fabroute.jobs.importer.times.digits import INVALID, group_alike
from fabroute.jobs.importer.times.lengths import seconds_in
from fabroute.jobs.importer.times.zones import QUARTER, offsets_at, offsets_named
from fabroute.jobs.moments import show_time, to_datetime, to_micros
from fabroute.server.routing.records import SECOND

_RELATIVE = re.compile(r"now|(?P<ago>.+?) *ago|in +(?P<ahead>.+)", re.IGNORECASE)
_ON_A_DAY = re.compile(
    r"(?:(?P<day>yesterday|today|tomorrow) *(?:at +)?)?"
    r"(?P<hour>\d\d?)(?P<rest>(?::\d\d){1,2})? *(?P<half>[ap]m)?",
    re.IGNORECASE,
)
_DAYS_AHEAD = {"yesterday": -1, "today": 0, "tomorrow": 1}
_YEARS = range(*(to_micros(datetime(year, 1, 1, tzinfo=UTC)) for year in (1900, 9000)))
_NO_TIME = (
    "is not a time. Write it as 2025-03-04T08:30:00+08:00, '2025-03-04 08:30', 'tomorrow 09:00' or '2h ago'"
)


def read_typed_time(text: str, zone: tzinfo, after: int | None = None) -> int:
    """A time of day with no day is today's, or else the first one that follows `after`."""
    found = _relative(text) or _on_a_day(text, zone, after) or _written(text, zone)
    readings = sorted(time for time in found if time in _YEARS)
    if not readings:
        raise ValueError(_NO_TIME)
    if len(readings) > 1:
        choices = " or ".join(repr(show_time(time, zone)) for time in readings)
        raise ValueError(f"is ambiguous. Write {choices}")
    return readings[0]


def _relative(text: str) -> set[int]:
    found = _RELATIVE.fullmatch(text)
    if not found or (seconds := seconds_in(found["ago"] or found["ahead"] or "0s")) is None:
        return set()
    return {to_micros(datetime.now(UTC)) + round(seconds * SECOND) * (-1 if found["ago"] else 1)}


def _on_a_day(text: str, zone: tzinfo, after: int | None) -> set[int]:
    found = _ON_A_DAY.fullmatch(f"{text} 00:00" if text.lower() in _DAYS_AHEAD else text)
    if not found or not (found["rest"] or found["half"]):
        return set()
    clock = f"{found['hour']}{found['rest'] or ':00'} {(found['half'] or '').upper()}".strip()

    def on(day: date, days_ahead: int) -> set[int]:
        return _written(f"{day + timedelta(days_ahead)} {clock}", zone)

    if found["day"] or after is None:
        return on(datetime.now(zone).date(), _DAYS_AHEAD[(found["day"] or "today").lower()])
    day = to_datetime(after).astimezone(zone).date()
    return {time for time in on(day, 0) if time > after} or on(day, 1)


def _written(text: str, zone: tzinfo) -> set[int]:
    (alike,) = group_alike([text])
    if NUMERIC.fullmatch(alike.shape):
        fits = {name: time for name in CLOCKS if (time := int(read_clock(name, alike)[0])) != INVALID}
        if fits:
            counts = {time for name, time in fits.items() if name.startswith("epoch")}
            clocks = [time for time in fits.values() if time not in counts]
            return _absolute(clocks, zone, None) or counts
    if shape := parse_shape(alike.shape):
        orders = list(DateOrder) if shape.needs_order else [None]
        times = [int(shape.read(alike, order)[0]) for order in orders]
        return set(times) if shape.has_offset else _absolute(times, zone, shape.zone_name)
    # ISO 8601 has more forms, but Python misreads a fraction of an hour or a minute.
    if not re.search("[.,]", text):
        with suppress(ValueError):
            moment = datetime.fromisoformat(text.removesuffix(" UTC"))
            if moment.tzinfo:
                return {to_micros(moment)}
            local = to_micros(moment.replace(tzinfo=UTC))
            return _absolute([local], UTC if text.endswith(" UTC") else zone, None)
    return set()


def _absolute(local_times: list[int], zone: tzinfo, named: str | None) -> set[int]:
    """A time that a change of clock repeats or skips has two readings."""
    found = set()
    for local in filter(_YEARS.__contains__, local_times):
        offsets = (
            offsets_named(local // QUARTER, named, zone) if named else offsets_at(local // QUARTER, zone)
        )
        if offsets is None:
            raise ValueError(
                f"names the zone {named}, which the site does not use on that date. "
                "Write an offset, such as +08:00"
            )
        found |= {local - offset for offset in offsets}
    return found
