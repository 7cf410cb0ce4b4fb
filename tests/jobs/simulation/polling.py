"""Single runs in which the MCS polls ListDeliveries, for the tests and the closed-loop benchmark."""

from collections import defaultdict
from itertools import pairwise

import numpy as np

from fabroute.jobs.simulation.engine.event_loop import simulate
from fabroute.jobs.simulation.policies.learned import LearnedRouting
from fabroute.jobs.simulation.study.performance import measure, measured
from fabroute.server.routing.records import SECOND


class Watched(LearnedRouting):
    """Keeps every listed time of arrival. Unless it `obeys`, it asks about no carrier again."""

    def __init__(self, twin, router, obeys):
        super().__init__(twin, router)
        self.obeys, self.listed = obeys, []

    def poll(self, now, run):
        deliveries = self.deliveries(now, run)
        self.listed += [
            (each.command.command_id, now, each.expected_at, each.p90_at)
            for each in deliveries
            if each.expected_at is not None
        ]
        return [each.command.command_id for each in deliveries if each.reroute and self.obeys]


def polled(arena, trial, poll_seconds=60, obeys=True):
    shift = arena.twin.shift(trial.seed, trial.hours, trial.load)
    policy = Watched(arena.twin, arena.router(trial.entrant), obeys)
    run = simulate(arena.twin.plant, shift, policy, poll_seconds=poll_seconds)
    deliveries, times = measured(run), measure(run)
    calls = defaultdict(list)
    for call in policy.decisions:
        calls[call.command_id].append(call)
    moves = sum(len(each.path) - 1 for each in deliveries)
    stopped = [each for each in deliveries if _meets_a_stoppage(calls[each.command_id][0], shift.stops)]
    lateness = [
        (each.completed_at - each.order.at) / SECOND - calls[each.command_id][0].total_seconds
        for each in stopped
    ]
    return {
        "mean s": times.mean,
        "P95 s": times.p95,
        "waiting s": times.waiting,
        "asked again, % of moves": 100 * sum(each.asked_again for each in deliveries) / moves,
        "turned back, % of trips": 100
        * np.mean([_turned_back(calls[each.command_id]) for each in deliveries]),
        "meet a stoppage": len(stopped),
        "their lateness s": np.mean(lateness) if lateness else np.nan,
    } | _errors(policy.listed, {each.command_id: each.completed_at for each in deliveries})


def _meets_a_stoppage(call, stops):
    """A device of its first route stops after it has set out, and before it should have passed."""
    if not call.path:
        return False
    for place, device in enumerate(call.devices):
        due = call.decision_time + call.total_seconds * SECOND * (place + 1) / len(call.devices)
        if any(stop.resource == device and call.decision_time < stop.start < due for stop in stops):
            return True
    return False


def _turned_back(calls):
    """It was given an edge again that an earlier answer had taken away."""
    dropped = set()
    for before, after in pairwise(calls):
        edges = set(pairwise(after.path))
        if edges & dropped:
            return True
        dropped |= set(pairwise(before.path)) - edges
    return False


def _errors(listed, arrivals):
    rows = np.array(
        [(now, expected, p90, arrivals[name]) for name, now, expected, p90 in listed if name in arrivals]
    )
    if not len(rows):
        return {}
    now, expected, p90, actual = rows.T / SECOND
    return {
        "time left s": np.mean(actual - now),
        "arrival MAE s": np.mean(abs(expected - actual)),
        "arrival bias s": np.mean(expected - actual),
        "P90 kept %": 100 * np.mean(actual <= p90),
    }
