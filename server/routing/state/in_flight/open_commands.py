"""Finds each open command: where its carrier is, since when, and how likely it is to be real.

The plan and the moves give the position (see `timeline`). `rows.CommandEvidence` names three kinds of
evidence that the command is a stray. If the carrier has moved on under a newer command, that is conclusive.
If it was passed over or is overdue, the cause may be a stray or a fault, and `health` weighs the two.
"""

import numpy as np

from fabroute.server.routing.compiled import Floats, Ints, Record, Records, inner, part, record
from fabroute.server.routing.records import LONG_AGO, SECOND
from fabroute.server.routing.state.closures import last_closed
from fabroute.server.routing.state.in_flight.rows import CommandEvidence
from fabroute.server.routing.state.plant_facts import PlantFacts

COMMAND = record(
    # Its row among the ledger's steps, and the fields of that row.
    step=int,
    owner=int,
    since=int,
    edge=int,
    any_car=bool,
    priority=int,
    carrier=int,
    heard_at=int,
    end_node=int,
    # When its device could first have served it. Time spent at a closed edge is not evidence of a fault.
    servable_from=int,
    # The prior odds that no carrier is there.
    stray_odds=float,
    # Its device has served a carrier that came later, for any reason.
    overtaken=bool,
    evidence=int,
    chance=float,
    # This is the command that is being routed, so it does not count as load.
    left_out=bool,
    # Its remaining edges are `edges[first:end]`, in the array that `share_cars` returns.
    first=int,
    end=int,
    # These are set only on tracks: see `pick_ups`. The times are seconds, and the wait counts from `since`.
    at_origin=bool,
    turn=int,
    vehicle_wait=float,
    loading=float,
    unloading=float,
)
_CARRIER_SLOTS = 1024


@inner
def is_real(command: Record) -> bool:
    return bool(command.chance >= 0.5 and not command.left_out)


@inner
def is_queued(command: Record) -> bool:
    """A carrier that its device passes over is stuck at a blocked edge, and delays no other carrier."""
    return is_real(command) and command.evidence < CommandEvidence.PASSED_OVER


@part
def find_open(steps: Records, plant: PlantFacts, stray_share: float) -> Records:
    """Return the commands whose position is known at the moment, in order of arrival at that position."""
    found, since, count = np.empty(len(steps), np.int64), np.empty(len(steps), np.int64), 0
    for number, step in enumerate(steps):
        if step.counts_from <= plant.moment < step.counts_until:
            found[count], since[count], count = number, step.since, count + 1
    _sort_by_arrival(found, since, count, steps)

    commands, idle = np.zeros(count, COMMAND), np.zeros(len(plant.devices))
    for number, command in enumerate(commands):
        step = steps[found[number]]
        command.step, command.owner, command.since = found[number], step.owner, step.since
        command.priority, command.carrier, command.heard_at = step.priority, step.carrier, step.heard_at
        command.any_car, command.end_node = step.any_car > 0, step.end_node
        command.evidence, command.chance = step.evidence, 1.0
        command.stray_odds = stray_share / (1 - stray_share)
        if step.evidence == CommandEvidence.HABIT:
            command.stray_odds += plant.edges[step.after_edge].arrival_odds
        _place(command, _car(step, idle, plant), plant)
    return commands


