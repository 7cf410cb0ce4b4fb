"""Checks fabroute's promises after it takes over a plant from another router. It exits 1 if a check fails.

python -m tests.benchmarks.go_live [--plant NAME]... [--history NAME]... [--seed N]... [--rebuild]

A model learns from the old router's log, and then routes the plant. From two hours after that, the P90 must
be kept 87 to 93% of the time, and the bias must be under 5% of the trip. With --rebuild, a second model
learns from the same log and fabroute's own traffic after it, and must do the same.
"""

import argparse
import gc
import sys
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fabroute.jobs.simulation.engine.event_loop import draw_shift, simulate
from fabroute.jobs.simulation.fitting.twin import made_up_twin
from fabroute.jobs.simulation.made_up.builder import history, with_route_master
from fabroute.jobs.simulation.made_up.plants import hub_and_spoke, multi_floor_fab, small_fab
from fabroute.jobs.simulation.made_up.rail import rail_fab, track_grid
from fabroute.jobs.simulation.policies.learned import LearnedRouting
from fabroute.jobs.simulation.policies.rivals import OrderCount, StaticRouting
from fabroute.server.routing.answer import Outcome
from fabroute.server.routing.records import HOUR, SECOND
from fabroute.server.routing.router import Router
from fabroute.server.routing.settings import MethodSettings, PolicySettings
from fabroute.server.routing.training.model_fit import train

SETTLING = 2 * HOUR
# Calls between two polls of ListDeliveries.
POLL_EVERY = 40
KEPT, MOST_BIAS = (0.87, 0.93), 0.05


class Site(NamedTuple):
    build: object
    # Demand, as a multiple of the plant's usual. It is high enough for fixed routes to jam.
    load: float
    hours: float
    # The order count's price for each open command.
    order_seconds: float
    # Whether the log has only the times at which a carrier entered and left each edge.
    entry_and_leave: bool = False


SITES = {
    "small": Site(small_fab, 1.3, 24, 30),
    "hub": Site(hub_and_spoke, 1.05, 16, 30),
    "floors": Site(multi_floor_fab, 1.25, 12, 60),
    "rail": Site(rail_fab, 1.25, 8, 1),
    "tracks": Site(track_grid, 0.93, 6, 3, entry_and_leave=True),
}


class AsLogged:
    """Passes each call on, once the run's new rows show only what the site logs."""

    def __init__(self, site, policy):
        self._site, self._policy, self._done = site, policy, 0

    def route(self, request, order, run):
        self.rewrite(run)
        return self._policy.route(request, order, run)

    def rewrite(self, run):
        if self._site.entry_and_leave:
            new = run.traversals[self._done :]
            run.traversals[self._done :] = [row._replace(started_at=row.queued_at) for row in new]
            self._done = len(run.traversals)


class Watched(LearnedRouting):
    def __init__(self, twin, model):
        super().__init__(twin, Router(model, PolicySettings()))
        self.over_tolerance, self.listed = {}, []

    def answer(self, request, run):
        if len(self.decisions) % POLL_EVERY == 0 and request.decision_time >= run.start + SETTLING:
            listed = self.deliveries(request.decision_time, run)
            self.listed += [(each.command.command_id, each.p90_at) for each in listed if each.p90_at]
        answer = super().answer(request, run)
        self.over_tolerance[request.command_id] = answer.outcome == Outcome.OVER_TOLERANCE
        return answer


class Plant:
    def __init__(self, name, seed):
        self.site, self.seed = SITES[name], seed
        plant = with_route_master(self.site.build(seed=seed))
        self.twin = made_up_twin(plant, history(plant, 4 * self.site.hours, load=0.25))

    def old_router(self, name):
        if name == "jammed":
            return StaticRouting(self.twin, full_layout=True)
        return OrderCount(self.twin, None, self.site.order_seconds, per_server=not self.twin.plant.track)

    def run(self, policy, number, start):
        shift = draw_shift(self.twin.plant, 10 * self.seed + number, start, self.site.hours, self.site.load)
        logged = AsLogged(self.site, policy)
        run = simulate(self.twin.plant, shift, logged)
        logged.rewrite(run)
        return run


def seconds_taken(run):
    settled = (each for each in run.deliveries if each.order.at >= run.start + SETTLING)
    return {each.command_id: (each.completed_at - each.order.at) / SECOND for each in settled}


def mean_seconds(run):
    return np.mean(list(seconds_taken(run).values()))


def end_of(run):
    return max(each.completed_at for each in run.deliveries) + SECOND


def judge(label, run, policy, baseline):
    taken = seconds_taken(run)
    promised = [each for each in policy.decisions if each.path and each.command_id in taken]
    actual, total, p90, over = np.array(
        [
            (
                taken[key := each.command_id],
                each.total_seconds,
                each.total_p90_seconds,
                policy.over_tolerance[key],
            )
            for each in promised
        ]
    ).T
    kept, bias = np.mean(actual <= p90), total.sum() / actual.sum() - 1
    passed = KEPT[0] <= kept <= KEPT[1] and abs(bias) < MOST_BIAS
    arrived = {each.command_id: each.completed_at for each in run.deliveries}
    listed = np.mean([arrived[key] <= p90_at for key, p90_at in policy.listed])
    lead = actual.mean() / mean_seconds(baseline) - 1
    print(
        f"{label:28} {len(actual):5} trips of {actual.mean():4.0f} s ({lead:+.1%} on the order count) "
        f"| P90 kept {kept:.1%}, and {listed:.1%} when listed | bias {bias:+.1%} "
        f"| MAE {np.abs(total - actual).mean():.0f} s "
        f"| over tolerance {over.mean():.0%}{'' if passed else ' | FAILED'}",
        flush=True,
    )
    return passed


def joined(first, second):
    rows = ("commands", "traversals", "buckets", "readings", "decisions")
    return replace(first, **{name: getattr(first, name) + getattr(second, name) for name in rows})


def go_live(plant, label, old_router, rebuild):
    run = plant.run(plant.old_router(old_router), 0, plant.twin.until)
    print(f"{label}: the old router's trips took {mean_seconds(run):.0f} s")
    log, passed = run.log(), True
    for number, stage in enumerate(("go-live", "rebuilt")[: 1 + rebuild], 1):
        start = end_of(run)
        policy = Watched(plant.twin, train(log, start, MethodSettings()).model)
        run = plant.run(policy, number, start)
        passed &= judge(f"{label}, {stage}", run, policy, plant.run(plant.old_router("calm"), number, start))
        log = joined(log, replace(run.log(), decisions=policy.decisions))
    return passed


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--plant", action="append", choices=SITES, help="default: all")
    parser.add_argument("--history", action="append", choices=("jammed", "calm"), help="default: both")
    parser.add_argument("--seed", action="append", type=int, help="of the plant and its traffic; default: 0")
    parser.add_argument("--rebuild", action="store_true")
    given = parser.parse_args()
    # A run keeps all its rows, and the collector would scan them over and over.
    gc.set_threshold(200_000)
    passed = [
        go_live(plant, f"{name} {seed}, {old_router}", old_router, given.rebuild)
        for name in given.plant or SITES
        for seed in given.seed or [0]
        for plant in [Plant(name, seed)]
        for old_router in given.history or ("jammed", "calm")
    ]
    print("Passed." if all(passed) else "FAILED.")
    return not all(passed)


if __name__ == "__main__":
    sys.exit(main())
