"""Estimates the probability that a device or an edge is out of service, and the time until its repair.

Each device and edge is a hidden two-state process: working or down. The probability is the posterior that it
has changed state, which is Shiryaev's statistic ("On optimum methods in quickest detection problems", 1963).
The model has five assumptions.

1. Outages begin at a constant rate, and their lengths follow a Lomax distribution of shape 2. So an outage
that has lasted long is expected to last long, but old evidence still fades.

2. A finished move or a cleared alarm proves that the device worked then. Only later evidence counts.

3. A working device with a queue finishes a move within a timeout, its `patience`. But any waiting carrier may
be a stray, so one overdue carrier is weak evidence and three are strong evidence.

4. Carriers that a working device passes over are evidence in the same way, about their edge or their shared
port.

5. An alarm, or a run of aborted moves too long for chance, marks the start of an outage.

`habits.reliability` learns the rates and the lengths of outages from the site's log.
"""

import math
from typing import NamedTuple

import numpy as np

from fabroute.server.routing.compiled import Ints, Record, Records, inner, part, record
from fabroute.server.routing.network.habits.reliability import Reliability
from fabroute.server.routing.network.tuning import EXTREME, HIGH, LONGEST_OUTAGE_SECONDS, PRIOR_OUTAGE_SECONDS
from fabroute.server.routing.records import LONG_AGO, SECOND
from fabroute.server.routing.state.in_flight.rows import CommandEvidence
from fabroute.server.routing.state.plant_facts import PlantFacts
from fabroute.server.routing.state.tuning import EDGE_FAULTS_AN_OUTAGE, NEGLIGIBLE, SILENT_REPAIR

# `seconds` is the expected time until repair, if there is an outage. The fields after it are the evidence.
# All times are seconds.
OUTAGE = record(chance=float, seconds=float, waiting=int, silent_for=float, aborts=int, alarm_age=float)
# Running sums for one device, edge or port. The next finished move should be that of the oldest real carrier.
# Any carrier may be a stray, so the sums run over which carrier is the oldest real one.
_CASE = record(
    rate=float,
    # Seconds since it was last seen working.
    quiet=float,
    all_stray=float,
    if_sound=float,
    if_out=float,
    out_age=float,
    waiting=int,
    silent_for=float,
    # The probability that an alarm or aborts mark the start of an outage, and the ages of the first and last
    # of them.
    began=float,
    first_sign=float,
    last_sign=float,
    fades=bool,
)


class Signs(NamedTuple):
    """The evidence of faults. The first three arrays are by device, and `served` is by edge."""

    last_seen: Records
    cleared_at: Ints
    blame: Records
    aborts: Records
    served: Records


def evidence_in_words(outage: Record) -> str:
    chance, _, waiting, silent_for, aborts, alarm_age = outage.tolist()
    signs = (
        (waiting, f"{waiting} waiting, and no move finished for {silent_for / 60:.0f} min"),
        (aborts, f"{aborts} aborted since its last finished move"),
        (alarm_age, f"crane_down first reported {alarm_age / 60:.0f} min ago"),
    )
    return "; ".join(words for seen, words in signs if seen and chance)


@inner
def wait_for_repair(outage: Record, lead: float) -> float:
    """Return the expected wait for the repair alone, for a carrier that arrives in `lead` seconds."""
    return float(outage.chance * outage.seconds**2 / (outage.seconds + lead)) if outage.chance > 0 else 0.0


@inner
def long_repair(outage: Record, lead: float) -> float:
    """Return the 90th percentile of the wait for the repair."""
    return float(max(outage.seconds * (math.sqrt(outage.chance / (1 - HIGH)) - 1) - lead, 0.0))


