"""The chance that a device or an edge is out of service now, and the time that its outage has left.

Each is a two-state process that is seen only through its symptoms, and the chance is the posterior of its
having changed state: Shiryaev's statistic ("On optimum methods in quickest detection problems", 1963).

- Outages begin at a steady rate. Their lengths follow a Lomax law of shape 2, so one that has lasted long is
  expected to last long, and yet an old sign is less and less likely to mean that it is still on.
- A finished move, or a cleared alarm, proves it sound at that time. Only later signs count.
- A sound device with work finishes some within its patience. But each waiting carrier may be a stray row,
  so one overdue carrier says little, and three say much.
- Carriers that a working device passes over say the same of their edge, or of the port that they share.
- An alarm, or a run of aborted moves too long for chance, says that an outage began.

The rates, and the lengths from which the time left is read, come from the site's log: see
`habits.reliability`.
"""

import math
from typing import NamedTuple

import numpy as np

from fabroute.server.routing.compiled import Ints, Record, Records, compiled, inner, record
from fabroute.server.routing.network.habits.reliability import Reliability
from fabroute.server.routing.network.tuning import EXTREME, HIGH, LONGEST_OUTAGE_SECONDS, PRIOR_OUTAGE_SECONDS
from fabroute.server.routing.records import SECOND
from fabroute.server.routing.state.in_flight.open_commands import joined_at
from fabroute.server.routing.state.in_flight.rows import CommandEvidence
from fabroute.server.routing.state.plant_facts import PlantFacts
from fabroute.server.routing.state.row_store import LONG_AGO
from fabroute.server.routing.state.tuning import EDGE_FAULTS_AN_OUTAGE, NEGLIGIBLE, SILENT_REPAIR

# Times are seconds. `seconds` is the expected rest of the outage, if there is one. The rest is the evidence.
OUTAGE = record(chance=float, seconds=float, waiting=int, silent_for=float, aborts=int, alarm_age=float)
# The sums for one device, edge or port. The oldest carrier that is no stray is the one that is owed a finish,
# and they run over which one that is.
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
    # The chance that an alarm or aborts mark the start of an outage, and the ages of the first and last sign.
    began=float,
    first_sign=float,
    last_sign=float,
    fades=bool,
)


class Signs(NamedTuple):
    """All but the aborts have an entry for each device."""

    last_seen: Records
    cleared_at: Ints
    blame: Records
    aborts: Records


def evidence_in_words(outage: Record) -> str:
    chance, _, waiting, silent_for, aborts, alarm_age = outage.tolist()
    signs = (
        (waiting, f"{waiting} waiting, and no move finished for {silent_for / 60:.0f} min"),
        (aborts, f"{aborts} aborted since its last finished move"),
        (alarm_age, f"crane_down reported {alarm_age / 60:.0f} min ago"),
    )
    return "; ".join(words for seen, words in signs if seen and chance)


@inner
def wait_for_repair(outage: Record, lead: float) -> float:
    """What a carrier that comes in `lead` seconds can expect to wait for the outage alone."""
    return float(outage.chance * outage.seconds**2 / (outage.seconds + lead)) if outage.chance > 0 else 0.0


@inner
def long_repair(outage: Record, lead: float) -> float:
    """The wait for it that one carrier in ten would exceed."""
    return float(max(outage.seconds * (math.sqrt(outage.chance / (1 - HIGH)) - 1) - lead, 0.0))


@compiled
def device_outages(commands: Records, plant: PlantFacts, signs: Signs, reliability: Reliability) -> Records:
    """For each device. It also gives the commands that wait at one their chance of being real."""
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
            outage.alarm_age = alarm.last_age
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


