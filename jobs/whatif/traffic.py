"""The traffic of a what-if: stretches of the log, played again order by order."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fabroute.jobs.simulation.engine.demand import Order
from fabroute.jobs.simulation.engine.plant import Plant, Stop
from fabroute.jobs.simulation.engine.run import WARM_UP_HOURS
from fabroute.server.routing.compiled import Ints
from fabroute.server.routing.records import DAY, HOUR, SECOND

# Orders keep coming for this long, so that the last measured ones still meet traffic.
COOL_DOWN = HOUR // 2
# A log of a few days says little about one hour, so a closure also meets the traffic of the hours around.
_NEARBY = 3 * HOUR // 2
_GOLDEN_RATIO = (5**0.5 - 1) / 2


class Excerpt(NamedTuple):
    """The part of the log that one pair of runs plays. Lengths are in the log's time."""

    seed: int
    # Where the measured orders begin, on the clock of `LoggedTraffic`.
    offset: int
    length: int
    warm_up: int = WARM_UP_HOURS * HOUR
    cool_down: int = COOL_DOWN


class LoggedTraffic:
    """The log is read as a ring, so that its ends count as much as its middle. Idle days are cut out."""

    def __init__(self, orders: Sequence[Order]) -> None:
        self.orders = orders
        self._times = np.array([order.at for order in orders])
        self.clock: Ints = np.cumsum(np.diff(self._times, prepend=self._times[0]) % DAY)
        self.span = int(self.clock[-1] * (1 + 1 / len(orders))) + SECOND
        self.moves_an_hour = sum(len(order.logged_path) - 1 for order in orders) * HOUR / self.span
        self.orders_an_hour = len(orders) * HOUR / self.span

    def played(self, excerpt: Excerpt) -> tuple[Ints, Ints]:
        """The orders' numbers, and their times from the start of the measured part."""
        first, end = excerpt.offset - excerpt.warm_up, excerpt.offset + excerpt.length + excerpt.cool_down
        numbers, times = [], []
        for lap in range(first // self.span, end // self.span + 1):
            own = np.arange(*np.searchsorted(self.clock, np.array([first, end]) - lap * self.span))
            numbers.append(own)
            times.append(self.clock[own] + lap * self.span - excerpt.offset)
        return np.concatenate(numbers), np.concatenate(times)

    def time_of_day(self, offset: int) -> int:
        return (int(self._times[0]) + offset % self.span) % DAY

    def spread(self, hours: float, longest: int, seed: int) -> list[Excerpt]:
        """About `hours` in all: the whole log several times, or else samples from all over it."""
        total = int(hours * HOUR)
        if total >= self.span:
            parts = math.ceil(self.span / longest)
            offsets, length = [part * self.span // parts for part in range(parts)], self.span // parts
            offsets *= round(total / self.span)
        else:
            count = max(2, math.ceil(total / longest))
            # Each sample stays within its own part of the log, and they begin at all times of day.
            length = total // count
            room = self.span // count - length
            offsets = [
                n * self.span // count + int((n + seed) * _GOLDEN_RATIO % 1 * room) for n in range(count)
            ]
        return [Excerpt(seed * 100_000 + n, offset, length) for n, offset in enumerate(offsets)]

    def like(self, moment: int) -> list[int]:
        """The offsets with this time of day. A log of two weeks or more gives the same weekday."""
        first, last = int(self._times[0]), int(self._times[-1])
        for period in (7 * DAY, DAY) if last - first >= 14 * DAY else (DAY,):
            moments = np.arange(first + (moment - first) % period, last, period)
            after = np.searchsorted(self._times, moments)
            working = self._times[after] - self._times[(after - 1).clip(0)] < DAY
            if working.any():
                return list((self.clock[after] - self._times[after] + moments)[working].tolist())
        return []

    def around(self, moment: int, count: int) -> list[int]:
        """`count` offsets near that time of day, or from all over a log that does not have it."""
        days = self.like(moment)
        if not days:
            return [n * self.span // count for n in range(count)]
        return [
            days[n % len(days)] + int((2 * ((0.5 + n * _GOLDEN_RATIO) % 1) - 1) * _NEARBY)
            for n in range(count)
        ]


def breakdowns(plant: Plant, excerpt: Excerpt, zero: int, load: float, least_load: float) -> list[Stop]:
    """Those of a run that plays the log `load` times as fast, and whose measured part begins at `zero`.

    Both runs of a pair meet them at the same orders. The shorter run leaves some out, to keep their rate.
    """
    first, end = -excerpt.warm_up, excerpt.length + excerpt.cool_down
    random, stops = np.random.default_rng([excerpt.seed, 1]), []
    for name, resource in plant.resources.items():
        for _ in range(random.poisson(resource.incidents_per_hour * (end - first) / HOUR / least_load)):
            at = zero + int(random.integers(first, end) / load)
            seconds = resource.incident.draw(int(random.integers(2**63)), 0)
            if random.random() < least_load / load:
                stops.append(Stop(name, at, at + int(seconds * SECOND)))
    return stops
