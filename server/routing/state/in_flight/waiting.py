"""Which open commands are really carriers on their way, and where each is waiting."""

import numpy as np

from fabroute.server.routing.compiled import Flags, Floats, Ints, compiled, compiled_in_place
from fabroute.server.routing.records import SECOND
from fabroute.server.routing.state.closures import last_closed
from fabroute.server.routing.state.in_flight.rows import (
    ANY_CAR,
    BASIS,
    CARRIER,
    COUNTS_FROM,
    END_NODE,
    FINISH_CARRIER,
    FINISH_DEVICE,
    FINISH_EDGE,
    FINISH_ORDERED,
    FINISH_PRIORITY,
    FINISHED_AT,
    GUESSED_AFTER,
    ORDERED,
    PRIORITY,
    QUEUE,
    SINCE,
    STEP_EDGE,
    STEPS_AFTER,
    TRANSFER,
    UNCONFIRMED,
)
from fabroute.server.routing.state.in_flight.time_ordered import first_from

_SIEVE = 1024


@compiled
def still_there(
    steps: Ints,
    current: Ints,
    finishes: Ints,
    moment: int,
    horizon: int,
    edge_device: Ints,
    next_car: Ints,
    servers: Ints,
    patience: Floats,
    by_priority: Flags,
    reordering: Floats,
    usual_priority: int,
) -> tuple[Ints, Ints]:
    """Those of `current` that nothing belies, and how many each device passed over.

    A command is belied when its carrier has moved since under a newer one, or when its device has served a
    carrier that came later than its order of service allows.
    """
    devices = len(servers)
    # Few finishes can belie anything. These two tell which are worth setting against every command.
    oldest, carriers = np.full(devices, moment), np.full(_SIEVE, moment)
    for step in current:
        carriers[steps[step, CARRIER] % _SIEVE] = min(
            carriers[steps[step, CARRIER] % _SIEVE], steps[step, SINCE]
        )
        edge = steps[step, STEP_EDGE]
        while edge >= 0:
            oldest[edge_device[edge]] = min(oldest[edge_device[edge]], steps[step, SINCE])
            edge = next_car[edge] if steps[step, ANY_CAR] and next_car[edge] != steps[step, STEP_EDGE] else -1

    passed_over = np.zeros(devices, np.int64)
    gone, passed = np.zeros(len(current), np.bool_), np.zeros(len(current), np.bool_)
    earliest = max(steps[current[0], SINCE], moment - horizon) if len(current) else moment
    for row in range(first_from(finishes, earliest), first_from(finishes, moment)):
        finished_at, device = finishes[row, FINISHED_AT], finishes[row, FINISH_DEVICE]
        if finishes[row, COUNTS_FROM] > moment:
            continue
        described = finishes[row, FINISH_ORDERED] <= moment
        carrier = finishes[row, FINISH_CARRIER] * described
        if carrier and finished_at > carriers[carrier % _SIEVE]:
            for job, step in enumerate(current):
                newer = (
                    finishes[row, FINISH_ORDERED] > steps[step, ORDERED] and finished_at > steps[step, SINCE]
                )
                gone[job] |= newer and steps[step, CARRIER] == carrier
        if device < 0:
            continue
        started_at = finished_at - finishes[row, TRANSFER]
        joined = started_at - max(finishes[row, QUEUE], 0)
        if joined <= oldest[device]:
            continue
        priority = finishes[row, FINISH_PRIORITY] if described else usual_priority
        # With several servers, the earlier carrier may yet be riding another.
        overdue = servers[device] == 1 or (moment - started_at) / SECOND > patience[device]
        for job, step in enumerate(current):
            edge = steps[step, STEP_EDGE]
            if edge < 0 or steps[step, SINCE] >= joined:
                overtaken = False
            elif edge_device[edge] == device:
                overtaken = True
            else:
                overtaken = steps[step, ANY_CAR] > 0 and _same_ports(
                    next_car, edge, finishes[row, FINISH_EDGE]
                )
            if overtaken:
                passed[job] = True
                in_turn = by_priority[device] and priority > steps[step, PRIORITY]
                gone[job] |= (
                    overdue and not in_turn and (joined - steps[step, SINCE]) / SECOND > reordering[device]
                )

    kept, count = np.empty(len(current), np.int64), 0
    for job, step in enumerate(current):
        if passed[job]:
            passed_over[edge_device[steps[step, STEP_EDGE]]] += 1
        if not gone[job]:
            kept[count] = step
            count += 1
    return kept[:count], passed_over