@part
def device_outages(commands: Records, plant: PlantFacts, signs: Signs, reliability: Reliability) -> Records:
    """Estimate each device's outage. Also set, for each waiting command, the probability that it is real."""
    moment, devices = plant.moment, len(plant.devices)
    cases, outages = np.zeros(devices, _CASE), np.zeros(devices, OUTAGE)
    for device, case in enumerate(cases):
        sound_at = max(signs.last_seen[device].moved_at, signs.cleared_at[device])
        _open_case(case, sound_at, plant, reliability.outages_per_second)
    for command in commands:
        if _awaits_its_device(command, plant):
            case = cases[plant.edges[command.edge].device]
            _add_carrier(case, command, plant, reliability)
            command.chance = case.if_sound
    for abort in signs.aborts:
        case, age = cases[abort.device], (moment - abort.aborted_at) / SECOND
        if abort.counts_from <= moment and age < case.quiet:
            outages[abort.device].aborts += 1
            case.first_sign, case.last_sign = max(case.first_sign, age), min(case.last_sign, age)

    usually_out = reliability.outages_per_second * reliability.mean_outage_seconds
    for device, case in enumerate(cases):
        outage, alarm = outages[device], signs.blame[device]
        if outage.aborts:
            case.began = usually_out / (usually_out + reliability.abort_share**outage.aborts)
        if alarm.share:
            case.began, case.fades = max(case.began, alarm.share), not reliability.clears_alarms
            case.first_sign, case.last_sign = (
                max(case.first_sign, alarm.first_age),
                min(case.last_sign, alarm.last_age),
            )
            outage.alarm_age = alarm.first_age
        if case.began or case.waiting:
            _judge(case, outage, reliability)

    for command in commands:
        if _awaits_its_device(command, plant):
            device = plant.edges[command.edge].device
            out, if_sound = outages[device].chance, cases[device].if_sound + cases[device].all_stray
            command.chance = out + (1 - out) * command.chance / max(if_sound, 1e-300)
            if _owed(cases[device], command, plant) > _patience(command, plant):
                command.evidence = CommandEvidence.OVERDUE.value
    return outages


@part
def blocked_edges(commands: Records, served: Records, plant: PlantFacts, reliability: Reliability) -> Records:
    """Estimate each edge's blockage, or return an empty array if no edge is blocked.

    A command that was passed over at a blocked edge is marked as real.
    """
    edges, passed = plant.edges, 0
    for command in commands:
        passed += command.evidence == CommandEvidence.PASSED_OVER and not command.left_out
    if not passed:
        return np.zeros(0, OUTAGE)

    # A place is a pair of nodes, or a device's port. Each one at which a carrier was passed over gets a slot.
    slots, used = np.full(3 * len(edges), -1), 0
    for command in commands:
        if command.evidence == CommandEvidence.PASSED_OVER and not command.left_out:
            for place in _places(edges[command.edge]):
                if slots[place] < 0:
                    slots[place], used = used, used + 1
    moved_at, served_to = np.full(used, LONG_AGO), np.full(used, LONG_AGO)
    for edge in range(len(edges)):
        for place in _places(edges[edge]):
            slot = slots[place]
            if slot >= 0:
                moved_at[slot] = max(moved_at[slot], served[edge].moved_at)
                served_to[slot] = max(served_to[slot], served[edge].served_to)

    cases, faults = np.zeros(used, _CASE), np.zeros(used, OUTAGE)
    # A port is suspected only if its carriers wait for more than one edge.
    only_edge, suspected = np.full(used, -1), np.zeros(used, np.bool_)
    for slot, case in enumerate(cases):
        _open_case(case, moved_at[slot], plant, EDGE_FAULTS_AN_OUTAGE * reliability.outages_per_second)
    for command in commands:
        if command.evidence == CommandEvidence.PASSED_OVER and not command.left_out:
            pair = edges[command.edge].first_car
            for place in _places(edges[command.edge]):
                slot = slots[place]
                if served_to[slot] < command.servable_from:
                    _add_carrier(cases[slot], command, plant, reliability)
                    suspected[slot] |= place == pair or (only_edge[slot] >= 0 and only_edge[slot] != pair)
                    only_edge[slot] = pair
    found = False
    for slot in range(used):
        if suspected[slot]:
            _judge(cases[slot], faults[slot], reliability)
            found |= faults[slot].chance > 0

    outages = np.zeros(len(edges) * found, OUTAGE)
    for edge in range(len(outages)):
        for place in _places(edges[edge]):
            if slots[place] >= 0 and faults[slots[place]].chance > outages[edge].chance:
                outages[edge] = faults[slots[place]]
    for command in commands:
        if found and command.evidence == CommandEvidence.PASSED_OVER and not command.left_out:
            unserved = served_to[slots[edges[command.edge].first_car]] < command.servable_from
            command.chance = outages[command.edge].chance * unserved
    return outages


