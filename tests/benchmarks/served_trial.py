"""Checks the whole chain of a live trial against the truth. It exits 1 if a check fails.

python -m tests.benchmarks.served_trial [--trials N] [--days N] [--load X] [--seed N]

A simulated MCS writes its rows to PostgreSQL, and calls a real server over gRPC for every command. In the
control arm it routes by its own order count. The result is read from the tables every eight hours, as
`fabroute trial status` reads it. The true change comes from long runs of the same plant under each router.

A short trial's interval is wide, so covering the truth proves little. The mean of all the trials' estimates
must therefore also agree with the truth. For the mean delivery time, it must be too far from zero for chance.
"""

import argparse
import gc
import sys
import tempfile
from pathlib import Path

import numpy as np
from scipy import stats

from fabroute.jobs.rebuild.building import rebuild
from fabroute.jobs.rebuild.stored_models import read_model
from fabroute.jobs.settings import Settings
from fabroute.jobs.simulation.engine.event_loop import draw_shift, simulate
from fabroute.jobs.simulation.engine.route_map import Route
from fabroute.jobs.simulation.engine.run import WARM_UP_HOURS
from fabroute.jobs.simulation.fitting.twin import made_up_twin
from fabroute.jobs.simulation.made_up.builder import history, with_route_master
from fabroute.jobs.simulation.made_up.export import write_run
from fabroute.jobs.simulation.made_up.plants import small_fab
from fabroute.jobs.simulation.policies.learned import LearnedRouting
from fabroute.jobs.simulation.policies.rivals import OrderCount
from fabroute.jobs.trial import control
from fabroute.jobs.trial.journeys import Journeys
from fabroute.jobs.trial.planning import whole_plant_change
from fabroute.jobs.trial.standing import read_standing
from fabroute.jobs.trial.switchback import journeys_of
from fabroute.server.routing.records import HOUR, SECOND
from fabroute.server.routing.router import Router
from fabroute.server.routing.settings import PolicySettings
from fabroute.server.running import local_server
from fabroute.storage import schema
from fabroute.storage.embedded.server import EmbeddedServer
from fabroute.storage.ingest.loading import copy_rows
from fabroute.storage.models import active_model
from fabroute.v1 import routing_pb2 as pb
from tests.benchmarks.trial import LEAST_COVERED, covers
from tests.conftest import Databases, connected

ORDER_SECONDS = 30
LOOK_EVERY = 8 * HOUR


def order_count(twin):
    return OrderCount(twin, None, ORDER_SECONDS, per_server=True)


class Mcs(OrderCount):
    """It follows advice where it gets any. Its own count includes the commands that fabroute routed."""

    def __init__(self, twin, engine, server, first_look):
        super().__init__(twin, None, ORDER_SECONDS, per_server=True)
        self._engine, self._server, self._look_at = engine, server, first_look
        self._fed = {"transport_command": 0, "edge_traversal": 0, "telemetry_event": 0}
        self.looks, self.faults = [], 0

    def _cheapest(self, request, order, run):
        self.feed(run)
        if request.decision_time >= self._look_at:
            self.look()
        fields = ("command_id", "carrier_id", "carrier_type", "priority", "origin", "destination")
        asked = pb.SelectRouteRequest(command=pb.Command(**{name: getattr(request, name) for name in fields}))
        asked.decision_time.FromMicroseconds(request.decision_time)
        answer = self._server.stub.SelectRoute(asked, timeout=60)
        if not answer.HasField("selected"):
            self.faults += answer.fallback_reason != pb.FALLBACK_REASON_TRIAL_CONTROL
            return super()._cheapest(request, order, run)
        path, devices = tuple(answer.selected.path.nodes), [edge.device for edge in answer.selected.edges]
        return Route.by(path, devices), list(map(self._reference.graph.edge_of, path, path[1:], devices))

    def feed(self, run):
        with self._engine.begin() as connection:
            for table, rows in zip(self._fed, (run.commands, run.traversals, run.events), strict=True):
                if new := rows[self._fed[table] :]:
                    copy_rows(connection, table, new)
                    self._fed[table] = len(rows)

    def look(self):
        assert self._server.flush()
        self.looks.append(read_standing(self._engine).findings)
        self._look_at += LOOK_EVERY


