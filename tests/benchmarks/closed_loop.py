"""Puts the default policy through every closed-loop scenario, and exits 1 if it fails one.

python -m tests.benchmarks.closed_loop [--plant NAME]... [--scenario NAME]...

The plant `logs` is the twin of the database that FABROUTE_DATABASE_URL or FABROUTE_DATA_DIR names.
"""

import argparse
import sys
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from fabroute.jobs.cli.console import database
from fabroute.jobs.evaluation.backtest import split_time, whole_log
from fabroute.jobs.settings import load_settings
from fabroute.jobs.simulation.engine.dirt import Dirt
from fabroute.jobs.simulation.engine.event_loop import draw_shift, simulate
from fabroute.jobs.simulation.made_up.catalogue import PLANTS, plant_named
from fabroute.jobs.simulation.study.comparison import trained_arena, tuned_entrants
from fabroute.jobs.simulation.study.conditions import Conditions
from fabroute.jobs.simulation.study.lineup import (
    FABROUTE,
    ORDER_COUNT,
    POLICIES,
    STATIC,
    Entrant,
    Lineup,
    workers,
)
from fabroute.jobs.simulation.study.outcomes import Design
from fabroute.jobs.simulation.study.performance import paired_change
from fabroute.jobs.simulation.study.preparation import twin_of_log, twin_of_plant
from fabroute.server.routing.training.model_fit import train
from tests.jobs.simulation import mishaps, outages, polling

MADE_UP = ("small", "hub", "grid", "rail")
OWN_LOG_HOURS = 48
DIRT = Dirt.parse(["0.02", "missing-alarms=0.25"])
TIMES = ("mean s", "P95 s", "waiting s")


class Bench:
    """Runs scenarios on one plant, prints their figures, and keeps the checks that failed."""

    def __init__(self, plant, team, design, settings, worker_count):
        self.plant = plant
        self.team, self.design, self.settings = team, design, settings
        self.worker_count, self.failures = worker_count, []

    @cached_property
    def entrants(self):
        return {entrant.policy: entrant for entrant in tuned_entrants(self.team, self.design)}

    @cached_property
    def undisturbed(self):
        return {name: self.run(mishaps.undisturbed, name) for name in self.entrants if name in POLICIES}

    def run(self, job, policy, team=None):
        """Each figure, over the replications."""
        entrant = Entrant(policy) if policy in (STATIC, FABROUTE) else self.entrants[policy]
        runs = list((team or self.team).map(job, self.design.trials(entrant)))
        return {name: np.array([run[name] for run in runs]) for name in runs[0]}

    def show(self, title, rows):
        """Times are also given against the first row's."""
        print(f"\n{title}")
        first = next(iter(rows.values()))
        for label, row in rows.items():
            cells = [
                f"{name} {np.nanmean(values):.1f}"
                + (f" ({paired_change(values, first[name]).percent:+.1f}%)" if name in TIMES else "")
                for name, values in row.items()
            ]
            print(f"  {label:22}", " | ".join(cells), flush=True)

    def check(self, claim, holds):
        print(f"  {'ok    ' if holds else 'FAILED'} {claim}", flush=True)
        if not holds:
            self.failures.append(claim)

    def check_lead(self, ours, rows):
        for name in TIMES:
            best = min(rows.keys() - {FABROUTE}, key=lambda rival: rows[rival][name].mean())
            lead = paired_change(ours[name], rows[best][name])
            self.check(f"{name} is below the best rival's ({best}): {lead}", lead.percent < 0)
        lead = paired_change(ours["mean s"], rows[ORDER_COUNT]["mean s"])
        self.check(f"the lead in mean over the order count is clear: {lead}", lead.high < 0)


def rivals(bench):
    bench.show("Undisturbed", bench.undisturbed)
    for entrant in bench.entrants.values():
        if entrant.settings:
            print(f"  best settings of {entrant.policy}: {entrant.settings}")
    bench.check_lead(bench.undisturbed[FABROUTE], bench.undisturbed)


