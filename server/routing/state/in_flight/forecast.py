"""Playing the open commands forward through the devices' queues, to learn the wait at any later time.

Times here are seconds from the decision time. Where the feed runs `lag` seconds late, the plant is known
only as it was that long ago, so the play starts there.
"""

from typing import NamedTuple

import numpy as np

from fabroute.server.routing.compiled import Flags, Floats, Ints, compiled, compiled_in_place
from fabroute.server.routing.heap import drop_first, push
from fabroute.server.routing.records import SECOND
from fabroute.server.routing.state.closures import FOR_EVER, opens_at
from fabroute.server.routing.state.device_health import wait_for_repair
from fabroute.server.routing.state.in_flight.census import KEPT_FINISHES
from fabroute.server.routing.state.in_flight.rows import PRIORITY, SINCE

# A visit is one open command's turn at a device. It is TAKEN when a server is given to it, and FREE_AFTER is
# when the next in line could then start. RANK is its priority, where the device heeds that.
ARRIVES, WORK, FREE_AFTER, TAKEN, RANK = range(5)
# A move that is overdue still has this share of its usual time to go.
_LEAST_LEFT = 0.25
# The further off an arrival, the less sure its place in the line: it may be this share early or late.
ARRIVAL_DOUBT = 0.25


class Conditions(NamedTuple):
    """What holds for every carrier at one moment."""

    moment: int
    edge_device: Ints
    transfer: Floats
    servers: Ints
    delay: Floats
    by_priority: Flags
    out_chance: Floats
    out_seconds: Floats
    closures: Ints
    closure_bounds: Ints


class Forecast(NamedTuple):
    """Device `d` has `visits[bounds[d] : ends[d]]`, in the order in which it takes them."""

    visits: Floats
    bounds: Ints
    ends: Ints


@compiled
def play_queues(
    steps: Ints,
    current: Ints,
    edges: Ints,
    route_bounds: Ints,
    real: Flags,
    latest: Ints,
    lag: float,
    plant: Conditions,
) -> tuple[Floats, Ints, Ints]:
    """The fields of Forecast. `edges` and `route_bounds` give what each of `current` has left to drive."""
    (
        moment,
        edge_device,
        transfer,
        servers,
        delay,
        by_priority,
        out_chance,
        out_seconds,
        closures,
        closure_bounds,
    ) = plant
    devices, jobs = len(servers), len(current)
    # One place to spare for each device: its servers' free times share this layout, and one more may be idle.
    bounds = np.ones(devices + 1, np.int64)
    for edge in edges:
        if edge >= 0:
            bounds[edge_device[edge] + 1] += 1
    bounds[0] = 0
    for device in range(devices):
        bounds[device + 1] += bounds[device]
    visits, free_at = np.empty((bounds[-1], 5)), np.full(bounds[-1], -np.inf)
    for device in range(devices):
        # A server came free with each of the latest finishes.
        for lane in range(min(servers[device], bounds[device + 1] - bounds[device])):
            finish = servers[device] - lane - 1
            if finish < KEPT_FINISHES:
                free_at[bounds[device] + lane] = (latest[device, finish] - moment) / SECOND

    # A device's line is `line[ends[d] : line_ends[d]]`, in order of arrival.
    line, ends, line_ends = np.empty(bounds[-1], np.int64), bounds[:-1].copy(), bounds[:-1].copy()
    place, arrived = route_bounds[:-1].copy(), np.empty(jobs)
    # An event is a job's arrival, or, numbered after the jobs, a device's turn to take its next carrier.
    times, events, pending = np.empty(jobs + devices), np.empty(jobs + devices, np.int64), 0
    for job in range(jobs):
        if real[job]:
            pending = push(times, events, pending, (steps[current[job], SINCE] - moment) / SECOND, job)

    while pending:
        now, job = times[0], events[0]
        pending = drop_first(times, events, pending)
        if job < jobs:
            edge = edges[place[job]]
            if edge >= 0:
                soonest = max(now, 0.0)
                opens = opens_at(
                    closures, closure_bounds[edge], closure_bounds[edge + 1], moment, soonest, transfer[edge]
                )
                if opens > soonest:
                    if opens < FOR_EVER / 2:
                        pending = push(times, events, pending, opens, job)
                    continue
                device = edge_device[edge]
                line[line_ends[device]], arrived[job] = job, now
                line_ends[device] += 1
                if line_ends[device] == ends[device] + 1:
                    lane = _soonest_free(free_at, bounds[device], bounds[device + 1], servers[device])
                    pending = push(times, events, pending, max(now, free_at[lane]), jobs + device)
                continue
            leaves = max(now, 0.0) + 1.0
        else:
            device = job - jobs
            visit = ends[device]
            job = _next_in_line(line, visit, line_ends[device], steps, current, by_priority[device])
            work, starts = transfer[edges[place[job]]], now + delay[device]
            if starts < -lag:
                work, starts = max(work + starts + lag, _LEAST_LEFT * work), -lag
            if out_chance[device] > 0:
                starts = max(starts, out_chance[device] * out_seconds[device])
            leaves = starts + work
            free_at[_soonest_free(free_at, bounds[device], bounds[device + 1], servers[device])] = leaves
            free_after = free_at[_soonest_free(free_at, bounds[device], bounds[device + 1], servers[device])]
            visits[visit, ARRIVES], visits[visit, WORK] = arrived[job], min(work, max(leaves, 0.0))
            visits[visit, FREE_AFTER], visits[visit, TAKEN] = free_after, now
            visits[visit, RANK] = steps[current[job], PRIORITY] * by_priority[device]
            ends[device] += 1
            if ends[device] < line_ends[device]:
                pending = push(times, events, pending, max(now, free_after), jobs + device)
        place[job] += 1
        if place[job] < route_bounds[job + 1]:
            pending = push(times, events, pending, leaves, job)
    return visits, bounds, ends


