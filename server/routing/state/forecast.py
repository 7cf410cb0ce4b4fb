"""Simulates the open commands through the devices' queues, to forecast the wait at any later time.

Times here are seconds after the decision time. If the feed is late, the newest known state is that much
older, so the simulation starts that much earlier.
"""

from typing import NamedTuple

import numpy as np

from fabroute.server.routing.compiled import (
    Floats,
    Ints,
    Record,
    Records,
    compiled,
    compiled_in_place,
    inner,
    part,
    record,
)
from fabroute.server.routing.kernels.heap import drop_first, push
from fabroute.server.routing.records import SECOND
from fabroute.server.routing.state.closures import FOR_EVER, opens_at
from fabroute.server.routing.state.health.outages import wait_for_repair
from fabroute.server.routing.state.in_flight.open_commands import is_queued
from fabroute.server.routing.state.in_flight.pick_ups import EVERY_TURN
from fabroute.server.routing.state.in_flight.recent_work import KEPT_FINISHES
from fabroute.server.routing.state.plant_facts import PlantFacts
from fabroute.server.routing.state.tuning import DOUBT, TRAFFIC_LINGERS_SECONDS

# One open command's visit to a device. `taken` is when it gets a parallel unit, and `free_after` is when the
# next carrier could then start. `rank` is its priority, if the device serves by priority. `job` is the
# index of its command, and `place` is that of its edge in the commands' routes.
_VISIT = record(
    arrives=float, taken=float, work=float, leaves=float, free_after=float, rank=int, job=int, place=int
)
# One device's queue. Its visits are `visits[first:end]`, in order of service. `due` counts the carriers that
# are there or on their way, and `oldest` is the longest time that one has been there. If the line is
# `first_come`, its visits are also in order of arrival, so a long one need not be scanned.
_LINE = record(first=int, end=int, present=int, due=int, overtaken=int, oldest=float, first_come=bool)


class Outlook(NamedTuple):
    """The forecast. It gives the wait of any carrier, at any edge and at any later time."""

    plant: PlantFacts
    lines: Records
    visits: Records
    # `outages` has a record for each device. `blockages` has one for each edge, or is empty if no edge is
    # blocked.
    outages: Records
    blockages: Records


class Traveller(NamedTuple):
    """The carrier that is being routed."""

    priority: int
    # If the carrier is already in a queue: the first car of that pair of nodes, and when it joined.
    queued_for: int = -1
    joined: float = 0.0
    # If the carrier is in the middle of a move, its route starts when that move ends.
    starts_in: float = 0.0
    # On tracks, a carrier at its origin starts when it gets a vehicle. Its first and last moves take longer.
    at_origin: bool = False
    loading: float = 0.0
    unloading: float = 0.0
    # The range of the turns for a vehicle of the carriers that it can meet.
    company: tuple[int, int] = EVERY_TURN
    # Its place among the open commands, if it was not left out of them.
    number: int = -1


class Arrival(NamedTuple):
    """What a carrier meets when it arrives at one edge."""

    # The carrier waits first for closures to end, and then for the device.
    closure: float
    queue: float
    # The arrival time that determines its place in the queue.
    joined: float
    # How many of the carriers due at the device it may hold up, and their share of all that are due.
    held_up: int
    share: float
    # The number of carriers behind it, if it is already in this queue.
    behind: int


@compiled
def forecast(
    commands: Records, routes: Ints, plant: PlantFacts, outages: Records, latest: Ints
) -> tuple[Records, Records]:
    """Return the `lines` and the `visits` of an Outlook."""
    lines = _count_lines(commands, routes, plant)
    return lines, _play_queues(lines, commands, routes, plant, outages, latest)


