"""The transport orders that arrive at a plant."""

import math
from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from fabroute.server.routing.records import DAY, HOUR, MINUTE, SECOND
from fabroute.server.routing.request import Alternative


class Order(NamedTuple):
    at: int
    origin: str
    destination: str
    carrier_type: str | None = None
    priority: int | None = None
    deadline: int | None = None
    # The route that the log's own dispatcher gave it.
    logged_path: Sequence[str] = ()
    alternatives: Sequence[Alternative] = ()
    # Where that dispatcher avoids busy devices: the routes that it chose among, each with its appeal in an
    # empty plant.
    options: Sequence[tuple[Sequence[str], float]] = ()


class Demand(Protocol):
    @property
    def per_hour(self) -> float:
        """The usual rate."""

    def orders(self, random: np.random.Generator, start: int, end: int, load: float) -> list[Order]:
        """The orders of [start, end) in time order, at `load` times the usual rate."""

    def pairs(self) -> list[tuple[str, str]]:
        """Origins and destinations that its orders have."""


@dataclass(frozen=True)
class LoggedDemand:
    """Replays stretches of a log, each taken from about the same time of day.

    Whole stretches keep what affects queues most: gaps, batches, the hourly rate, and runs of orders between
    the same places. A higher load plays a longer stretch in the same time.
    """

    logged: Sequence[Order]
    stretch: int = 2 * HOUR

    @property
    def per_hour(self) -> float:
        return len(self.logged) * HOUR / (self.logged[-1].at - self.logged[0].at + SECOND)

    def pairs(self) -> list[tuple[str, str]]:
        return [(order.origin, order.destination) for order in self.logged]

    def orders(self, random: np.random.Generator, start: int, end: int, load: float) -> list[Order]:
        times = [order.at for order in self.logged]
        first, span = times[0], times[-1] - times[0] + SECOND
        orders = []
        for begin in range(start, end, self.stretch):
            same_hour = range((begin - first) % DAY, span, DAY)
            if same_hour:
                offset = same_hour[random.integers(len(same_hour))] + int(random.integers(-HOUR, HOUR))
            else:
                offset = int(random.integers(span))
            length = int((min(end, begin + self.stretch) - begin) * load)
            # The log is read as a ring, so that its two ends are drawn as often as its middle.
            for lap in range(offset // span, (offset + length) // span + 1):
                zero = first + offset - lap * span
                for order in self.logged[bisect_left(times, zero) : bisect_left(times, zero + length)]:
                    orders.append(order._replace(at=begin + int((order.at - zero) / load)))
        return orders


@dataclass(frozen=True)
class MadeUpDemand:
    """Random orders with a daily swing. Some come as a run between the same two places."""

    # The share of all orders that each origin and destination has.
    flows: dict[tuple[str, str], float]
    per_hour: float
    daily_swing: float = 0.15
    run_share: float = 0.25
    run_size: int = 6
    run_length: int = 10 * MINUTE

    def pairs(self) -> list[tuple[str, str]]:
        return list(self.flows)

    def orders(self, random: np.random.Generator, start: int, end: int, load: float) -> list[Order]:
        pairs, shares = self.pairs(), np.array(list(self.flows.values()))
        peak = self.per_hour * load * (1 + self.daily_swing) * (end - start) / HOUR
        orders = []
        for share, size in ((1 - self.run_share, 1), (self.run_share, self.run_size)):
            count = random.poisson(peak * share / size)
            for at, flow in zip(
                random.integers(start, end, count).tolist(),
                random.choice(len(pairs), count, p=shares / shares.sum()).tolist(),
                strict=True,
            ):
                rate = 1 + self.daily_swing * math.sin(math.tau * (at % DAY) / DAY)
                if random.random() * (1 + self.daily_swing) > rate:
                    continue
                origin, destination = pairs[flow]
                carrier_type = "FULL" if random.random() < 0.7 else "EMPTY"
                priority = 90 if random.random() < 0.1 else 50
                for delay in [0, *random.integers(self.run_length, size=size - 1).tolist()]:
                    orders.append(Order(at + delay, origin, destination, carrier_type, priority))
        return sorted((order for order in orders if order.at < end), key=lambda order: order.at)