def late(bench):
    rows = bench.undisturbed | {FABROUTE: bench.run(mishaps.late_rows, FABROUTE)}
    bench.show("Rows reach fabroute 30 s late, and its rivals at once", rows)
    bench.check_lead(rows[FABROUTE], rows)


def batch(bench):
    rows = {name: bench.run(mishaps.batch, name) for name in (STATIC, ORDER_COUNT, FABROUTE)}
    bench.show(f"{mishaps.BATCH_SIZE} orders for one destination within a second", rows)
    for name, claim in (("via the device %", "spreads"), ("mean s", "arrives")):
        change = paired_change(rows[FABROUTE][name], rows[ORDER_COUNT][name])
        bench.check(f"it {claim} at least as well as under the order count: {change}", change.percent <= 0)


def stop(bench):
    arena = bench.team.arena
    device, _ = mishaps.avoidable_device(arena)
    for telemetry in sorted({False, bool(arena.twin.plant.resources[device].reports)}):
        job = partial(mishaps.stopped_device, telemetry=telemetry)
        rows = {name: bench.run(job, name) for name in (STATIC, ORDER_COUNT, FABROUTE)}
        bench.show(f"{device} stops for {mishaps.STOP_MINUTES} minutes, telemetry: {telemetry}", rows)
        share = {name: np.nanmean(values) for name, values in rows[FABROUTE].items()}
        bench.check("traffic moves off it", share["stopped %"] < 0.2 * share["before %"])
        bench.check("traffic returns", share["after %"] > 0.8 * share["before %"])


def relays(bench):
    once, again = bench.undisturbed[FABROUTE], bench.run(mishaps.asked_again, FABROUTE)
    rival = bench.run(mishaps.asked_again, ORDER_COUNT)
    rows = {STATIC: bench.undisturbed[STATIC], "fabroute, asked once": once, ORDER_COUNT: rival}
    bench.show("Asked again at each relay", rows | {FABROUTE: again})
    bench.check("no carrier is sent back", not again["sent back"].any())
    gain = paired_change(again["mean s"], once["mean s"])
    bench.check(f"changes of route pay: {gain}", gain.percent < 0)
    bench.check_lead(again, {ORDER_COUNT: rival})


def polls(bench):
    static, once = (bench.run(mishaps.undisturbed, name) for name in (STATIC, FABROUTE))
    polled = bench.run(polling.polled, FABROUTE)
    watched = bench.run(partial(polling.polled, obeys=False), FABROUTE)
    bench.show("The MCS polls each minute", {STATIC: static, "asks once": watched, "takes reroutes": polled})
    points = 100 * (once["waiting s"].mean() - polled["waiting s"].mean()) / static["waiting s"].mean()
    gain = paired_change(polled["waiting s"], once["waiting s"])
    bench.check(f"reroutes cut {points:.1f} more points of waiting: {gain}", gain.high < 0)
    asked = polled["asked again, % of moves"].mean()
    bench.check(f"it asks again about at most one move in five: {asked:.1f}%", asked <= 20)


def deadlines(bench):
    rows = {name: bench.run(mishaps.deadlines, name) for name in (STATIC, ORDER_COUNT, FABROUTE)}
    bench.show("Every order has a deadline", rows)
    change = paired_change(rows[FABROUTE]["missed %"], rows[ORDER_COUNT]["missed %"])
    bench.check(f"fewer are missed than under the order count: {change}", change.percent < 0)
    if bench.settings.deadline_margin < 1:
        without = bench.run(partial(mishaps.deadlines, rule=False), FABROUTE)
        change = paired_change(rows[FABROUTE]["missed %"], without["missed %"])
        bench.check(
            f"fewer are missed in all than when fabroute is not told of them: {change}", change.high < 0
        )


