"""Checks the live trial's statistics in the twin, where the truth is known. It exits 1 if a check fails.

A shortest-queue rule stands in for fabroute's arm: it also reacts to queues, at a fraction of the cost.
"""

import argparse
import gc
import sys
from collections import Counter
from dataclasses import replace
from itertools import product

import numpy as np

from fabroute.jobs.simulation.engine.demand import MadeUpDemand
from fabroute.jobs.simulation.engine.event_loop import simulate
from fabroute.jobs.simulation.engine.run import WARM_UP_HOURS
from fabroute.jobs.simulation.fitting.twin import made_up_twin
from fabroute.jobs.simulation.made_up.builder import Layout, history
from fabroute.jobs.simulation.policies.rivals import StaticRouting
from fabroute.jobs.trial.analysis import analyse
from fabroute.jobs.trial.journeys import Journeys
from fabroute.jobs.trial.planning import whole_plant_change
from fabroute.jobs.trial.switchback import Switchback, journeys_of
from fabroute.server.live.trial_arms import Trial
from fabroute.server.routing.records import DAY, HOUR

LIFT_SECONDS = {"A": 55, "B": 100, "C": 110}
MEASURES = ("mean", "p95", "waiting")
MOST_FALSE, LEAST_COVERED = 0.05, 0.9


def three_lifts():
    """The usual route crowds one lift. Trials here end within days, so a bias shows as a miss."""
    layout = Layout(np.random.default_rng(0))
    below, above = (
        [layout.add_node(f"{floor}{n}", f"{floor}{n}", "TOOL", floor, relay=False) for n in "123"]
        for floor in "LU"
    )
    for lift, seconds in LIFT_SECONDS.items():
        landing = [layout.add_node(lift, lift, "STOCKER", "L", relay=True)]
        layout.connect(f"BELT-{lift}", below, landing, 20)
        layout.connect(f"LIFT-{lift}", landing, above, seconds)
    demand = MadeUpDemand(dict.fromkeys(product(below, above), 1.0), 40)
    plant = layout.plant(demand, reporting_share=0, incidents_per_day=1)
    return replace(
        plant, resources={name: replace(each, servers=1) for name, each in plant.resources.items()}
    )


class ShortestQueue:
    """Takes the lift that would be done first. Like fabroute, it sees the commands of both arms."""

    def __init__(self):
        self._bound_for, self._commands_read, self._moves_read = Counter(), 0, 0

    def route(self, request, order, run):
        self._bound_for.update(command.path[1] for command in run.commands[self._commands_read :])
        self._bound_for.subtract(move.from_node for move in run.traversals[self._moves_read :])
        self._commands_read, self._moves_read = len(run.commands), len(run.traversals)
        landing = min(LIFT_SECONDS, key=lambda each: LIFT_SECONDS[each] * (1 + self._bound_for[each]))
        return request.origin, landing, request.destination


class Study:
    def __init__(self, block_seconds):
        plant = three_lifts()
        self.twin, self.block_seconds = made_up_twin(plant, history(plant, 24)), block_seconds

    def run(self, seed, days, routing):
        """`routing` is usual, reactive or switched. Returns the trial and what became of its commands."""
        shift = self.twin.shift(seed, 24 * days)
        start = shift.start + WARM_UP_HOURS * HOUR
        trial = Trial(1, start, None, seed, self.block_seconds, self.block_seconds // 4, {})
        usual, reactive = StaticRouting(self.twin), ShortestQueue()
        policy = {"usual": usual, "reactive": reactive, "switched": Switchback(trial, reactive, usual)}[
            routing
        ]
        journeys = journeys_of(simulate(self.twin.plant, shift, policy))
        return trial, journeys.where(journeys.set_out >= start)


def daily_looks(trial, journeys, days):
    return [analyse(trial, journeys, trial.starts_at + day * DAY) for day in range(1, days + 1)]


def claims(change):
    return change is not None and (change.is_higher or change.is_lower)


def covers(change, truth):
    low, high = change.percent_low, change.percent_high
    return (low is None or low <= truth) and (high is None or truth <= high)


def same_policy(runs, days, orders):
    """With one policy in both arms the tosses cannot alter a run, so each run serves many trials."""
    trials = [
        daily_looks(trial._replace(seed=number * orders + order), journeys, days)
        for number, (trial, journeys) in enumerate(runs)
        for order in range(orders)
    ]
    print(f"The same policy in both arms: {len(trials)} trials of {days} days on {len(runs)} runs")
    ever = {
        name: np.array([any(claims(look.changes.get(name)) for look in looks) for looks in trials])
        for name in MEASURES
    }
    ever["any of the three"] = np.any(list(ever.values()), axis=0)
    ever["ended by the guard"] = np.array([any(look.harms for look in looks) for looks in trials])
    for name, claimed in ever.items():
        print(f"  {name:20} {claimed.sum():3} ({claimed.mean():.1%})")
    return all(claimed.mean() <= MOST_FALSE for claimed in ever.values())


def different_policies(study, truth, count, days):
    trials = [daily_looks(*study.run(1000 + number, days, "switched"), days) for number in range(count)]
    print(f"Different policies: {count} trials of {days} days, each a run of its own")
    passed = True
    for name, true in truth.items():
        last = [looks[-1].changes[name] for looks in trials]
        always = sum(all(covers(look.changes[name], true) for look in looks) for looks in trials)
        widths = [c.percent_high - c.percent_low for c in last if None not in (c.percent_low, c.percent_high)]
        estimates = [change.percent for change in last]
        print(
            f"  {name:8} truth {true:+.1f}%, measured {np.mean(estimates):+.1f}% "
            f"(standard error {np.std(estimates, ddof=1) / np.sqrt(count):.1f}); covered at the end in "
            f"{sum(covers(change, true) for change in last)}, at every look in {always}; "
            f"bounded in {len(widths)}, of median width {np.median(widths or np.nan):.0f} points; "
            f"gain shown in {sum(any(look.changes[name].is_lower for look in looks) for looks in trials)}"
        )
        passed &= always >= LEAST_COVERED * count
    return passed


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--block-minutes", type=int, default=120)
    parser.add_argument("--runs", type=int, default=6, help="of 14 days under each policy, for the truth")
    parser.add_argument("--orders", type=int, default=25, help="orders of the arms tried on each of those")
    parser.add_argument("--trials", type=int, default=60, help="with different policies")
    parser.add_argument("--days", type=int, default=6, help="in each of those")
    options = parser.parse_args()
    # A run keeps all its rows, and the collector would scan them over and over.
    gc.set_threshold(200_000)

    study = Study(60 * options.block_minutes)
    runs = {
        name: [study.run(seed, 14, name) for seed in range(options.runs)] for name in ("reactive", "usual")
    }
    pooled = (
        Journeys._make(map(np.concatenate, zip(*(j for _, j in own), strict=True))) for own in runs.values()
    )
    truth = whole_plant_change(*pooled)
    checks = [
        same_policy(runs["reactive"] + runs["usual"], 14, options.orders),
        different_policies(study, truth, options.trials, options.days),
    ]
    print("Passed." if all(checks) else "FAILED.")
    return not all(checks)


if __name__ == "__main__":
    sys.exit(main())
