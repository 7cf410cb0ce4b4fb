"""A trial's results. Each command counts in its assigned arm, whatever route it took ("intention to treat").

The service and the twin both use this.
"""

import math
from dataclasses import dataclass
from enum import StrEnum
from typing import Any, NamedTuple, Self

import numpy as np

from fabroute.jobs.trial.intervals import ArmDifference, Sample, mean_change, standard_errors, tail_change
from fabroute.jobs.trial.journeys import Flags, Floats, Journeys, Numbers
from fabroute.server.live.trial_arms import (
    FABROUTE,
    USUAL,
    Trial,
    arm_of_block,
    partner_of_block,
    toss_of_block,
)
from fabroute.server.routing.records import DAY, SECOND

# The key in a trial's design, and its default: a change in the mean below this percentage does not matter.
MARGIN, DEFAULT_MARGIN = "margin_percent", 2.0
# Two multiples of the P95 of both arms together, so that they suit any plant and favour neither arm. The
# first is how long a block waits for its open deliveries. The second is the time above which a delivery is an
# outlier.
_PATIENCE, _INCREDIBLE = 4, 30
LONGEST_DAYS = 365


class Verdict(StrEnum):
    TOO_EARLY = "too_early"
    UNDECIDED = "undecided"
    BETTER = "better"
    WORSE = "worse"
    NO_DIFFERENCE = "no_difference"


class ArmCounts(NamedTuple):
    """Counts of the commands in the counted blocks, after the washouts."""

    commands: int
    delivered: int
    asked: int
    # Asked about, but given no route because of a fault.
    fallbacks: int
    # The share of the advised deliveries that followed the advice.
    followed_share: float | None


@dataclass(frozen=True)
class Findings:
    verdict: Verdict
    # `mean`, `p95` and `waiting` in seconds, and `undelivered` in percent of commands. One that an arm
    # has no value for is left out.
    changes: dict[str, ArmDifference]
    arms: dict[str, ArmCounts]
    # The counted blocks that had traffic, and the independent tosses that ordered them.
    blocks: int
    tosses: int
    # Commands left out: in a washout, or in a block that cannot be counted yet.
    in_washout: int
    pending: int
    # The days until a verdict, if the figures stay as they are. None if that is unknown, or over a year.
    days_left: float | None

    @property
    def harms(self) -> list[str]:
        return _harms(self.changes)

    @property
    def evidence(self) -> tuple[int, int]:
        """How much of the log it rests on: the deliveries that were counted, then all the commands."""
        commands = sum(arm.commands for arm in self.arms.values()) + self.in_washout + self.pending
        return sum(arm.delivered for arm in self.arms.values()), commands

    def as_json(self) -> dict[str, Any]:
        """The keys are published by `trial status --json`, and stored with an ended trial."""
        return {
            "verdict": self.verdict.value,
            "changes": {name: change._asdict() for name, change in self.changes.items()},
            "arms": {name: counts._asdict() for name, counts in self.arms.items()},
            "blocks": self.blocks,
            "tosses": self.tosses,
            "in_washout": self.in_washout,
            "pending": self.pending,
        }

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> Self:
        return cls(
            Verdict(stored["verdict"]),
            {name: ArmDifference(**change) for name, change in stored["changes"].items()},
            {name: ArmCounts(**counts) for name, counts in stored["arms"].items()},
            stored["blocks"],
            stored["tosses"],
            stored["in_washout"],
            stored["pending"],
            days_left=None,
        )


