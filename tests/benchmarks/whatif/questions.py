"""The changes that are put to the twin, and what each really does in the made-up plant."""

from collections import Counter
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fabroute.jobs.whatif.scenario import PlannedStop, Scenario
from fabroute.server.routing.records import SECOND, DeclaredEdge
from tests.benchmarks.whatif.machinery import operate
from tests.benchmarks.whatif.sites import EPOCH, Site

_CLOSED_FROM, _CLOSED_UNTIL = 9 * 3600, 10 * 3600


class Question(NamedTuple):
    label: str
    scenario: Scenario
    # The plant with the change made for real.
    changed: Site


def questions_for(site, log):
    """About the devices that an engineer would pick from the log: those with the most waiting."""
    waited, moves = Counter(), Counter()
    for row in log.traversals:
        waited[site.edges[row.from_node, row.to_node][0]] += row.started_at - row.queued_at
        moves[site.edges[row.from_node, row.to_node][0]] += 1
    worst, second = (name for name, _ in waited.most_common(2))
    units = {name: machine.units for name, machine in site.machines.items()}

    def servers(label, name, count):
        return Question(label, Scenario(servers=((name, count),)), site.altered(name, units=count))

    yield servers("one more", worst, units[worst] + 1)
    yield servers("one more", second, units[second] + 1)
    # One fewer must leave the device able to do its work, or the true change has no limit.
    span = log.traversals[-1].completed_at - log.traversals[0].completed_at
    busy = Counter()
    for row in log.traversals:
        name = site.edges[row.from_node, row.to_node][0]
        busy[name] += (row.completed_at - row.started_at + site.machines[name].rest * SECOND) / span
    spare = [
        name
        for name in moves
        if busy[name] * (1.3 if site.machines[name].places else 1) < 0.8 * (units[name] - 1)
    ]
    if spare:
        name = max(spare, key=moves.get)
        yield servers("one fewer", name, units[name] - 1)
    yield Question("20% faster", Scenario(speeds=((worst, 1.2),)), site.altered(worst, speed=1.2))
    yield Question("15% more demand", Scenario(load=1.15), site)
    hours = ((EPOCH + seconds) * SECOND for seconds in (_CLOSED_FROM, _CLOSED_UNTIL))
    yield Question("closed for an hour", Scenario(stop=PlannedStop((worst,), *hours)), site)
    if site.kind != "unnamed":
        ends, seconds = site.shortcut, 55.0
        added = {ends: ("NEW", seconds), ends[::-1]: ("NEW", seconds)}
        machines = site.machines | {
            "NEW": replace(site.machines["LIFT0"], units=2, places=dict.fromkeys(ends, 0.0))
        }
        rows = tuple(DeclaredEdge(*edge, "NEW", seconds) for edge in added)
        changed = replace(site, machines=machines, edges=site.edges | added)
        yield Question(
            "a new lift", Scenario(edges=rows, servers=(("NEW", 2),)), _with_new_routes(site, changed)
        )


def _with_new_routes(site, changed):
    """The route table changes only where the new lift is on the quickest way."""
    for pair, (quickest, *_) in changed.routes.items():
        changed.routes[pair] = (quickest,) if any(leg[2] == "NEW" for leg in quickest) else site.routes[pair]
    return changed


def other_days(days, seed):
    """Traffic that the log does not hold."""
    return lambda site, load: site.jobs(24 * days, seed, load)


def logged_days(days, hours, seed):
    """The orders of the log with this length and seed, again and again, each time with other luck."""

    def traffic(site, load):
        logged, random = site.jobs(hours, seed), np.random.default_rng([seed, 3])
        jobs = (
            job._replace(at=(job.at + lap * hours * 3600) / load, luck=random.random(len(job.luck)).tolist())
            for lap in range(24 * days // hours)
            for job in logged
        )
        return sorted(jobs, key=lambda job: job.at)

    return traffic


class Reality:
    """Long runs of the made-up plant, with failures that the log does not hold."""

    def __init__(self, site, traffic, seed, advisor=None):
        self._traffic, self._jobs, self._advisor = traffic, traffic(site, 1.0), advisor
        self._hours = round(self._jobs[-1].at / 3600)
        self._stops = site.failures(self._hours, seed)
        self._before = self._run(site, self._jobs, self._stops)

    def _run(self, site, jobs, stops):
        mcs = self._advisor and self._advisor.mcs(site, stops)
        return operate(site.machines, jobs, stops, mcs)._replace(rows=[])

    def change(self, question):
        """Changed less unchanged: the mean, P95 and waiting, in seconds."""
        scenario, changed, stops, jobs = question.scenario, question.changed, dict(self._stops), self._jobs
        measured = slice(None)
        if scenario.load != 1 or scenario.edges:
            jobs = self._traffic(changed, scenario.load)
        if scenario.stop:
            (name,) = scenario.stop.devices
            days = range(0, self._hours * 3600, 86_400)
            stops[name] = [*stops[name], *((day + _CLOSED_FROM, day + _CLOSED_UNTIL, True) for day in days)]
            measured = np.array([_CLOSED_FROM <= job.at % 86_400 < _CLOSED_UNTIL for job in jobs])
        before, after = (
            np.array(
                [
                    run.totals[measured].mean(),
                    np.quantile(run.totals[measured], 0.95),
                    run.waits[measured].mean(),
                ]
            )
            for run in (self._before, self._run(changed, jobs, stops))
        )
        return after - before


def is_near(estimate, true):
    return abs(estimate - true) <= max(5, abs(true) / 3)