@inner
def _places(edge: Record) -> tuple[int, int, int]:
    return edge.first_car, edge.pick_up, edge.set_down


@inner
def _awaits_its_device(command: Record, plant: PlantFacts) -> bool:
    """A carrier at a closed edge is not waiting for its device. Nor is one with only unconfirmed advice."""
    counts = command.evidence < CommandEvidence.PASSED_OVER and command.evidence != CommandEvidence.ADVICE
    return bool(counts and not command.left_out and command.servable_from < plant.moment)


@inner
def _open_case(case: Record, sound_at: int, plant: PlantFacts, rate: float) -> None:
    case.quiet = min(plant.moment - sound_at, plant.horizon) / SECOND
    case.rate, case.all_stray, case.last_sign, case.fades = rate, 1.0, np.inf, True


@inner
def _owed(case: Record, command: Record, plant: PlantFacts) -> float:
    """Return how long this carrier has waited without its device finishing a move, in seconds."""
    return float(max(min((plant.moment - command.servable_from) / SECOND, case.quiet) - plant.lag, 0.0))


@inner
def _patience(command: Record, plant: PlantFacts) -> float:
    return float(
        max(plant.devices[plant.edges[command.edge].device].patience, 2 * plant.transfer[command.edge])
    )


@inner
def _add_carrier(case: Record, command: Record, plant: PlantFacts, reliability: Reliability) -> None:
    """Add one waiting carrier to the sums. Carriers must be added in order of arrival."""
    owed, patience = _owed(case, command, plant), _patience(command, plant)
    weight = case.all_stray / (1 + command.stray_odds)
    case.all_stray -= weight
    # The outage began after the last finish, and before this move could have ended.
    began = weight * _began_since(case, max(owed - patience / 2, 0.0), reliability.mean_outage_seconds)
    case.if_out += began
    case.out_age += began * owed
    # If the edge were working, a carrier that was passed over would have been served.
    if command.evidence != CommandEvidence.PASSED_OVER:
        case.if_sound += weight * (1 - EXTREME) ** ((owed / patience) ** 2)
    case.waiting += 1
    case.silent_for = max(case.silent_for, owed)


@inner
def _judge(case: Record, outage: Record, reliability: Reliability) -> None:
    mean, began, still_on = reliability.mean_outage_seconds, case.began, 1.0
    if began and case.fades:
        still_on = ((mean + case.first_sign - case.last_sign) / (mean + case.first_sign)) ** 2
    unseen = case.all_stray * _began_since(case, 0.0, mean)
    out = (1 - began) * (case.if_out + unseen) + began * still_on
    sound = (1 - began + began * (1 - still_on) * SILENT_REPAIR) * (case.if_sound + case.all_stray)
    if out > NEGLIGIBLE * (out + sound):
        lasted = ((1 - began) * case.out_age + began * still_on * case.first_sign) / out
        outage.chance, outage.seconds = out / (out + sound), _time_left(lasted, reliability)
        outage.waiting, outage.silent_for = case.waiting, case.silent_for


@inner
def _began_since(case: Record, youngest: float, mean: float) -> float:
    """Return the prior probability of an outage that began after the last finished move, is at least
    `youngest` seconds old, and has not ended.
    """
    return float(case.rate * mean * (mean / (mean + youngest) - mean / (mean + case.quiet)))


@inner
def _time_left(lasted: float, reliability: Reliability) -> float:
    """Return the mean remaining time of the site's past outages that lasted longer than `lasted`.

    The mean includes one more value as a prior, so that it also works with no past outages.
    docs/developers/routing.md has the formula and an example.
    """
    total, count = PRIOR_OUTAGE_SECONDS + min(lasted, LONGEST_OUTAGE_SECONDS), 1
    for length in reliability.outage_seconds:
        if length > lasted:
            total, count = total + length - lasted, count + 1
    return total / count
