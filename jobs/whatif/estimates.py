"""The difference between paired runs, with its interval."""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import stats

from fabroute.jobs.whatif.runs import DeviceWork, RunResult
from fabroute.jobs.whatif.traffic import Excerpt
from fabroute.server.routing.compiled import Flags, Floats, Ints
from fabroute.server.routing.records import HOUR

_RESAMPLES = 1000
# A jam seldom lasts longer than this, so such blocks of the log are nearly independent.
_BLOCK, _LEAST_BLOCKS = 3 * HOUR, 10
_MOST_QUEUES = 8
# A device is listed if its waiting changes by this share of the largest change.
_NOTABLE = 0.05


class RunPair(NamedTuple):
    excerpt: Excerpt
    unchanged: RunResult
    changed: RunResult

    @property
    def measured(self) -> Flags:
        return (self.changed.times >= 0) & (self.changed.times < self.excerpt.length)


class DeliveryTimes(NamedTuple):
    mean_seconds: float
    p95_seconds: float
    waiting_seconds: float


class Difference(NamedTuple):
    """Changed minus unchanged, with a 95% interval."""

    estimate: float
    low: float
    high: float


class Effect(NamedTuple):
    unchanged: DeliveryTimes
    changed: DeliveryTimes
    # By the fields of DeliveryTimes.
    change: dict[str, Difference]


class QueueShift(NamedTuple):
    device: str
    # What it adds to the mean delivery's waiting.
    seconds_a_delivery: float
    # A move's mean wait. None where the device makes no move.
    wait_before: float | None
    wait_after: float | None
    # Moves for every 100 deliveries.
    moves_before: float
    moves_after: float


def effect_of(pairs: Sequence[RunPair], span: int, twin_error: float, by_run: bool = False) -> Effect:
    """The interval joins two independent errors: that of a short log, and the twin's own.

    The first is a block bootstrap over the log's hours. All the runs of an hour stay in one block, so more
    runs cannot hide that the log is short. With `by_run`, a whole run belongs to the hour in which it starts.
    The second is `twin_error`, as a share of the change in the queues.
    """
    block = min(_BLOCK, min(span, sum(pair.excerpt.length for pair in pairs)) // _LEAST_BLOCKS)
    labels = [
        np.full(pair.measured.sum(), pair.excerpt.offset % span // max(HOUR, pair.excerpt.length))
        if by_run
        else (pair.excerpt.offset + pair.changed.times[pair.measured]) % span // block
        for pair in pairs
    ]
    if by_run and len(np.unique(np.concatenate(labels))) < 2:
        labels = [np.full_like(own, run) for run, own in enumerate(labels)]
    kinds, blocks = np.unique(np.concatenate(labels), return_inverse=True)
    shares = np.full(len(kinds), 1 / len(kinds))
    drawn = np.random.default_rng(0).multinomial(len(kinds), shares, _RESAMPLES)
    weights = np.vstack([np.ones(len(kinds)), drawn])
    before, after = (
        _figures(
            np.concatenate([run.totals[pair.measured] for run, pair in zip(runs, pairs, strict=True)]),
            np.concatenate([run.waits[pair.measured] for run, pair in zip(runs, pairs, strict=True)]),
            blocks,
            weights,
        )
        for runs in ([pair.unchanged for pair in pairs], [pair.changed for pair in pairs])
    )
    # A bootstrap of few blocks is too narrow, by the ratio of Student's interval to the normal one.
    freedom = max(1, len(kinds) - 1)
    widening = float(stats.t.ppf(0.975, freedom) / stats.norm.ppf(0.975) * np.sqrt(1 + 1 / freedom))
    # Gains and losses at different devices may cancel, but their errors do not.
    shifted = math.hypot(*(shift.seconds_a_delivery for shift in _all_shifts(pairs)))
    _, p95, waiting = np.abs(after - before)[:, 0].tolist()
    allowances = (twin_error * max(shifted, size) for size in (waiting, p95, waiting))
    change = {}
    for name, (estimate, *resampled), allowance in zip(
        DeliveryTimes._fields, (after - before).tolist(), allowances, strict=True
    ):
        low, high = np.quantile(resampled, [0.025, 0.975]).tolist()
        below, above = (math.hypot(widening * side, allowance) for side in (estimate - low, high - estimate))
        change[name] = Difference(estimate, estimate - below, estimate + above)
    return Effect(DeliveryTimes(*before[:, 0].tolist()), DeliveryTimes(*after[:, 0].tolist()), change)


def _figures(totals: Floats, waits: Floats, blocks: Ints, weights: Floats) -> Floats:
    """A row for each of DeliveryTimes, and a column for each row of `weights`, which weighs the blocks."""
    counts = weights @ np.bincount(blocks)
    # No resample's P95 is likely to lie below the whole sample's P75.
    slow = np.argsort(-totals, kind="stable")[: len(totals) // 4 + 1]
    slow_blocks = blocks[slow]
    p95 = [
        totals[slow[min(len(slow) - 1, int(np.searchsorted(np.cumsum(row[slow_blocks]), 0.05 * count)))]]
        for row, count in zip(weights, counts, strict=True)
    ]
    return np.array(
        [weights @ np.bincount(blocks, totals) / counts, p95, weights @ np.bincount(blocks, waits) / counts]
    )


def queue_shifts(pairs: Sequence[RunPair]) -> list[QueueShift]:
    """The devices whose waiting changes most, largest change first."""
    shifts = sorted(_all_shifts(pairs), key=lambda shift: -abs(shift.seconds_a_delivery))
    least = _NOTABLE * abs(shifts[0].seconds_a_delivery)
    return [shift for shift in shifts[:_MOST_QUEUES] if abs(shift.seconds_a_delivery) > least]


def _all_shifts(pairs: Sequence[RunPair]) -> list[QueueShift]:
    deliveries = sum(int(pair.measured.sum()) for pair in pairs)
    before = total_work([pair.unchanged for pair in pairs])
    after = total_work([pair.changed for pair in pairs])
    shifts = []
    for device in sorted({*before, *after}):
        old, new = before.get(device, DeviceWork()), after.get(device, DeviceWork())
        waits = (work.waited / work.moves if work.moves else None for work in (old, new))
        moves = (100 * work.moves / deliveries for work in (old, new))
        shifts.append(QueueShift._make([device, (new.waited - old.waited) / deliveries, *waits, *moves]))
    return shifts


def total_work(runs: Sequence[RunResult]) -> dict[str, DeviceWork]:
    rows = defaultdict(list)
    for run in runs:
        for device, work in run.devices.items():
            rows[device].append(work)
    return {device: DeviceWork(*np.sum(own, axis=0).tolist()) for device, own in rows.items()}
