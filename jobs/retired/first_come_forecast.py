"""The forecast of first-come queues, with its own rule for stoppages. Times are seconds from the decision."""

import numpy as np

from fabroute.jobs.retired.census import KEPT_FINISHES
from fabroute.jobs.retired.ledger_columns import SINCE, STEP_EDGE, STEPS_AFTER
from fabroute.server.routing.compiled import Floats, Ints, compiled
from fabroute.server.routing.records import MINUTE, SECOND

# A visit is one open command's turn at a device. FREE_AFTER is when the next in line could start.
ARRIVES, WORK, FREE_AFTER = range(3)
# For each device: the commands there now, those of them that a later arrival has overtaken, the longest
# time one has been there, and how much longer the device is expected to stay stopped.
PRESENT, OVERTAKEN, OLDEST, STOPPED_FOR = range(4)

# A move that is overdue still has this share of its usual time to go.
_LEAST_LEFT = 0.25
# The longer a stoppage has lasted, the longer it will: the multiple of the overdue time, and its cap.
_STOPPAGE_GROWTH = 3.0
_LONGEST_STOPPAGE = 1800.0
# Once a device has served a carrier that came this much later, the earlier one is taken not to be coming.
_PASSED_OVER = 20 * MINUTE


@compiled
def queues_now(
    steps: Ints,
    current: Ints,
    moment: int,
    lag: float,
    edge_device: Ints,
    patience: Floats,
    latest: Ints,
    served_through: Ints,
) -> Floats:
    queues = np.zeros((len(patience), 4))
    for step in current:
        if steps[step, STEP_EDGE] < 0:
            continue
        device, since = edge_device[steps[step, STEP_EDGE]], steps[step, SINCE]
        queues[device, PRESENT] += 1
        queues[device, OLDEST] = max(queues[device, OLDEST], (moment - since) / SECOND)
        if since < served_through[device]:
            # It may be a command that was abandoned, so it is no evidence of a stoppage.
            queues[device, OVERTAKEN] += 1
        else:
            overdue = (moment - max(since, latest[device, 0])) / SECOND - lag - patience[device]
            stopped_for = min(_LONGEST_STOPPAGE, _STOPPAGE_GROWTH * overdue)
            queues[device, STOPPED_FOR] = max(queues[device, STOPPED_FOR], stopped_for)
    return queues


@compiled
def commands_due(steps: Ints, current: Ints, edge_device: Ints, served_through: Ints) -> tuple[Ints, Ints]:
    """Count the commands at or bound for each device.

    Also return the commands in `current` that are likely to move.
    """
    due, moving = np.zeros(len(served_through), np.int64), np.empty(len(current), np.int64)
    count = 0
    for step in current:
        for later in range(step, step + steps[step, STEPS_AFTER] + 1):
            if steps[later, STEP_EDGE] >= 0:
                due[edge_device[steps[later, STEP_EDGE]]] += 1
        edge = steps[step, STEP_EDGE]
        if edge < 0 or steps[step, SINCE] + _PASSED_OVER >= served_through[edge_device[edge]]:
            moving[count] = step
            count += 1
    return due, moving[:count]


@compiled
def play_forward(
    steps: Ints,
    current: Ints,
    moment: int,
    lag: float,
    edge_device: Ints,
    edge_transfer: Floats,
    servers: Ints,
    delay: Floats,
    latest: Ints,
    queues: Floats,
) -> tuple[Floats, Ints]:
    """Every visit still to come, and their bounds by device. A device's visits are in order of arrival."""
    devices = len(servers)
    bounds = np.zeros(devices + 1, np.int64)
    for step in current:
        for later in range(step, step + steps[step, STEPS_AFTER] + 1):
            if steps[later, STEP_EDGE] >= 0:
                bounds[edge_device[steps[later, STEP_EDGE]] + 1] += 1
    for device in range(devices):
        bounds[device + 1] += bounds[device]
    visits = np.empty((bounds[devices], 3))
    # A device never uses more servers than it has visits, so their free times share the visits' layout.
    free_at = np.empty(bounds[devices])
    served = np.zeros(devices, np.int64)

    # A binary heap of each command's next arrival. `current` is sorted, so it starts as one.
    due, at_step = np.empty(len(current)), np.empty(len(current), np.int64)
    for job in range(len(current)):
        due[job], at_step[job] = (steps[current[job], SINCE] - moment) / SECOND, current[job]
    pending = len(current)
    while pending:
        arrives, step = due[0], at_step[0]
        edge = steps[step, STEP_EDGE]
        leaves = max(arrives, 0.0) + 1.0
        if edge >= 0:
            device, work = edge_device[edge], edge_transfer[edge]
            first, ahead, lanes = bounds[device], served[device], servers[device]
            lane, starts = first + ahead, arrives
            if ahead >= lanes:
                lane = first
                for other in range(first + 1, first + lanes):
                    lane = other if free_at[other] < free_at[lane] else lane
                starts = max(arrives, free_at[lane])
            elif arrives < 0 and lanes - ahead <= KEPT_FINISHES:
                # It is being served, since the finish that made room for it.
                starts = max(arrives, (latest[device, lanes - ahead - 1] - moment) / SECOND)
            starts += delay[device]
            if starts < -lag:
                work, starts = max(work + starts + lag, _LEAST_LEFT * work), -lag
            if queues[device, STOPPED_FOR] > 0:
                starts = max(starts, queues[device, STOPPED_FOR])
            leaves = free_at[lane] = starts + work
            free_after = queues[device, STOPPED_FOR]
            if ahead + 1 >= lanes:
                free_after = leaves
                for other in range(first, first + lanes):
                    free_after = min(free_after, free_at[other])
            visits[first + ahead, ARRIVES] = arrives
            visits[first + ahead, WORK] = min(work, max(leaves, 0.0))
            visits[first + ahead, FREE_AFTER] = free_after
            served[device] += 1
        step += 1
        if steps[step - 1, STEPS_AFTER] == 0:
            pending -= 1
            leaves, step = due[pending], at_step[pending]
        place = 0
        while 2 * place + 1 < pending:
            child = 2 * place + 1
            child += child + 1 < pending and due[child + 1] < due[child]
            if due[child] > leaves:
                break
            due[place], at_step[place] = due[child], at_step[child]
            place = child
        due[place], at_step[place] = leaves, step
    return visits, bounds
