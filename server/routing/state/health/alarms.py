"""Works out which device each active alarm is about.

An alarm at a node may be about any device that serves the node. A stopped device may finish its current move,
but cannot start one while the alarm is being repeated. So the suspects are the devices that started no move
during the longest run of reports. They share the probability in proportion to their traffic at the node. A
device that has finished a move since the last report is cleared.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple, Self

import numpy as np

from fabroute.server.routing.compiled import Ints, Record, Records, inner, part, record
from fabroute.server.routing.network.graph import Suspect
from fabroute.server.routing.records import LONG_AGO, SECOND
from fabroute.server.routing.state.tuning import LONGEST_ALARM_GAP

_ALARM = record(first_report=int, end_report=int, first_suspect=int, end_suspect=int)
_SUSPECT = record(device=int, moves=int, leaves=bool)
# For each device: the probability that an alarm is about it, and the ages in seconds of the alarm's first and
# last reports.
BLAME = record(share=float, first_age=float, last_age=float)


class Alarms(NamedTuple):
    standing: Records
    # Each alarm's reports, oldest first, and its suspects.
    reports: Ints
    suspects: Records
    # For each device: the last time that a zero ended an alarm for which it was the only suspect.
    cleared_at: Ints

    @classmethod
    def of(cls, places: Iterable[tuple[Sequence[Suspect], Sequence[int], int]], devices: int) -> Self:
        """Each place gives its suspects, its active alarm's reports, and the time of the zero that ended its
        last alarm.
        """
        standing, reports, suspects = [], list[int](), list[Suspect]()
        cleared_at = [LONG_AGO] * devices
        for own, times, zero in places:
            if times and own:
                standing.append(
                    (len(reports), len(reports) + len(times), len(suspects), len(suspects) + len(own))
                )
                reports += times
                suspects += own
            elif zero != LONG_AGO and len(sole := [each.device for each in own if each.leaves]) == 1:
                cleared_at[sole[0]] = max(cleared_at[sole[0]], zero)
        return cls(
            np.array(standing, _ALARM),
            np.array(reports, np.int64),
            np.array(suspects, _SUSPECT),
            np.array(cleared_at, np.int64),
        )


@part
def blame(alarms: Alarms, finishes: Records, last_seen: Records, moment: int, oldest: int) -> Records:
    """Share out each alarm among its suspects. An alarm last reported before `oldest` is ignored."""
    blamed, all_weights = np.zeros(len(last_seen), BLAME), np.zeros(len(alarms.suspects))
    for alarm in alarms.standing:
        reports = alarms.reports[alarm.first_report : alarm.end_report]
        suspects = alarms.suspects[alarm.first_suspect : alarm.end_suspect]
        weights, unproven = all_weights[alarm.first_suspect : alarm.end_suspect], False
        for number, suspect in enumerate(suspects):
            if max(last_seen[suspect.device].proven_at, alarms.cleared_at[suspect.device]) < reports[-1]:
                weights[number], unproven = suspect.moves + 1, True
        if reports[-1] <= oldest or not unproven:
            continue
        run = len(reports) - 1
        while run and reports[run] - reports[run - 1] <= LONGEST_ALARM_GAP:
            run -= 1
        # A device that only delivers to the node is blamed only if it fits better than every device that
        # picks up there.
        silent_from, rank = np.empty(len(suspects), np.int64), np.empty(len(suspects), np.int64)
        best, total, last_age = 2 * len(reports), 0.0, (moment - reports[-1]) / SECOND
        for number, suspect in enumerate(suspects):
            silent_from[number] = _first_silent_report(suspect, reports, finishes, moment)
            rank[number] = 2 * max(silent_from[number], run) + (not suspect.leaves)
            best = min(best, rank[number])
        for number in range(len(suspects)):
            weights[number] *= rank[number] == best
            total += weights[number]
        for number, suspect in enumerate(suspects):
            own = blamed[suspect.device]
            if weights[number] > 0:
                own.last_age = min(own.last_age, last_age) if own.share else last_age
                own.first_age = max(own.first_age, (moment - reports[silent_from[number]]) / SECOND)
                own.share = max(own.share, weights[number] / total)
    return blamed


@inner
def _first_silent_report(suspect: Record, reports: Ints, finishes: Records, moment: int) -> int:
    """Find the suspect's last move that ended before the last report.

    Return the index of the first report after that move started.
    """
    for number in range(len(finishes) - 1, -1, -1):
        finish = finishes[number]
        if finish.finished_at < reports[0]:
            break
        if (
            finish.proves == suspect.device
            and finish.finished_at < reports[-1]
            and finish.counts_from <= moment
        ):
            report = 0
            while reports[report] <= finish.finished_at - finish.transfer:
                report += 1
            return report
    return 0