@compiled
def blocked_edges(
    commands: Records, finishes: Records, plant: PlantFacts, reliability: Reliability
) -> Records:
    """For each edge, or empty where none is blocked. The commands that wait at one are real after all."""
    edges, passed = plant.edges, 0
    for command in commands:
        passed += command.evidence == CommandEvidence.PASSED_OVER and not command.left_out
    if not passed:
        return np.zeros(0, OUTAGE)

    # A part is a pair of nodes, or a device's port. Each that a carrier was passed over at has a slot.
    slots, used = np.full(3 * len(edges), -1), 0
    for command in commands:
        if command.evidence == CommandEvidence.PASSED_OVER and not command.left_out:
            for part in _parts(edges[command.edge]):
                if slots[part] < 0:
                    slots[part], used = used, used + 1
    moved_at, served_to = np.full(used, LONG_AGO), np.full(used, LONG_AGO)
    for finish in finishes:
        if finish.edge >= 0 and finish.counts_from <= plant.moment:
            for part in _parts(edges[finish.edge]):
                slot = slots[part]
                if slot >= 0:
                    moved_at[slot], served_to[slot] = (
                        finish.finished_at,
                        max(served_to[slot], joined_at(finish)),
                    )

    cases, faults = np.zeros(used, _CASE), np.zeros(used, OUTAGE)
    # A port is suspected only when no single edge explains all its carriers.
    only_edge, suspected = np.full(used, -1), np.zeros(used, np.bool_)
    for slot, case in enumerate(cases):
        _open_case(case, moved_at[slot], plant, EDGE_FAULTS_AN_OUTAGE * reliability.outages_per_second)
    for command in commands:
        if command.evidence == CommandEvidence.PASSED_OVER and not command.left_out:
            pair = edges[command.edge].first_car
            for part in _parts(edges[command.edge]):
                slot = slots[part]
                if served_to[slot] < command.servable_from:
                    _add_carrier(cases[slot], command, plant, reliability)
                    suspected[slot] |= part == pair or (only_edge[slot] >= 0 and only_edge[slot] != pair)
                    only_edge[slot] = pair
    found = False
    for slot in range(used):
        if suspected[slot]:
            _judge(cases[slot], faults[slot], reliability)
            found |= faults[slot].chance > 0

    outages = np.zeros(len(edges) * found, OUTAGE)
    for edge in range(len(outages)):
        for part in _parts(edges[edge]):
            if slots[part] >= 0 and faults[slots[part]].chance > outages[edge].chance:
                outages[edge] = faults[slots[part]]
    for command in commands:
        if found and command.evidence == CommandEvidence.PASSED_OVER and not command.left_out:
            unserved = served_to[slots[edges[command.edge].first_car]] < command.servable_from
            command.chance = outages[command.edge].chance * unserved
    return outages


@inner
def _parts(edge: Record) -> tuple[int, int, int]:
    return edge.first_car, edge.pick_up, edge.set_down


@inner
def _awaits_its_device(command: Record, plant: PlantFacts) -> bool:
    """A device owes nothing to a carrier at a closed edge, nor to advice that may have gone unused."""
    counts = command.evidence < CommandEvidence.PASSED_OVER and command.evidence != CommandEvidence.ADVICE
    return bool(counts and not command.left_out and command.servable_from < plant.moment)


@inner
def _open_case(case: Record, sound_at: int, plant: PlantFacts, rate: float) -> None:
    case.quiet = min(plant.moment - sound_at, plant.horizon) / SECOND
    case.rate, case.all_stray, case.last_sign, case.fades = rate, 1.0, np.inf, True


@inner
def _owed(case: Record, command: Record, plant: PlantFacts) -> float:
    """For how many seconds a finish has been owed to this carrier."""
    return float(max(min((plant.moment - command.servable_from) / SECOND, case.quiet) - plant.lag, 0.0))


@inner
def _patience(command: Record, plant: PlantFacts) -> float:
    return float(
        max(plant.devices[plant.edges[command.edge].device].patience, 2 * plant.transfer[command.edge])
    )


@inner
def _add_carrier(case: Record, command: Record, plant: PlantFacts, reliability: Reliability) -> None:
    """Longest there first."""
    owed, patience = _owed(case, command, plant), _patience(command, plant)
    weight = case.all_stray / (1 + command.stray_odds)
    case.all_stray -= weight
    # The outage began after the last finish, and before this move could have ended.
    began = weight * _began_since(case, max(owed - patience / 2, 0.0), reliability.mean_outage_seconds)
    case.if_out += began
    case.out_age += began * owed
    # A carrier that was passed over would have been served, were its edge sound.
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
    """The prior chance of an outage that is still on, at least that old, and began after the last finish."""
    return float(case.rate * mean * (mean / (mean + youngest) - mean / (mean + case.quiet)))


@inner
def _time_left(lasted: float, reliability: Reliability) -> float:
    """The mean of what the site's outages had left at that age. The prior counts as one more outage."""
    total, count = PRIOR_OUTAGE_SECONDS + min(lasted, LONGEST_OUTAGE_SECONDS), 1
    for length in reliability.outage_seconds:
        if length > lasted:
            total, count = total + length - lasted, count + 1
    return total / count