@compiled_in_place
def _same_ports(next_car: Ints, edge: int, other: int) -> bool:
    car = next_car[edge]
    while car != edge and car != other:
        car = next_car[car]
    return bool(car == other)


@compiled_in_place
def _least_given(
    first: int,
    moment: int,
    given: Floats,
    edge_device: Ints,
    next_car: Ints,
    enabled: Flags,
    servers: Ints,
    closures: Ints,
    closure_bounds: Ints,
) -> int:
    chosen, least, car = first, np.inf, first
    for _ in range(len(next_car)):
        shut = last_closed(closures, closure_bounds[car], closure_bounds[car + 1], moment) == moment
        share = given[edge_device[car]] / servers[edge_device[car]]
        if enabled[car] and not shut and share < least:
            chosen, least = car, share
        car = next_car[car]
        if car == first:
            break
    return chosen


@compiled
def routes_left(
    steps: Ints,
    current: Ints,
    moment: int,
    edge_device: Ints,
    next_car: Ints,
    enabled: Flags,
    servers: Ints,
    closures: Ints,
    closure_bounds: Ints,
) -> tuple[Ints, Ints]:
    """The edges that each command has left, and their bounds. Where a plan names only the ports, the open
    cars between them share its carriers out."""
    bounds = np.zeros(len(current) + 1, np.int64)
    for job, step in enumerate(current):
        bounds[job + 1] = bounds[job] + steps[step, STEPS_AFTER] + 1
    edges, given = np.empty(bounds[-1], np.int64), np.zeros(len(servers))
    for job, step in enumerate(current):
        for ahead in range(steps[step, STEPS_AFTER] + 1):
            edge = steps[step + ahead, STEP_EDGE]
            if steps[step + ahead, ANY_CAR]:
                edge = _least_given(
                    edge, moment, given, edge_device, next_car, enabled, servers, closures, closure_bounds
                )
            edges[bounds[job] + ahead] = edge
            if edge >= 0:
                given[edge_device[edge]] += 1
    return edges, bounds


@compiled
def waits_owed(
    steps: Ints,
    current: Ints,
    edges: Ints,
    bounds: Ints,
    moment: int,
    edge_device: Ints,
    transfer: Floats,
    patience: Floats,
    closures: Ints,
    closure_bounds: Ints,
    stray_share: float,
    guess_odds: Floats,
) -> tuple[Ints, Floats, Floats, Floats]:
    """What `device_health.assess` takes. A device owes nothing for a closed edge, nor for mere advice."""
    waiting_at, waited = np.full(len(current), -1), np.zeros(len(current))
    allowed, stray = np.ones(len(current)), np.full(len(current), stray_share / (1 - stray_share))
    for job, step in enumerate(current):
        edge = edges[bounds[job]]
        if edge < 0 or steps[step, BASIS] == UNCONFIRMED:
            continue
        since = max(
            steps[step, SINCE], last_closed(closures, closure_bounds[edge], closure_bounds[edge + 1], moment)
        )
        if since < moment:
            waiting_at[job], waited[job] = edge_device[edge], (moment - since) / SECOND
            allowed[job] = max(patience[edge_device[edge]], 2 * transfer[edge])
            if steps[step, BASIS] >= GUESSED_AFTER:
                stray[job] += guess_odds[steps[step, BASIS] - GUESSED_AFTER]
    return waiting_at, waited, allowed, stray


@compiled
def tally(
    steps: Ints,
    current: Ints,
    edges: Ints,
    bounds: Ints,
    real: Flags,
    moment: int,
    edge_device: Ints,
    devices: int,
    nodes: int,
) -> tuple[Ints, Ints, Floats, Ints]:
    """For each device: the carriers there, those there or bound for it, and the longest that one has been
    there. Then, for each node, the carriers that will end there."""
    present, due, oldest = np.zeros(devices, np.int64), np.zeros(devices, np.int64), np.zeros(devices)
    bound_for = np.zeros(nodes, np.int64)
    for job, step in enumerate(current):
        if not real[job]:
            continue
        if steps[step, END_NODE] >= 0:
            bound_for[steps[step, END_NODE]] += 1
        for place in range(bounds[job], bounds[job + 1]):
            if edges[place] >= 0:
                due[edge_device[edges[place]]] += 1
        edge = edges[bounds[job]]
        if edge >= 0:
            present[edge_device[edge]] += 1
            oldest[edge_device[edge]] = max(oldest[edge_device[edge]], (moment - steps[step, SINCE]) / SECOND)
    return present, due, oldest, bound_for