@compiled_in_place
def _soonest_free(free_at: Floats, first: int, end: int, servers: int) -> int:
    soonest = first
    for lane in range(first + 1, min(end, first + servers)):
        soonest = lane if free_at[lane] < free_at[soonest] else soonest
    return soonest


@compiled_in_place
def _next_in_line(line: Ints, first: int, end: int, steps: Ints, current: Ints, by_priority: bool) -> int:
    """It is moved to the front, and the others keep their order."""
    best = first
    for place in range(first + 1, end if by_priority else first):
        if steps[current[line[place]], PRIORITY] > steps[current[line[best]], PRIORITY]:
            best = place
    for place in range(best, first, -1):
        line[place], line[place - 1] = line[place - 1], line[place]
    return int(line[first])


@compiled_in_place
def queue_at(visits: Floats, first: int, end: int, arrives: float, rank: float) -> float:
    """The wait of one more carrier: until a server would go to a visit that it has the right to precede."""
    free = 0.0
    for visit in range(first, end):
        ahead = visits[visit, RANK] == rank and visits[visit, ARRIVES] <= arrives
        ahead |= visits[visit, RANK] > rank and visits[visit, ARRIVES] <= max(free, arrives)
        if not (ahead or visits[visit, TAKEN] <= arrives):
            break
        free = visits[visit, FREE_AFTER]
    return max(0.0, free - arrives)


@compiled_in_place
def waits_on_arrival(
    plant: Conditions, visits: Floats, first: int, end: int, edge: int, lead: float, priority: int
) -> tuple[float, float]:
    """What a carrier that comes to an edge in `lead` seconds waits: for closures, and then for the device."""
    device, closed_first, closed_end = (
        plant.edge_device[edge],
        plant.closure_bounds[edge],
        plant.closure_bounds[edge + 1],
    )
    arrives = lead
    if closed_first < closed_end:
        arrives = opens_at(plant.closures, closed_first, closed_end, plant.moment, lead, plant.transfer[edge])
    wait = 0.0
    if first < end:
        rank = float(priority * plant.by_priority[device])
        for share in (-ARRIVAL_DOUBT, 0.0, ARRIVAL_DOUBT):
            wait += queue_at(visits, first, end, arrives + share * lead, rank) / 3
    wait = max(wait, wait_for_repair(plant.out_chance[device], plant.out_seconds[device], arrives))
    if closed_first < closed_end:
        # The queue may last into a closure.
        opens = opens_at(
            plant.closures, closed_first, closed_end, plant.moment, arrives + wait, plant.transfer[edge]
        )
        arrives += opens - (arrives + wait)
    return arrives - lead, wait
