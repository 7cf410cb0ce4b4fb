"""Where and when carriers wait."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, tzinfo
from typing import NamedTuple

import numpy as np

from fabroute.jobs.moments import to_datetime, to_micros
from fabroute.server.routing.compiled import Floats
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


def queues_of(moves: Sequence[Move], zone: tzinfo) -> Queues | None:
    """None where no move is known to have waited. A wait counts in the hour in which it ended."""
    timed = [move for move in moves if move.queued_at is not None]
    waits = np.array([move.queue_seconds for move in timed])
    if not waits.any():
        return None
    rows_of: defaultdict[str, list[int]] = defaultdict(list)
    for row, move in enumerate(timed):
        rows_of[move.row.device or ">".join(move.edge)].append(row)

    ticks, tick_of = np.unique([move.started_at // _TICK for move in timed], return_inverse=True)
    times = [to_datetime(int(tick) * _TICK).astimezone(zone) for tick in ticks]
    folded = bool(ticks[-1] - ticks[0] > _MOST_HOURS * HOUR // _TICK)
    hours, columns = _hours_of_day(times) if folded else _hours_in_turn(times, zone)
    column_of = np.array(columns)[tick_of]

    bottlenecks, cells = [], []
    for device in sorted(rows_of, key=lambda name: (-waits[rows_of[name]].sum(), name))[:MOST_DEVICES]:
        own, when = waits[rows_of[device]], column_of[rows_of[device]]
        means = group_means(when, own, len(hours), 0.0)
        cells.append(np.where(np.bincount(when, minlength=len(hours)) > 0, means, np.nan))
        share, worst = float(own.sum() / waits.sum()), hours[int(np.nanargmax(cells[-1]))]
        bottlenecks.append(
            Bottleneck(device, len(own), float(own.mean()), float(np.quantile(own, 0.95)), share, worst)
        )
    waiting_share = float(waits.sum() / (waits.sum() + sum(move.transfer_seconds for move in timed)))
    start = min(move.started_at for move in timed)
    return Queues(start, len(rows_of), waiting_share, bottlenecks, hours, folded, np.array(cells))


def _hours_of_day(times: Sequence[datetime]) -> tuple[list[str], list[int]]:
    return [f"{hour:02}:00" for hour in range(24)], [time.hour for time in times]


def _hours_in_turn(times: Sequence[datetime], zone: tzinfo) -> tuple[list[str], list[int]]:
    first = to_micros(times[0]) - times[0].minute * MINUTE
    columns = [(to_micros(time) - first) // HOUR for time in times]
    starts = (to_datetime(first + column * HOUR).astimezone(zone) for column in range(columns[-1] + 1))
    return [f"{start.day} {start:%b %H:%M}" for start in starts], columns
