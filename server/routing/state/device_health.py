"""The chance that each device is out of service now, and the time that its outage has left.

The device is a two-state process that is seen only through its symptoms, and the chance is the posterior of
its having changed state: Shiryaev's statistic ("On optimum methods in quickest detection problems", 1963).

- Outages begin at a steady rate. Their lengths follow a Lomax law of shape 2, so one that has lasted long is
  expected to last long, and yet an old sign is less and less likely to mean that it is still on.
- A finished move, or a cleared alarm, proves the device sound at that time. Only later signs count.
- A sound device with work finishes some within its patience. But each waiting carrier may be a stray row,
  so one overdue carrier says little, and three say much.
- An alarm, or a run of aborted moves too long for chance, says that an outage began.

The rates, and the lengths from which the time left is read, come from the site's log: see
`habits.reliability`.
"""

import math
from typing import NamedTuple

import numpy as np

from fabroute.server.routing.compiled import Floats, Ints, compiled
from fabroute.server.routing.network.habits.reliability import LONGEST_OUTAGE_SECONDS, Reliability
from fabroute.server.routing.records import SECOND
from fabroute.server.routing.state.in_flight.rows import ABORT_DEVICE, COUNTS_FROM, FINISHED_AT
from fabroute.server.routing.state.readings import CLEARED, RAISED, REPEATED

# The chance that an outage ends with no sign of it: no zero is sent, and no work is there to finish.
_SILENT_REPAIR = 0.3
# A chance this small is the background that every device has, and that the learned waits already hold.
_NEGLIGIBLE = 0.05
_PRIOR_SECONDS = Reliability().mean_outage_seconds
# The columns of `Health.evidence`. Times are seconds before the moment, and -1 is none.
OVERDUE, QUIET_FOR, ABORTS, ALARM_AGE = range(4)


class Health(NamedTuple):
    """For each device."""

    out_chance: Floats
    # The expected rest of the outage, if it is out.
    out_seconds: Floats
    evidence: Floats

    def in_words(self, device: int) -> str:
        if not self.out_chance[device]:
            return ""
        overdue, quiet_for, aborts, alarm_age = self.evidence[device].tolist()
        signs = (
            (overdue, f"{overdue:.0f} waiting, and no move finished for {quiet_for / 60:.0f} min"),
            (aborts, f"{aborts:.0f} aborted since its last finished move"),
            (alarm_age >= 0, f"crane_down reported {alarm_age / 60:.0f} min ago"),
        )
        return "; ".join(words for seen, words in signs if seen)


@compiled
def wait_for_repair(chance: float, seconds: float, lead: float) -> float:
    """What a carrier that comes in `lead` seconds can expect to wait for the outage alone."""
    return chance * seconds * seconds / (seconds + lead) if chance > 0 else 0.0


@compiled
def long_repair(chance: float, seconds: float, lead: float) -> float:
    """The wait for it that one carrier in ten would exceed."""
    return max(seconds * (math.sqrt(10 * chance) - 1) - lead, 0.0)


