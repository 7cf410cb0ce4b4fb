"""Playing the open commands forward through the devices' queues, to learn the wait at any later time.

Times here are seconds from the decision time. Where the feed runs late, the plant is known only as it was
that long ago, so the play starts there.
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
    record,
)
from fabroute.server.routing.kernels.heap import drop_first, push
from fabroute.server.routing.records import SECOND
from fabroute.server.routing.state.closures import FOR_EVER, opens_at
from fabroute.server.routing.state.health.outages import wait_for_repair
from fabroute.server.routing.state.in_flight.open_commands import is_queued
from fabroute.server.routing.state.in_flight.recent_work import KEPT_FINISHES
from fabroute.server.routing.state.plant_facts import PlantFacts
from fabroute.server.routing.state.tuning import DOUBT, TRAFFIC_LINGERS_SECONDS

# One open command's turn at a device. It is `taken` when a server is given to it, and `free_after` is when
# the next in line could then start. `rank` is its priority, where the device heeds that. `place` is its
# edge's place in the commands' routes.
_VISIT = record(arrives=float, taken=float, work=float, leaves=float, free_after=float, rank=int, place=int)
# For each device. Its visits are `visits[first:end]`, in the order in which it takes them. `due` counts the
# carriers that are there or on their way, and `oldest` is the longest that one has been there.
_LINE = record(first=int, end=int, present=int, due=int, overtaken=int, oldest=float)


class Outlook(NamedTuple):
    """What any carrier would meet, at any edge and at any later time."""

    plant: PlantFacts
    lines: Records
    visits: Records
    # For each device, and for each edge. The second is empty where no edge is blocked.
    outages: Records
    blockages: Records


class Traveller(NamedTuple):
    """The carrier that a route is sought for."""

    priority: int
    # If it is in a queue already: the first car of that pair of nodes, and when it joined.
    queued_for: int = -1
    joined: float = 0.0
    # If it is in the middle of a move, its route starts where and when that ends.
    starts_in: float = 0.0


class Arrival(NamedTuple):
    """What a traveller meets at one edge."""

    # It waits for closures, and then for the device.
    closure: float
    queue: float
    # Its place in the line is that of an arrival at this time.
    joined: float
    # Of the carriers due at the device: those that it may hold up, and their share of all.
    held_up: int
    share: float
    # The carriers that stand behind it in the line that it is in.
    behind: int


@compiled
def count_lines(commands: Records, routes: Ints, plant: PlantFacts) -> Records:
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
    for line in lines:
        # One place to spare: the servers' free times share this layout, and one more may be idle.
        line.first, line.end, room = room, room, room + line.due + 1
    return lines


@compiled
def play_queues(
    lines: Records, commands: Records, routes: Ints, plant: PlantFacts, outages: Records, latest: Ints
) -> Records:
    """The visits. It moves each line's `end` past its own."""
    edges, devices, transfer, jobs = plant.edges, plant.devices, plant.transfer, len(commands)
    room = lines[-1].first + lines[-1].due + 1
    visits, free_at = np.empty(room, _VISIT), np.full(room, -np.inf)
    # The carriers in a device's line are `waiting[line.end : tails[device]]`, in order of arrival.
    waiting, tails = np.empty(room, np.int64), np.empty(len(lines), np.int64)
    for device, line in enumerate(lines):
        tails[device], servers = line.first, devices[device].servers
        # A server came free with each of the latest finishes.
        for lane in range(max(servers - KEPT_FINISHES, 0), min(servers, line.due + 1)):
            free_at[line.first + lane] = (latest[device, servers - lane - 1] - plant.moment) / SECOND

    # An event is a job's arrival, or, numbered after the jobs, a device's turn to take its next carrier.
    times, events, pending = np.empty(jobs + len(lines)), np.empty(jobs + len(lines), np.int64), 0
    place, arrived = np.empty(jobs, np.int64), np.empty(jobs)
    for job, command in enumerate(commands):
        place[job] = command.first
        if is_queued(command):
            pending = push(times, events, pending, (command.since - plant.moment) / SECOND, job)

    while pending:
        clock, job = times[0], events[0]
        pending = drop_first(times, events, pending)
        if job >= jobs:
            device = job - jobs
            line, about = lines[device], devices[device]
            job = _next_in_line(waiting, line.end, tails[device], commands, about.by_priority)
            work, starts = transfer[routes[place[job]]], clock + about.delay
            if starts < -plant.lag:
                work, starts = max(work + starts + plant.lag, DOUBT * work), -plant.lag
            if outages[device].chance > 0:
                starts = max(starts, outages[device].chance * outages[device].seconds)
            leaves = free_at[_soonest_free(free_at, line, about.servers)] = starts + work
            visit = visits[line.end]
            visit.arrives, visit.taken, visit.leaves = arrived[job], clock, leaves
            visit.work, visit.rank = min(work, max(leaves, 0.0)), commands[job].priority * about.by_priority
            visit.free_after = free_at[_soonest_free(free_at, line, about.servers)]
            visit.place = place[job]
            line.end += 1
            if line.end < tails[device]:
                pending = push(times, events, pending, max(clock, visit.free_after), jobs + device)
        elif routes[place[job]] < 0:
            # Nothing is known of an edge outside the graph.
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
    """It is moved to the front, and the others keep their order."""
    best = first
    for place in range(first + 1, end if by_priority else first):
        if commands[waiting[place]].priority > commands[waiting[best]].priority:
            best = place
    for place in range(best, first, -1):
        waiting[place], waiting[place - 1] = waiting[place - 1], waiting[place]
    return int(waiting[first])