def analyse(trial: Trial, journeys: Journeys, clock: int) -> Findings:
    """`clock` is the time of the newest logged traversal."""
    until = clock if trial.ends_at is None else min(clock, trial.ends_at)
    journeys = journeys.where((trial.starts_at <= journeys.set_out) & (journeys.set_out < until))
    length = trial.block_seconds * SECOND
    block, offset = np.divmod(journeys.set_out - trial.starts_at, length)
    # Every block has a washout, even if the arm did not change, so that what is measured does not depend on
    # the tosses.
    measured = offset >= trial.washout_seconds * SECOND

    arrived = (journeys.seconds >= 0) & (journeys.seconds * SECOND <= clock - journeys.set_out)
    slow = max(1.0, float(np.quantile(journeys.seconds[arrived], 0.95))) if arrived.any() else 0.0
    recent = clock - journeys.set_out < _PATIENCE * slow * SECOND
    # Counting a block before its slow carriers have arrived would favour the slower arm.
    awaited = (
        measured & recent & (journeys.unsettled | (journeys.seconds * SECOND > clock - journeys.set_out))
    )
    ready = int(block[awaited].min(initial=max(0, until - trial.starts_at) // length))

    blocks, place = np.unique(block, return_inverse=True)
    table = [
        (
            max(each, partner_of_block(trial, each)),
            toss_of_block(trial, each),
            arm_of_block(trial, each) == FABROUTE,
        )
        for each in blocks.tolist()
    ]
    last_of_pair, toss, arm = np.array(table, np.int64).reshape(-1, 3)[place].T
    counted, in_fabroute = measured & (last_of_pair < ready), arm.astype(np.bool_)
    delivered = counted & arrived & (journeys.seconds <= _INCREDIBLE * slow)

    def sample(values: Floats, kept: Flags) -> Sample:
        return Sample(values[kept], in_fabroute[kept], toss[kept], journeys.trip[kept])

    times = sample(journeys.seconds, delivered)
    found = {
        "mean": mean_change(times),
        "p95": tail_change(times),
        "waiting": mean_change(
            sample(journeys.waiting, delivered & (journeys.waiting <= _INCREDIBLE * slow))
        ),
        "undelivered": mean_change(sample(np.where(delivered, 0.0, 100.0), counted)),
    }
    changes = {name: change for name, change in found.items() if change}
    margin = margin_of(trial)
    verdict, tosses = _verdict(changes, margin), _distinct(times.toss)
    days_run = max(0, until - trial.starts_at) / DAY
    return Findings(
        verdict,
        changes,
        {
            name: _counts(journeys, counted & own, delivered & own)
            for name, own in ((FABROUTE, in_fabroute), (USUAL, ~in_fabroute))
        },
        _distinct(block[counted]),
        tosses,
        int((~measured).sum()),
        int((measured & ~counted).sum()),
        _days_left(trial, verdict, changes.get("mean"), ready, tosses, days_run),
    )


def margin_of(trial: Trial) -> float:
    margin = trial.design.get(MARGIN)
    return float(margin) if isinstance(margin, int | float) and margin > 0 else DEFAULT_MARGIN


def tosses_within(trial: Trial, blocks: int) -> int:
    """How many tosses have given both arms a block among the first `blocks`."""
    two_days = 2 * max(1, round(DAY / SECOND / trial.block_seconds))
    cycles, rest = divmod(blocks, two_days)
    each_day = (two_days // 2 + 1) // 2
    return cycles * each_day + min(rest, two_days // 2) // 2


def blocks_needed(
    trial: Trial, error: float, blocks: int, reach: float, *, busy: float = 1, spare: float = 0
) -> int | None:
    """Return how many blocks narrow the interval to `reach`, given that `blocks` gave a standard error of
    `error`.

    `busy` is the share of tosses that have traffic, and `spare` adds that many standard errors.
    """
    needed = 2
    while needed * trial.block_seconds * SECOND <= LONGEST_DAYS * DAY:
        tosses = round(busy * tosses_within(trial, needed))
        width = standard_errors(tosses) + spare if tosses else math.inf
        if math.isfinite(width) and width * error * math.sqrt(blocks / needed) <= reach:
            return needed
        needed += 2 * (1 + needed // 200)
    return None


def _harms(changes: dict[str, ArmDifference]) -> list[str]:
    return [name for name in ("mean", "p95", "undelivered") if name in changes and changes[name].is_higher]


def _verdict(changes: dict[str, ArmDifference], margin: float) -> Verdict:
    if _harms(changes):
        return Verdict.WORSE
    mean = changes.get("mean")
    if mean is None or mean.low is None or mean.high is None:
        return Verdict.TOO_EARLY
    if mean.is_lower:
        return Verdict.BETTER
    return (
        Verdict.NO_DIFFERENCE if max(-mean.low, mean.high) < margin / 100 * mean.usual else Verdict.UNDECIDED
    )


def _days_left(
    trial: Trial, verdict: Verdict, mean: ArmDifference | None, blocks: int, tosses: int, days_run: float
) -> float | None:
    if verdict not in (Verdict.TOO_EARLY, Verdict.UNDECIDED):
        return 0.0
    busy = min(1, tosses / tosses_within(trial, blocks)) if tosses else 1
    if verdict == Verdict.UNDECIDED and mean and mean.standard_error is not None:
        # It ends when the interval leaves zero, or lies within the margin.
        reach = max(abs(mean.difference), margin_of(trial) / 100 * mean.usual - abs(mean.difference))
        needed = blocks_needed(trial, mean.standard_error, blocks, reach, busy=busy)
    else:
        needed = blocks_needed(trial, 0, blocks, 0, busy=busy)
    if needed is None:
        return None
    block_days = trial.block_seconds * SECOND / DAY
    return round(max(block_days, needed * block_days - days_run), 3)


def _counts(journeys: Journeys, counted: Flags, delivered: Flags) -> ArmCounts:
    followed = journeys.followed[delivered & ~np.isnan(journeys.followed)]
    return ArmCounts(
        int(counted.sum()),
        int(delivered.sum()),
        int(journeys.asked[counted].sum()),
        int((journeys.asked & ~journeys.advised)[counted].sum()),
        float(followed.mean()) if len(followed) else None,
    )


def _distinct(labels: Numbers) -> int:
    return len(np.unique(labels))
