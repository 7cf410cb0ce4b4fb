"""Values that are written alike, read all at once. A value's shape is its text with every digit made 0."""

from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from fabroute.server.routing.records import DAY, HOUR, MINUTE, SECOND

Numbers = NDArray[np.int64]

# In place of a time that does not exist, such as 30 February.
INVALID = -(2**62)

_TO_SHAPE = str.maketrans("123456789", "000000000")
# In days since 1970, for every month of the years 0 to 9999.
_MONTH_STARTS = (
    (np.arange(120_001) - 1970 * 12).astype("datetime64[M]").astype("datetime64[D]").astype(np.int64)
)


class Alike:
    """The values of one shape, and where they stand among the others."""

    def __init__(self, shape: str, values: list[str], indices: Numbers) -> None:
        self.shape, self.values, self.indices = shape, values, indices
        # A cache of the parsed times by format, since both the survey and the reader parse them.
        self.readings: dict[str | None, Numbers] = {}

    @cached_property
    def _digits(self) -> NDArray[np.uint8]:
        """One row for each place."""
        codes = np.frombuffer("".join(self.values).encode("ascii", "replace"), np.uint8)
        return np.ascontiguousarray(codes.reshape(len(self.values), -1).T) - np.uint8(ord("0"))

    def number(self, at: slice) -> Numbers:
        """The number that each value has in these places, of which there may be none."""
        number = np.zeros(len(self.values), np.int64)
        for digit in self._digits[at]:
            number *= 10
            number += digit
        return number

    def micros(self, at: slice) -> Numbers:
        """The digits in these places, read as a fraction of a second and returned in microseconds."""
        start, stop, _ = at.indices(len(self.shape))
        width = min(6, max(0, stop - start))
        return self.number(slice(start, start + width)) * int(10 ** (6 - width))


def shapes_of(values: list[str]) -> list[str]:
    shapes = "\n".join(values).translate(_TO_SHAPE).split("\n")
    return shapes if len(shapes) == len(values) else [value.translate(_TO_SHAPE) for value in values]


def group_alike(values: list[str]) -> list[Alike]:
    shapes = shapes_of(values)
    if values and shapes.count(shapes[0]) == len(values):
        return [Alike(shapes[0], values, np.arange(len(values)))]
    codes = {shape: code for code, shape in enumerate(dict.fromkeys(shapes))}
    coded = np.fromiter(map(codes.__getitem__, shapes), np.int64, len(shapes))
    groups = np.split(np.argsort(coded, kind="stable"), np.cumsum(np.bincount(coded))[:-1])
    held = np.array(values, object)
    return [Alike(shape, held[at].tolist(), at) for shape, at in zip(codes, groups, strict=False)]


def full_year(year: Numbers) -> Numbers:
    return year + np.where(year >= 69, 1900, 2000)


def clock_time(
    year: Numbers,
    month: Numbers,
    day: Numbers,
    hour: Numbers,
    minute: Numbers,
    second: Numbers,
    micros: Numbers,
) -> Numbers:
    """Microseconds since this clock showed 1970, or INVALID."""
    months = (year * 12 + month - 1).clip(0, len(_MONTH_STARTS) - 2)
    first, following = _MONTH_STARTS[months], _MONTH_STARTS[months + 1]
    valid = (month >= 1) & (month <= 12) & (day >= 1) & (day <= following - first)
    valid &= (hour < 24) & (minute < 60) & (second < 60)
    times = (first + day - 1) * DAY + hour * HOUR + minute * MINUTE + second * SECOND + micros
    return np.where(valid, times, INVALID)
