"""A plant simulator that shares no code with the twin, and has mechanisms that the twin lacks.

Times are in seconds. An order carries its own random numbers, so two runs of a changed plant stay paired.
"""

import heapq
import itertools
from collections import Counter
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np


@dataclass(frozen=True)
class Machine:
    units: int = 1
    speed: float = 1.0
    # The controller's mean delay, during which no unit is taken.
    response: float = 2.0
    # Each node's place, in seconds of empty travel. A unit must first come to the carrier.
    places: dict = field(default_factory=dict)
    # Whether the log counts the empty run as part of the move. Otherwise it shows as waiting.
    logs_empty_run: bool = False
    # Seconds for which a unit is taken after a move, such as to return home.
    rest: float = 0.0
    # "first", "nearest" or "priority".
    serves: str = "first"
    # How many carriers for the same edge a unit takes at once.
    seats: int = 1
    # Each other moving unit lengthens a move by this share.
    crowding: float = 0.0
    # How many carriers may wait for it before the units that bring more are held. None: any number.
    ports: int | None = None
    failures_a_day: float = 0.3
    # Whether a failure also freezes the moves under way.
    freezes: bool = False


class Job(NamedTuple):
    at: float
    # Each leg is (from node, to node, machine, seconds). The MCS chooses among the routes.
    routes: tuple
    urgent: bool
    luck: list


class Outcome(NamedTuple):
    totals: np.ndarray
    waits: np.ndarray
    # (job, leg number, from node, to node, machine, queued, started, completed)
    rows: list


class _Floor:
    def __init__(self, machines, jobs, stops):
        self.machines, self.jobs = machines, jobs
        self.agenda, self.ticket = [], itertools.count()
        self.idle = {name: [0.0] * machine.units for name, machine in machines.items()}
        self.queues = {name: [] for name in machines}
        self.blocked = {name: [] for name in machines}
        self.stops = {name: sorted(stops.get(name, ()), reverse=True) for name in machines}
        self.routes, self.rows, self.ordered = {}, [], Counter()
        self.totals, self.waits = np.zeros((2, len(jobs)))

    def run(self, mcs):
        for number, job in enumerate(self.jobs):
            self.advance(job.at)
            self.routes[number] = mcs(number, job, self.rows) if mcs else min(job.routes, key=self.price)
            self.ordered.update(leg[2] for leg in self.routes[number])
            self.arrive(job.at, number, 0)
        self.advance(np.inf)
        assert self.totals.all(), "The plant has deadlocked, so its times mean nothing."
        return Outcome(self.totals, self.waits, self.rows)

    def advance(self, until):
        while self.agenda and self.agenda[0][0] <= until:
            now, _, action, details = heapq.heappop(self.agenda)
            action(now, *details)

    def plan(self, at, action, *details):
        heapq.heappush(self.agenda, (at, next(self.ticket), action, details))

    def luck(self, number, draw):
        own = self.jobs[number].luck
        return own[draw % len(own)]

    def price(self, route):
        return sum(leg[3] * (1 + self.ordered[leg[2]] / self.machines[leg[2]].units / 2) for leg in route)

    def arrive(self, now, number, step):
        machine = self.machines[self.routes[number][step][2]]
        self.plan(now + machine.response * 2 * self.luck(number, 2 * step), self.join, number, step, now)

    def join(self, now, number, step, queued):
        leg = self.routes[number][step]
        self.queues[leg[2]].append((number, step, queued, leg))
        self.dispatch(now, leg[2])

    def dispatch(self, now, name):
        machine, queue, idle, stops = (
            self.machines[name],
            self.queues[name],
            self.idle[name],
            self.stops[name],
        )
        while stops and stops[-1][1] <= now:
            stops.pop()
        if stops and stops[-1][0] <= now:
            return self.plan(stops[-1][1], self.dispatch, name)
        while queue and idle:
            first = queue[0]
            if machine.serves == "nearest":
                first = min(queue, key=lambda each: abs(machine.places[each[3][0]] - idle[0]))
            elif machine.serves == "priority":
                first = min(queue, key=lambda each: not self.jobs[each[0]].urgent)
            riders = (
                [each for each in queue if each[3] == first[3]][: machine.seats]
                if machine.seats > 1
                else [first]
            )
            for rider in riders:
                queue.remove(rider)
            number, step, _, (source, target, _, seconds) = first
            here = machine.places.get(source, 0.0)
            unit = min(idle, key=lambda place: abs(place - here))
            idle.remove(unit)
            loaded = now + abs(unit - here) / machine.speed
            slowed = 1 + machine.crowding * (machine.units - len(idle) - 1)
            done = (
                loaded + seconds * slowed * (0.7 + 0.9 * self.luck(number, 2 * step + 1) ** 2) / machine.speed
            )
            if machine.freezes and stops and stops[-1][0] < done and not stops[-1][2]:
                done += stops[-1][1] - stops[-1][0]
            started = now if machine.logs_empty_run else loaded
            self.plan(done, self.finish, name, riders, started, machine.places.get(target, 0.0), True)
        while self.blocked[name] and len(queue) < machine.ports:
            self.plan(now, self.finish, *self.blocked[name].pop(0), False)

    def finish(self, now, name, riders, started, place, may_block):
        number, step = riders[0][:2]
        onward = self.routes[number][step + 1 : step + 2]
        # A unit that waited for its own machine's queue to shrink would wait for ever.
        ports = self.machines[onward[0][2]].ports if onward and onward[0][2] != name else None
        if may_block and ports and len(self.queues[onward[0][2]]) >= ports:
            return self.blocked[onward[0][2]].append((name, riders, started, place))
        for number, step, queued, leg in riders:
            self.rows.append((number, step + 1, *leg[:3], queued, started, now))
            self.waits[number] += started - queued
            self.ordered[name] -= 1
            if step + 1 < len(self.routes[number]):
                self.arrive(now, number, step + 1)
            else:
                self.totals[number] = now - self.jobs[number].at
        self.plan(now + self.machines[name].rest, self.release, name, place)

    def release(self, now, name, place):
        self.idle[name].append(place)
        self.dispatch(now, name)


def operate(machines, jobs, stops, mcs=None):
    """`stops` gives a machine's (start, end, planned) for each time that it starts no move.

    `mcs` gives a job its route, from the job's number, the job and the rows so far.
    """
    return _Floor(machines, jobs, stops).run(mcs)