def true_change(twin, model, shifts):
    def pooled(new_policy):
        runs = ((shift, journeys_of(simulate(twin.plant, shift, new_policy()))) for shift in shifts)
        kept = (own.where(own.set_out >= shift.start + WARM_UP_HOURS * HOUR) for shift, own in runs)
        return Journeys._make(map(np.concatenate, zip(*kept, strict=True)))

    ours = pooled(lambda: LearnedRouting(twin, Router(model, PolicySettings())))
    return whole_plant_change(ours, pooled(lambda: order_count(twin)))


def run_trial(engine, twin, shift, block_seconds):
    start = shift.start + WARM_UP_HOURS * HOUR
    control.start(engine, block_seconds, block_seconds // 4, at=start, seed=shift.seed)
    with local_server(engine) as server:
        mcs = Mcs(twin, engine, server, start + LOOK_EVERY)
        mcs.feed(simulate(twin.plant, shift, mcs))
        mcs.look()
    return mcs


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--trials", type=int, default=40)
    parser.add_argument("--days", type=int, default=1, help="in each trial")
    parser.add_argument("--block-minutes", type=int, default=30)
    parser.add_argument("--truth-runs", type=int, default=20, help="of as many days, under each router")
    parser.add_argument("--load", type=float, default=1.3)
    parser.add_argument("--seed", type=int, default=3, help="of the plant and its traffic")
    given = parser.parse_args()
    # A run keeps all its rows, and the collector would scan them over and over.
    gc.set_threshold(200_000)

    plant = with_route_master(small_fab(seed=given.seed))
    twin = made_up_twin(plant, history(plant, 96, load=0.25))
    past = simulate(
        twin.plant, draw_shift(twin.plant, given.seed, twin.until, 24, given.load), order_count(twin)
    )
    start = max(row.completed_at for row in past.traversals) + SECOND
    shifts = [
        draw_shift(
            twin.plant, 1000 * (given.seed + 1) + number, start, WARM_UP_HOURS + 24 * given.days, given.load
        )
        for number in range(given.truth_runs + given.trials)
    ]
    with tempfile.TemporaryDirectory() as folder, EmbeddedServer(Path(folder)) as server:
        databases = Databases(server.url)
        databases.execute("ALTER SYSTEM SET fsync = off")
        databases.execute("SELECT pg_reload_conf()")
        with databases.copy_of(None) as template:
            with connected(template) as engine:
                schema.upgrade(engine)
                write_run(engine, past)
                rebuild(engine, Settings(), start)
                with engine.connect() as connection:
                    model = read_model(engine, active_model(connection))
            truth = true_change(twin, model, shifts[: given.truth_runs])
            print(
                "True change:", ", ".join(f"{name} {each:+.1f}%" for name, each in truth.items()), flush=True
            )
            trials = []
            for shift in shifts[given.truth_runs :]:
                with databases.copy_of(template) as url, connected(url) as engine:
                    mcs = run_trial(engine, twin, shift, 60 * given.block_minutes)
                trials.append(mcs.looks)
                last = mcs.looks[-1]
                print(f"  {last.verdict}, {mcs.faults} faults, {last.changes.get('mean')}", flush=True)
    passed = [judge(name, true, trials) for name, true in truth.items()]
    return not all(passed)


def judge(name, truth, trials):
    looks = [[look.changes[name] for look in own if name in look.changes] for own in trials]
    last = [own[-1] for own in looks if own]
    covered = sum(all(covers(change, truth) for change in own) for own in looks if own)
    widths = [c.percent_high - c.percent_low for c in last if None not in (c.percent_low, c.percent_high)]
    estimates = [change.percent for change in last]
    measured, error = np.mean(estimates), stats.t.ppf(0.975, len(last) - 1) * stats.sem(estimates)
    agrees = abs(measured - truth) <= error and (name != "mean" or abs(measured) > error)
    passed = agrees and covered >= LEAST_COVERED * len(trials)
    print(
        f"{name:8} truth {truth:+.1f}%, measured {measured:+.1f}% ± {error:.1f}; "
        f"covered at every look in {covered} of {len(trials)}; bounded in {len(widths)}, "
        f"of median width {np.median(widths or np.nan):.0f} points{'' if passed else '; FAILED'}"
    )
    return passed


if __name__ == "__main__":
    sys.exit(main())
