"""Which arm of a live trial a moment belongs to.

Stored trials are analysed with this code, so the arm of a moment must never change.
"""

from collections.abc import Iterable, Mapping, Sequence
from hashlib import sha256
from typing import Any, Final, NamedTuple

FABROUTE: Final = "fabroute"
USUAL: Final = "usual"

# Keys of a trial's design: whether the guard ended it, and when `fabroute trial resume` was run.
GUARDED, RESUMED_AT = "guarded", "resumed_at"
# The key that says who routes in the control arm. MCS: the MCS itself. USUAL: fabroute, which imitates it.
CONTROL = "control"
MCS: Final = "mcs"

_DAY_SECONDS = 86_400


class Trial(NamedTuple):
    """A row of the trial table. Times are microseconds, and `ends_at` is outside the trial."""

    trial_id: int
    starts_at: int
    ends_at: int | None
    seed: int
    block_seconds: int
    washout_seconds: int
    design: Mapping[str, Any]


def assignment(trials: Iterable[Trial], moment: int) -> tuple[int, str] | None:
    """The trial that runs at a moment, and its arm then.

    Rows written by hand may overlap or have no block length. The latest start wins, and a
    trial without blocks never runs.
    """
    running = [
        trial
        for trial in trials
        if trial.block_seconds > 0
        and trial.starts_at <= moment
        and (trial.ends_at is None or moment < trial.ends_at)
    ]
    if not running:
        return None
    trial = max(running, key=lambda trial: (trial.starts_at, trial.trial_id))
    block = (moment - trial.starts_at) // (trial.block_seconds * 1_000_000)
    return trial.trial_id, arm_of_block(trial, block)


def control_of(trial: Trial) -> str:
    """MCS or USUAL. A trial from before release 0.3.0 does not say, and its control is the imitation."""
    return MCS if isinstance(trial.design, Mapping) and trial.design.get(CONTROL) == MCS else USUAL


def in_control(trials: Sequence[Trial], moment: int) -> Trial | None:
    """The trial that stops fabroute choosing routes: it is in its control arm, or its guard ended it."""
    trial_id, arm = assignment(trials, moment) or (holding_usual(trials, moment), USUAL)
    return next((trial for trial in trials if arm == USUAL and trial.trial_id == trial_id), None)


def holding_usual(trials: Iterable[Trial], moment: int) -> int | None:
    """The trial whose guard keeps the service in the control arm at a moment.

    Without this, ending a harmful trial would give all the traffic to the harmful arm. It
    lasts until `fabroute trial resume`, or until another trial starts.
    """
    begun = (trial for trial in trials if trial.starts_at <= moment and trial.ends_at != trial.starts_at)
    last = max(begun, key=lambda trial: (trial.starts_at, trial.trial_id), default=None)
    if last is None or last.ends_at is None or moment < last.ends_at:
        return None
    if not isinstance(last.design, Mapping) or not last.design.get(GUARDED):
        return None
    resumed_at = last.design.get(RESUMED_AT)
    return None if isinstance(resumed_at, int) and resumed_at <= moment else last.trial_id


def arm_of_block(trial: Trial, block: int) -> str:
    """One coin toss sets the arms of two neighbouring blocks. The next day has them in the opposite order.

    So a busy day or a busy hour affects both arms equally.
    """
    day, slot = divmod(block, _blocks_a_day(trial))
    heads = sha256(b"%d %d" % (trial.seed, toss_of_block(trial, block))).digest()[0]
    return FABROUTE if (heads + day + slot) % 2 else USUAL


def toss_of_block(trial: Trial, block: int) -> int:
    """Identify the coin toss that decides a block, by the number of the first block that it decides."""
    blocks_a_day = _blocks_a_day(trial)
    day, slot = divmod(block, blocks_a_day)
    return (day - day % 2) * blocks_a_day + slot - slot % 2


def partner_of_block(trial: Trial, block: int) -> int:
    """The nearest block that the same toss gives to the other arm."""
    blocks_a_day = _blocks_a_day(trial)
    day, slot = divmod(block, blocks_a_day)
    if slot ^ 1 < blocks_a_day:
        return day * blocks_a_day + (slot ^ 1)
    return (day ^ 1) * blocks_a_day + slot


def _blocks_a_day(trial: Trial) -> int:
    return max(1, round(_DAY_SECONDS / trial.block_seconds))