@part
def _count_lines(commands: Records, routes: Ints, plant: PlantFacts) -> Records:
    lines, edges = np.zeros(len(plant.devices), _LINE), plant.edges
    for command in commands:
        if command.edge >= 0 and not command.left_out:
            line = lines[edges[command.edge].device]
            line.overtaken += command.overtaken
            if is_queued(command):
                line.present += 1
                line.oldest = max(line.oldest, (plant.moment - command.since) / SECOND)
        for place in range(command.first, command.end if is_queued(command) else 0):
            if routes[place] >= 0:
                lines[edges[routes[place]].device].due += 1
    room = 0
    for device, line in enumerate(lines):
        line.first_come = not plant.devices[device].by_priority
        # Keep one spare slot. The units' free times use the same layout, and one more unit may be idle.
        line.first, line.end, room = room, room, room + line.due + 1
    return lines


@part
def _play_queues(
    lines: Records, commands: Records, routes: Ints, plant: PlantFacts, outages: Records, latest: Ints
) -> Records:
    """Simulate the queues and return the visits. Each line's `end` is moved past its last visit."""
    edges, devices, transfer, jobs = plant.edges, plant.devices, plant.transfer, len(commands)
    room = lines[-1].first + lines[-1].due + 1
    visits, free_at = np.empty(room, _VISIT), np.full(room, -np.inf)
    # The carriers in a device's queue are `waiting[line.end : tails[device]]`, in order of arrival.
    waiting, tails = np.empty(room, np.int64), np.empty(len(lines), np.int64)
    for device, line in enumerate(lines):
        tails[device], servers = line.first, devices[device].servers
        # Each of the latest finished moves freed one parallel unit.
        for lane in range(max(servers - KEPT_FINISHES, 0), min(servers, line.due + 1)):
            free_at[line.first + lane] = (latest[device, servers - lane - 1] - plant.moment) / SECOND

    # An event number below `jobs` is that job's arrival. `jobs + device` means that the device takes its next
    # carrier.
    times, events, pending = np.empty(jobs + len(lines)), np.empty(jobs + len(lines), np.int64), 0
    place, arrived = np.empty(jobs, np.int64), np.empty(jobs)
    for job, command in enumerate(commands):
        place[job] = command.first
        if is_queued(command):
            ready = (command.since - plant.moment) / SECOND + command.vehicle_wait
            pending = push(times, events, pending, ready, job)

    while pending:
        clock, job = times[0], events[0]
        pending = drop_first(times, events, pending)
        if job >= jobs:
            device = job - jobs
            line, about = lines[device], devices[device]
            job = _next_in_line(waiting, line.end, tails[device], commands, about.by_priority)
            work, starts = transfer[routes[place[job]]], clock + about.delay
            work += commands[job].loading * (place[job] == commands[job].first)
            work += commands[job].unloading * (place[job] + 1 == commands[job].end)
            if starts < -plant.lag:
                work, starts = max(work + starts + plant.lag, DOUBT * work), -plant.lag
            if outages[device].chance > 0:
                starts = max(starts, outages[device].chance * outages[device].seconds)
            leaves = free_at[_soonest_free(free_at, line, about.servers)] = starts + work
            visit = visits[line.end]
            visit.arrives, visit.taken, visit.leaves = arrived[job], clock, leaves
            visit.work, visit.rank = min(work, max(leaves, 0.0)), commands[job].priority * about.by_priority
            visit.free_after = free_at[_soonest_free(free_at, line, about.servers)]
            visit.job, visit.place = job, place[job]
            line.end += 1
            if line.end < tails[device]:
                pending = push(times, events, pending, max(clock, visit.free_after), jobs + device)
        elif routes[place[job]] < 0:
            # The edge is not in the graph, so its time is unknown.
            leaves = max(clock, 0.0) + 1.0
        else:
            edge = routes[place[job]]
            opens = opens_at(plant.closures, edge, plant.moment, max(clock, 0.0), transfer[edge])
            if opens <= max(clock, 0.0):
                device = edges[edge].device
                waiting[tails[device]], arrived[job] = job, clock
                tails[device] += 1
                if tails[device] == lines[device].end + 1:
                    lane = _soonest_free(free_at, lines[device], devices[device].servers)
                    pending = push(times, events, pending, max(clock, free_at[lane]), jobs + device)
            elif opens < FOR_EVER / 2:
                pending = push(times, events, pending, opens, job)
            continue
        place[job] += 1
        if place[job] < commands[job].end:
            pending = push(times, events, pending, leaves, job)
    return visits