def rebuilds(bench):
    """Each model learns only from the log that the one before it routed."""
    arena, twin = bench.team.arena, bench.team.arena.twin
    rows = {name: bench.undisturbed[name] for name in (STATIC, ORDER_COUNT, FABROUTE)}
    for number in (1, 2, 3):
        shift = draw_shift(twin.plant, 900 + number, twin.until, OWN_LOG_HOURS, bench.design.load)
        policy = arena.policy(bench.entrants[FABROUTE])
        log = replace(simulate(twin.plant, shift, policy).log(), decisions=policy.decisions)
        arena = Lineup(twin, {FABROUTE: train(log, shift.end, bench.settings.method).model}, arena.settings)
        with workers(arena, bench.worker_count) as team:
            last = rows[f"after rebuild {number}"] = bench.run(mishaps.undisturbed, FABROUTE, team)
    bench.show("Rebuilt on its own logs", rows)
    change = paired_change(last["mean s"], rows[FABROUTE]["mean s"])
    bench.check(f"the gain does not decay: {change}", change.low <= 0)


def dirt(bench):
    """Both models learn from a log that the twin wrote, one of them dirty."""
    gains = {}
    for label, share in (("clean", Dirt()), ("dirty", DIRT)):
        design = replace(bench.design, policies=[FABROUTE], conditions=Conditions(dirt=share))
        with workers(arena_of(bench.plant, bench.settings, design, rewrite=True), bench.worker_count) as team:
            rows = {name: bench.run(mishaps.undisturbed, name, team) for name in (STATIC, FABROUTE)}
            watched = bench.run(outages.watched, STATIC, team)
        bench.show(f"With a {label} log and feed: {share}", rows)
        print("  outages:", " | ".join(f"{name} {np.nanmean(runs):.2f}" for name, runs in watched.items()))
        gains[label] = rows[STATIC]["waiting s"] - rows[FABROUTE]["waiting s"]
    change = paired_change(gains["dirty"], gains["clean"])
    bench.check(f"nine tenths of the cut in waiting remain: {change}", change.percent > -10)


SCENARIOS = {
    each.__name__: each for each in (rivals, late, batch, stop, relays, polls, deadlines, rebuilds, dirt)
}


def arena_of(name, settings, design, rewrite=False):
    if name == "logs":
        with database(settings) as engine:
            log, trips = whole_log(engine, settings)
        twin, log = twin_of_log(log, split_time(trips), settings.method, design.conditions, rewrite)
    else:
        twin, log = twin_of_plant(plant_named(name), design.conditions)
    return trained_arena(twin, log, settings.method, settings.policy, design.policies)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--plant", action="append", choices=[*PLANTS, "logs"], help=f"default: {MADE_UP}")
    parser.add_argument("--scenario", action="append", choices=SCENARIOS, help="default: all")
    parser.add_argument("--load", type=float, default=Design.load)
    parser.add_argument("--replications", type=int, default=Design.replications)
    parser.add_argument("--hours", type=float, default=Design.hours)
    parser.add_argument("--seed", type=int, default=Design.seed)
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--quick", action="store_true", help="leave out the smoothed weights and the paper")
    given, settings, failures = parser.parse_args(), load_settings(), []
    policies = (STATIC, ORDER_COUNT, FABROUTE) if given.quick else tuple(POLICIES)
    design = Design(given.load, given.replications, given.hours, given.seed, policies)
    for plant in given.plant or MADE_UP:
        print(f"\n=== {plant}: {design.replications} runs of {design.hours:g} h at load {design.load:g} ===")
        with workers(arena_of(plant, settings, design), given.workers) as team:
            bench = Bench(plant, team, design, settings, given.workers)
            for scenario in given.scenario or SCENARIOS:
                SCENARIOS[scenario](bench)
                failures += [f"{plant}, {scenario}: {claim}" for claim in bench.failures]
                bench.failures.clear()
    print("\nFailed:", *failures, sep="\n  ") if failures else print("\nEvery check held.")
    return bool(failures)


if __name__ == "__main__":
    sys.exit(main())