@compiled
def assess(
    waiting_at: Ints,
    waited: Floats,
    patience: Floats,
    stray: Floats,
    last_finish: Ints,
    alarms: Ints,
    aborts: Ints,
    moment: int,
    horizon: int,
    lag: float,
    rate: float,
    mean: float,
    abort_share: float,
    lengths: Floats,
) -> tuple[Floats, Floats, Floats, Floats]:
    """The fields of Health, and the chance that each waiting carrier is really there.

    The first four arrays have an entry for each carrier, longest there first: its device or -1, the seconds
    since it came, the device's patience with its move, and the odds that it is a stray.
    """
    devices = len(last_finish)
    quiet, evidence = np.empty(devices), np.zeros((devices, 4))
    for device in range(devices):
        quiet[device] = min(moment - max(last_finish[device], alarms[device, CLEARED]), horizon) / SECOND

    # The oldest carrier that is no stray is the one that the device owes a finish. Sum over which that is.
    all_stray, if_sound, if_out, out_age = (
        np.ones(devices),
        np.zeros(devices),
        np.zeros(devices),
        np.zeros(devices),
    )
    real = np.ones(len(waiting_at))
    for carrier in range(len(waiting_at)):
        device = waiting_at[carrier]
        if device < 0:
            continue
        owed = max(min(waited[carrier], quiet[device]) - lag, 0.0)
        weight = all_stray[device] / (1 + stray[carrier])
        all_stray[device] -= weight
        # The outage began after the last finish, and before this move could have ended.
        began = weight * _began_between(max(owed - patience[carrier] / 2, 0.0), quiet[device], rate, mean)
        if_out[device] += began
        out_age[device] += began * owed
        if_sound[device] += weight * 100.0 ** -((owed / patience[carrier]) ** 2)
        real[carrier] = if_sound[device]
        evidence[device, OVERDUE] += 1
        evidence[device, QUIET_FOR] = max(evidence[device, QUIET_FOR], owed)

    # The age of the first and of the last sign that an outage began.
    first_sign, last_sign = np.zeros(devices), np.full(devices, np.inf)
    for abort in range(len(aborts)):
        device, age = aborts[abort, ABORT_DEVICE], (moment - aborts[abort, FINISHED_AT]) / SECOND
        if aborts[abort, COUNTS_FROM] <= moment and age < quiet[device]:
            evidence[device, ABORTS] += 1
            first_sign[device], last_sign[device] = max(first_sign[device], age), min(last_sign[device], age)

    chance, seconds = np.zeros(devices), np.zeros(devices)
    for device in range(devices):
        began, evidence[device, ALARM_AGE] = 0.0, -1.0
        if evidence[device, ABORTS]:
            began = rate * mean / (rate * mean + abort_share ** evidence[device, ABORTS])
        alarm_age = (moment - alarms[device, REPEATED]) / SECOND
        if alarm_age < quiet[device]:
            raised = min((moment - alarms[device, RAISED]) / SECOND, quiet[device])
            first_sign[device], last_sign[device] = (
                max(first_sign[device], raised),
                min(last_sign[device], alarm_age),
            )
            began, evidence[device, ALARM_AGE] = 1.0, alarm_age
        elif not began and not evidence[device, OVERDUE]:
            continue
        still_on = (
            ((mean + first_sign[device] - last_sign[device]) / (mean + first_sign[device])) ** 2
            if began
            else 0.0
        )
        unseen = all_stray[device] * _began_between(0.0, quiet[device], rate, mean)
        out = (1 - began) * (if_out[device] + unseen) + began * still_on
        if_sound[device] += all_stray[device]
        sound = (1 - began + began * (1 - still_on) * _SILENT_REPAIR) * if_sound[device]
        if out > _NEGLIGIBLE * (out + sound):
            chance[device] = out / (out + sound)
            lasted = ((1 - began) * out_age[device] + began * still_on * first_sign[device]) / out
            seconds[device] = _time_left(lasted, lengths)

    for carrier in range(len(waiting_at)):
        device = waiting_at[carrier]
        if device >= 0:
            real[carrier] = chance[device] + (1 - chance[device]) * real[carrier] / max(
                if_sound[device], 1e-300
            )
    return chance, seconds, evidence, real


@compiled
def _began_between(youngest: float, oldest: float, rate: float, mean: float) -> float:
    """The prior chance of an outage that is still on, and whose age is between these."""
    return rate * mean * (mean / (mean + youngest) - mean / (mean + oldest))


@compiled
def _time_left(lasted: float, lengths: Floats) -> float:
    """The mean of what the site's outages had left at that age. The prior counts as one more."""
    total, count = _PRIOR_SECONDS + min(lasted, LONGEST_OUTAGE_SECONDS), 1
    for length in lengths:
        if length > lasted:
            total, count = total + length - lasted, count + 1
    return total / count
