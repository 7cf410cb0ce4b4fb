"""What a column's first values look like."""

import re
from collections.abc import Sequence
from enum import Flag, auto
from functools import cached_property

from fabroute.jobs.importer.times.clocks import CLOCKS, NUMERIC, read_clock
from fabroute.jobs.importer.times.dates import parse_shape
from fabroute.jobs.importer.times.digits import INVALID, Alike, group_alike
from fabroute.jobs.importer.times.lengths import seconds_in
from fabroute.jobs.importer.times.two_cells import MIDNIGHT, NO_DAY

_NUMBER = re.compile(r"[-+]?[0., ']*0([eE][-+]?0+)?")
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
        if self.values and all(map(_FLAG.fullmatch, self.distinct)):
            found |= Look.FLAG
        if any(looks == Look.NUMBER for looks, _ in groups):
            found &= ~(Look.WHOLE | Look.NAME)
        return found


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
        if all(map(MIDNIGHT.search, alike.values)):
            return Look.TIME | Look.DATE
        return Look.TIME if written.has_time else Look.DATE
    duration = Look(0) if seconds_in(value) is None else Look.DURATION
    if re.search("0[:.時时시]", shape) and parse_shape(f"0000-00-00 {shape}"):
        return Look.CLOCK | duration
    return Look.NAME | duration | (Look.PATH if _PATH.search(value) else Look(0))
