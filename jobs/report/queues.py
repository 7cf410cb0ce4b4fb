"""Where and when carriers wait."""

from bisect import insort
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import datetime, tzinfo
from typing import NamedTuple

import numpy as np

from fabroute.jobs.moments import to_datetime, to_micros
from fabroute.server.routing.compiled import Floats, Ints
from fabroute.server.routing.network.groups import group_means
from fabroute.server.routing.network.trips import Move
from fabroute.server.routing.records import HOUR, MINUTE

MOST_DEVICES = 15
# A longer stretch is folded onto the hours of the day.
_MOST_HOURS = 72
# Every zone's offset is a multiple of this.
_TICK = 15 * MINUTE


class Bottleneck(NamedTuple):
    device: str
    moves: int
    mean_wait_seconds: float
    p95_wait_seconds: float
    share_of_waiting: float
    worst_hour: str


@dataclass(frozen=True, eq=False)
class Queues:
    start: int
    devices: int
    # Waiting as a share of waiting plus moving.
    waiting_share: float
    # The devices with the most waiting in all, worst first.
    bottlenecks: list[Bottleneck]
    hours: list[str]
    by_hour_of_day: bool
    # Seconds, with a row for each bottleneck and a column for each hour. NaN where it made no move.
    mean_waits: Floats


class DeviceWaits(NamedTuple):
    """One device's moves whose wait is known. It has at least one."""

    device: str
    waits: Floats
    started_at: Ints
    moving_seconds: float


def queues_of(moves: Sequence[Move], zone: tzinfo) -> Queues | None:
    by_device: defaultdict[str, list[Move]] = defaultdict(list)
    for move in moves:
        if move.queued_at is not None:
            by_device[move.row.device or ">".join(move.edge)].append(move)
    devices = (
        DeviceWaits(
            name,
            np.array([move.queue_seconds for move in own]),
            np.array([move.started_at for move in own]),
            sum(move.transfer_seconds for move in own),
        )
        for name, own in by_device.items()
    )
    return queues_at(devices, zone)


def queues_at(devices: Iterable[DeviceWaits], zone: tzinfo) -> Queues | None:
    """None where no move is known to have waited. A wait counts in the hour in which it ended."""
    totals, worst = [], list[DeviceWaits]()
    for each in devices:
        totals.append((each.waits.sum(), each.moving_seconds, each.started_at.min(), each.started_at.max()))
        # To save memory, only the worst devices' moves are kept.
        insort(worst, each, key=lambda own: (-own.waits.sum(), own.device))
        del worst[MOST_DEVICES:]
    if not worst or not worst[0].waits.any():
        return None
    waited, moved, firsts, lasts = zip(*totals, strict=True)
    start, waiting = int(min(firsts)), float(sum(waited))
    ends = np.array([start, max(lasts)])
    ticks = np.unique(
        np.concatenate([ends // _TICK, *(np.unique(each.started_at // _TICK) for each in worst)])
    )
    times = [to_datetime(int(tick) * _TICK).astimezone(zone) for tick in ticks]
    folded = bool(ticks[-1] - ticks[0] > _MOST_HOURS * HOUR // _TICK)
    hours, columns = _hours_of_day(times) if folded else _hours_in_turn(times, zone)

    bottlenecks, cells = [], []
    for device, own, started_at, _ in worst:
        when = np.array(columns)[np.searchsorted(ticks, started_at // _TICK)]
        means = group_means(when, own, len(hours), 0.0)
        cells.append(np.where(np.bincount(when, minlength=len(hours)) > 0, means, np.nan))
        share, hour = float(own.sum() / waiting), hours[int(np.nanargmax(cells[-1]))]
        bottlenecks.append(
            Bottleneck(device, len(own), float(own.mean()), float(np.quantile(own, 0.95)), share, hour)
        )
    share = waiting / (waiting + sum(moved))
    return Queues(start, len(totals), share, bottlenecks, hours, folded, np.array(cells))


def _hours_of_day(times: Sequence[datetime]) -> tuple[list[str], list[int]]:
    return [f"{hour:02}:00" for hour in range(24)], [time.hour for time in times]


def _hours_in_turn(times: Sequence[datetime], zone: tzinfo) -> tuple[list[str], list[int]]:
    first = to_micros(times[0]) - times[0].minute * MINUTE
    columns = [(to_micros(time) - first) // HOUR for time in times]
    starts = (to_datetime(first + column * HOUR).astimezone(zone) for column in range(columns[-1] + 1))
    return [f"{start.day} {start:%b %H:%M}" for start in starts], columns