@inner
def _sort_by_arrival(found: Ints, since: Ints, count: int, steps: Records) -> None:
    """Shell sort, with ties ordered by owner. numba's own sorts take seconds to compile."""
    gap = count
    while gap > 1:
        gap = max(gap * 5 // 11, 1)
        for start in range(gap, count):
            number, time, place = found[start], since[start], start
            while place >= gap and (
                since[place - gap] > time
                or (since[place - gap] == time and steps[found[place - gap]].owner > steps[number].owner)
            ):
                found[place], since[place], place = found[place - gap], since[place - gap], place - gap
            found[place], since[place] = number, time


@part
def weigh_later_moves(commands: Records, finishes: Records, plant: PlantFacts, usual_priority: int) -> None:
    """Mark the commands whose carrier has moved on, and those that their device has passed over."""
    edges, moment = plant.edges, plant.moment
    # Linked lists of the commands at each device, and of each carrier's commands, in order of arrival.
    at_device, next_there = np.full(len(plant.devices), -1), np.full(len(commands), -1)
    of_carrier, next_alike = np.full(_CARRIER_SLOTS, -1), np.full(len(commands), -1)
    for number in range(len(commands) - 1, -1, -1):
        slot = commands[number].carrier % _CARRIER_SLOTS
        next_alike[number], of_carrier[slot] = of_carrier[slot], number
        if commands[number].edge >= 0:
            device = edges[commands[number].edge].device
            next_there[number], at_device[device] = at_device[device], number

    freed_at = np.full(len(plant.devices), LONG_AGO)
    for finish in finishes:
        if finish.counts_from > moment:
            continue
        described = finish.heard_at <= moment
        number = of_carrier[finish.carrier % _CARRIER_SLOTS] if finish.carrier and described else -1
        while number >= 0:
            command, number = commands[number], next_alike[number]
            newer = finish.heard_at > command.heard_at and finish.finished_at > command.since
            if newer and command.carrier == finish.carrier:
                command.evidence, command.chance = CommandEvidence.MOVED_ON.value, 0.0
        if finish.device < 0:
            continue
        priority, device, car = finish.priority if described else usual_priority, finish.device, finish.edge
        while True:
            number = at_device[device]
            while number >= 0 and commands[number].since < joined_at(finish):
                command = commands[number]
                if device == finish.device or (command.any_car and command.edge == car):
                    _weigh_overtaking(command, finish, priority, freed_at[finish.device], plant)
                if (
                    number == at_device[device]
                    and command.evidence >= CommandEvidence.PASSED_OVER
                    and command.overtaken
                ):
                    at_device[device] = next_there[number]
                number = next_there[number]
            # A carrier that could take any car can be passed over by any of them.
            car = edges[car].next_car if car >= 0 else car
            if car == finish.edge:
                break
            device = edges[car].device
        freed_at[finish.device] = finish.finished_at


@inner
def joined_at(finish: Record) -> int:
    """Return when the carrier of a finished move joined the queue."""
    return int(finish.finished_at - finish.transfer - max(finish.queue, 0))


@inner
def _weigh_overtaking(
    command: Record, finish: Record, priority: int, freed_at: int, plant: PlantFacts
) -> None:
    device, started_at = plant.devices[finish.device], finish.finished_at - finish.transfer
    command.overtaken = True
    # If the device has several parallel units, the earlier carrier may still be on another one.
    settled = device.servers == 1 or (plant.moment - started_at) / SECOND > device.patience
    # An urgent carrier may go first. But if the device was idle before it, no other carrier was waiting.
    stood_idle = (
        started_at - max(freed_at, command.servable_from)
    ) / SECOND > device.reordering + device.delay
    in_turn = device.by_priority and priority > command.priority and not stood_idle
    too_late = (joined_at(finish) - command.servable_from) / SECOND > device.reordering
    if settled and too_late and not in_turn and command.evidence < CommandEvidence.PASSED_OVER:
        command.evidence, command.chance = CommandEvidence.PASSED_OVER.value, 0.0


@part
def share_cars(commands: Records, steps: Records, plant: PlantFacts) -> Ints:
    """Return the commands' remaining edges.

    If a plan names only the ports, carriers are shared evenly among the open cars between them.
    """
    total = 0
    for command in commands:
        command.first, total = total, total + steps[command.step].steps_after + 1
        command.end = total
    edges, given = np.empty(total, np.int64), np.zeros(len(plant.devices))
    for command in commands:
        for place in range(command.first, command.end):
            step = steps[command.step + place - command.first]
            edge = edges[place] = _car(step, given, plant) if step.any_car else step.edge
            if edge >= 0 and is_queued(command):
                given[plant.edges[edge].device] += 1
        if command.any_car:
            _place(command, edges[command.first], plant)
    return edges


@inner
def _car(step: Record, given: Floats, plant: PlantFacts) -> int:
    """Return the step's edge or, if any car will do, the open car with the fewest carriers per unit."""
    chosen, least, car = step.edge, np.inf, step.edge
    while step.any_car:
        edge = plant.edges[car]
        share = given[edge.device] / plant.devices[edge.device].servers
        if share < least and edge.enabled and last_closed(plant.closures, car, plant.moment) < plant.moment:
            chosen, least = car, share
        car = edge.next_car
        if car == step.edge:
            break
    return int(chosen)


@inner
def _place(command: Record, edge: int, plant: PlantFacts) -> None:
    command.edge, command.servable_from = edge, plant.moment
    if edge >= 0 and plant.edges[edge].enabled:
        command.servable_from = max(command.since, last_closed(plant.closures, edge, plant.moment))
