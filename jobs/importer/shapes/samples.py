"""What a column's first values look like."""

import re
from collections.abc import Callable, Sequence
from enum import Flag, auto
from functools import cached_property, partial

from fabroute.jobs.importer.times.clocks import CLOCKS, NUMERIC, read_clock
from fabroute.jobs.importer.times.dates import DateOrder, parse_shape
from fabroute.jobs.importer.times.digits import INVALID, Alike, Numbers, group_alike
from fabroute.jobs.importer.times.lengths import seconds_in
from fabroute.jobs.importer.times.two_cells import MIDNIGHT, NO_DAY
from fabroute.server.routing.records import DAY, SECOND

_PLAIN_NUMBER = re.compile(r"[0-9]{1,20}(?:[.,][0-9]+)?")
_NUMBER = re.compile(r"[-+]?[0., ']*0([eE][-+]?0+)?")
_OFFSET = re.compile(r" ?(?:Z|UTC|[-+][0-9]{2}(?::?[0-9]{2})?)$")
_PATH = re.compile(r"[>→,;|]")
_FLAG = re.compile(r"[01tfyn]|true|false|yes|no|on|off|(en|dis)abled?|(in)?active|up|down", re.IGNORECASE)
_BLANK = re.compile(r"\W*(null|n/?a|nan|nat|none|\\N)?\W*", re.IGNORECASE)


class Look(Flag):
    TIME = auto()
    DATE = auto()
    CLOCK = auto()
    DURATION = auto()
    NUMBER = auto()
    WHOLE = auto()
    NAME = auto()
    PATH = auto()
    FLAG = auto()
    # Numbers that may be times counted from some start. Only an `Offer` has this flag, since it depends on
    # the column's name too.
    COUNT = auto()


class ColumnSample:
    def __init__(self, cells: Sequence[str]) -> None:
        self.cells = cells

    @cached_property
    def values(self) -> list[str]:
        blanks = set(filter(_BLANK.fullmatch, set(self.cells)))
        return [cell for cell in self.cells if cell not in blanks]

    @cached_property
    def distinct(self) -> set[str]:
        return set(self.values)

    @cached_property
    def look(self) -> Look:
        """What most of the values could be."""
        groups = [(_look_of(alike), len(alike.values)) for alike in group_alike(self.values)]
        found = Look(0)
        for look in Look:
            if 2 * sum(count for looks, count in groups if look in looks) > len(self.values):
                found |= look
        if any(Look.TIME in looks and Look.DATE not in looks for looks, _ in groups):
            found &= ~Look.DATE
        if self.values and all(map(_FLAG.fullmatch, self.distinct)):
            found |= Look.FLAG
        if any(looks == Look.NUMBER for looks, _ in groups):
            found &= ~(Look.WHOLE | Look.NAME)
        return found

    @cached_property
    def numbers(self) -> list[float]:
        return [float(value.replace(",", ".")) for value in self.values if _PLAIN_NUMBER.fullmatch(value)]

    @cached_property
    def moments(self) -> list[float | None]:
        """Each cell as seconds since 1970, midnight or any other start, so that columns can be compared."""
        day = "2000-01-01 " * (Look.CLOCK in self.look)
        groups = group_alike([day + NO_DAY.sub("", cell) for cell in self.cells])

        def read(form: Callable[[Alike], Numbers | None]) -> list[float | None]:
            found: list[float | None] = [None] * len(self.cells)
            for alike in groups:
                if (times := form(alike)) is not None:
                    for index, time in zip(alike.indices.tolist(), times.tolist(), strict=True):
                        found[index] = time / SECOND if time > DAY else None
            return found

        if Look.NUMBER not in self.look:
            readings = [read(partial(_as_written, order)) for order in (None, *DateOrder)]
        elif Look.TIME in self.look:
            readings = [read(partial(_as_clock, name)) for name in CLOCKS]
        else:
            return [float(c.replace(",", ".")) if _PLAIN_NUMBER.fullmatch(c) else None for c in self.cells]
        return min(readings, key=lambda moments: moments.count(None))


def _as_written(order: DateOrder | None, alike: Alike) -> Numbers | None:
    shape = parse_shape(alike.shape)
    return shape.read(alike, order) if shape else None


def _as_clock(name: str, alike: Alike) -> Numbers | None:
    return read_clock(name, alike) if NUMERIC.fullmatch(alike.shape) else None


def _look_of(alike: Alike) -> Look:
    shape, value = alike.shape, alike.values[0]
    if _NUMBER.fullmatch(shape) and not (shape.count(".") == 2 and parse_shape(shape)):
        is_whole = shape.lstrip("+-").isdigit() or all(one.endswith(".0") for one in alike.values)
        look = Look.NUMBER | (Look.WHOLE | Look.NAME if is_whole else Look(0))
        if len(shape) == 8 and re.fullmatch("(19|20)..[01].[0-3].", value):
            return look | Look.DATE
        if len(shape) > 9 and NUMERIC.fullmatch(shape):
            return look | Look.TIME if any(read_clock(name, alike)[0] != INVALID for name in CLOCKS) else look
        return look
    if NO_DAY.match(value):
        return Look.CLOCK
    if written := parse_shape(shape):
        if all(MIDNIGHT.search(_OFFSET.sub("", one) if written.has_zone else one) for one in alike.values):
            return Look.TIME | Look.DATE
        return Look.TIME if written.has_time else Look.DATE
    duration = Look(0) if seconds_in(value) is None else Look.DURATION
    if re.search("0[:.時时시]", shape) and parse_shape(f"0000-00-00 {shape}"):
        return Look.CLOCK | duration
    return Look.NAME | duration | (Look.PATH if _PATH.search(value) else Look(0))