@compiled_in_place
def queue_at(visits: Records, line: Record, joined: float, rank: int) -> float:
    """The wait of one more carrier: until a server would go to a visit that it has the right to precede.

    For a carrier that joined in the past, it is the wait from now.
    """
    free = -np.inf
    for number in range(line.first, line.end):
        visit = visits[number]
        ahead = visit.rank == rank and visit.arrives <= joined
        ahead |= visit.rank > rank and visit.arrives <= max(free, joined)
        if not (ahead or visit.taken <= joined):
            break
        free = visit.free_after
    return float(max(0.0, free - max(joined, 0.0)))


@inner
def outage_at(outlook: Outlook, edge: int) -> Record:
    """The device's outage or the edge's own, whichever is expected to hold a carrier longer."""
    outage = outlook.outages[outlook.plant.edges[edge].device]
    if len(outlook.blockages) and wait_for_repair(outlook.blockages[edge], 0.0) > wait_for_repair(
        outage, 0.0
    ):
        return outlook.blockages[edge]
    return outage


@inner
def arrival_at(outlook: Outlook, traveller: Traveller, edge: int, lead: float) -> Arrival:
    """For a traveller that comes to the edge in `lead` seconds."""
    plant, visits = outlook.plant, outlook.visits
    device, transfer = plant.edges[edge].device, plant.transfer[edge]
    line, rank = outlook.lines[device], traveller.priority * plant.devices[device].by_priority
    arrives = opens_at(plant.closures, edge, plant.moment, lead, transfer)
    keeps_place = arrives == 0 and plant.edges[edge].first_car == traveller.queued_for
    joined = traveller.joined if keeps_place else arrives

    wait = 0.0
    # The further off an arrival, the less sure its place in the line.
    for share in (-DOUBT, 0.0, DOUBT):
        wait += queue_at(visits, line, joined + share * lead, rank) / 3
    wait = max(wait, wait_for_repair(outage_at(outlook, edge), arrives))
    # The queue may last into a closure.
    served = arrives + wait
    closure = arrives - lead + (opens_at(plant.closures, edge, plant.moment, served, transfer) - served)

    # It owes nothing to carriers that it has the right to precede, nor to a queue that will be gone.
    outranked = behind = gone = 0
    earliest, last_gone = (1 - DOUBT) * lead, 0.0
    for number in range(line.first, line.end):
        visit = visits[number]
        if visit.rank < rank:
            outranked += 1
        elif visit.rank == rank and joined < visit.arrives <= 0:
            behind += 1
        elif visit.leaves < earliest:
            gone, last_gone = gone + 1, max(last_gone, visit.leaves)
    # Where they leave shortly before it comes, one for each server stands for the traffic still to come.
    to_come = min(gone, plant.devices[device].servers) if lead - last_gone < TRAFFIC_LINGERS_SECONDS else 0
    rivals = line.due - outranked - behind
    return Arrival(closure, wait, joined, rivals - gone + to_come, rivals / max(line.due, 1), behind)