@inner
def _soonest_free(free_at: Floats, line: Record, servers: int) -> int:
    soonest = line.first
    for lane in range(line.first + 1, line.first + min(line.due + 1, servers)):
        soonest = lane if free_at[lane] < free_at[soonest] else soonest
    return int(soonest)


@inner
def _next_in_line(waiting: Ints, first: int, end: int, commands: Records, by_priority: bool) -> int:
    """Move the carrier that is served next to the front, and return it. The others keep their order."""
    best = first
    for place in range(first + 1, end if by_priority else first):
        if commands[waiting[place]].priority > commands[waiting[best]].priority:
            best = place
    for place in range(best, first, -1):
        waiting[place], waiting[place - 1] = waiting[place - 1], waiting[place]
    return int(waiting[first])


@compiled_in_place
def queue_at(visits: Records, line: Record, joined: float, rank: int) -> float:
    """Return the wait of one more carrier, until a unit would be given to a visit that it may precede.

    If the carrier joined the queue in the past, the wait is counted from now.
    """
    free, first, end = -np.inf, line.first, line.end
    while line.first_come and end - first > 1:
        middle = (first + end) // 2
        first, end = (middle, end) if visits[middle].arrives <= joined else (first, middle)
    for number in range(first, line.end):
        visit = visits[number]
        ahead = visit.rank == rank and visit.arrives <= joined
        ahead |= visit.rank > rank and visit.arrives <= max(free, joined)
        if not (ahead or visit.taken <= joined):
            break
        free = visit.free_after
    return float(max(0.0, free - max(joined, 0.0)))


@inner
def outage_at(outlook: Outlook, edge: int) -> Record:
    """Return the device's outage or the edge's blockage, whichever has the longer expected wait."""
    outage = outlook.outages[outlook.plant.edges[edge].device]
    if len(outlook.blockages) and wait_for_repair(outlook.blockages[edge], 0.0) > wait_for_repair(
        outage, 0.0
    ):
        return outlook.blockages[edge]
    return outage


@inner
def arrival_at(outlook: Outlook, traveller: Traveller, edge: int, lead: float) -> Arrival:
    """Forecast what the carrier meets if it reaches the edge in `lead` seconds."""
    plant, visits = outlook.plant, outlook.visits
    device, transfer = plant.edges[edge].device, plant.transfer[edge]
    line, rank = outlook.lines[device], traveller.priority * plant.devices[device].by_priority
    arrives = opens_at(plant.closures, edge, plant.moment, lead, transfer)
    keeps_place = arrives == 0 and plant.edges[edge].first_car == traveller.queued_for
    joined = traveller.joined if keeps_place else arrives

    wait = 0.0
    # A later arrival time is less certain, so average the wait over three arrival times.
    for share in (-DOUBT, 0.0, DOUBT):
        wait += queue_at(visits, line, joined + share * lead, rank) / 3
    wait = max(wait, wait_for_repair(outage_at(outlook, edge), arrives))
    # A closure may begin while the carrier is in the queue.
    served = arrives + wait
    closure = arrives - lead + (opens_at(plant.closures, edge, plant.moment, served, transfer) - served)

    # Do not count as held up the carriers that it may precede, or those that leave before it arrives.
    outranked = behind = gone = 0
    earliest, last_gone = (1 - DOUBT) * lead, 0.0
    for number in range(line.first, line.end):
        visit = visits[number]
        if line.first_come and joined >= 0 and visit.taken >= earliest:
            break
        if visit.rank < rank:
            outranked += 1
        elif visit.rank == rank and joined < visit.arrives <= 0:
            behind += 1
        elif visit.leaves < earliest:
            gone, last_gone = gone + 1, max(last_gone, visit.leaves)
    # Carriers that leave shortly before it arrives suggest more traffic to come. Count up to one per unit.
    to_come = min(gone, plant.devices[device].servers) if lead - last_gone < TRAFFIC_LINGERS_SECONDS else 0
    competing = line.due - outranked - behind
    return Arrival(closure, wait, joined, competing - gone + to_come, competing / max(line.due, 1), behind)
