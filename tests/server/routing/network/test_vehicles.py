"""On a rail, loading, unloading and the wait for a vehicle belong to the delivery, and not to an edge."""

import subprocess
import sys
from functools import cache, partial
from itertools import pairwise

import numpy as np
import pytest
from scipy.stats import gamma

from fabroute.jobs.simulation.engine.event_loop import draw_shift, simulate
from fabroute.jobs.simulation.fitting.twin import made_up_twin
from fabroute.jobs.simulation.made_up.builder import history, with_route_master
from fabroute.jobs.simulation.made_up.rail import rail_fab
from fabroute.jobs.simulation.policies.rivals import StaticRouting
from fabroute.server.routing.deliveries.delivery import Poll
from fabroute.server.routing.model import Model
from fabroute.server.routing.network.paths import Paths
from fabroute.server.routing.records import HOUR, SECOND, Command, Log
from fabroute.server.routing.request import Request
from fabroute.server.routing.router import Router
from fabroute.server.routing.scoring import Estimates
from fabroute.server.routing.settings import PolicySettings
from fabroute.server.routing.state.in_flight.drift import Drift
from fabroute.server.routing.training.model_fit import train
from tests.server.routing.scenes import QUICK, state_of, trained


@cache
def jammed_rail():
    """Fixed routes, with more demand than the fleet can carry."""
    plant = with_route_master(rail_fab(blocks=4, seed=1))
    twin = made_up_twin(plant, history(plant, 4, load=0.25))
    shift = draw_shift(twin.plant, 0, twin.until, 1.5, 1.5)
    log = simulate(twin.plant, shift, StaticRouting(twin, full_layout=True)).log()
    end = max(row.completed_at for row in log.traversals) + SECOND
    model = train(log, end, QUICK.model_copy(update={"max_trees": 2})).model
    return plant, log, end, Model.from_bytes(model.to_bytes())


def test_the_fleet_and_the_loading_time_are_learned():
    plant, _, _, model = jammed_rail()
    vehicles = model.reference.vehicles
    assert vehicles.fleet == pytest.approx(plant.track.vehicles, rel=0.25)
    assert (vehicles.loading, vehicles.unloading) == pytest.approx([plant.track.load.mean] * 2, rel=0.3)
    assert trained().model.reference.vehicles is None


def test_an_edge_that_fixed_routes_use_only_to_leave_a_port_is_not_taken_for_slow():
    _, log, _, model = jammed_rail()
    graph, usual = model.reference.graph, model.reference.usual
    edges = np.array([graph.edge_index[row.from_node, row.to_node] for row in log.traversals])
    first = np.array([row.seq for row in log.traversals]) == min(row.seq for row in log.traversals)
    only_first = np.setdiff1d(edges[first], edges[~first])

    assert len(only_first)
    assert np.median(usual.edge_transfer[only_first] / graph.nominal_seconds[only_first]) < 1.6
    waits = np.array([row.started_at - row.queued_at for row in log.traversals]) / SECOND
    assert usual.edge_queue[only_first].max() < 0.1 * waits[np.isin(edges, only_first)].mean()


def test_commands_beyond_the_fleet_wait_their_turn_whatever_their_route():
    _, log, end, model = jammed_rail()
    vehicles, router = model.reference.vehicles, Router(model, PolicySettings())
    path = max((command.path for command in log.commands), key=len)
    issued = range(end - 3 * vehicles.fleet, end)
    rush = [Command(f"rush{at}", at, path[0], path[-1], path) for at in issued]
    recent = [row for row in log.traversals if row.completed_at > end - HOUR]
    state = state_of(Log([], rush, recent), model.reference)

    routes = [("PORT0A", f"MERGE1{lane}", f"PORT1{lane}", "MERGE2A", "PORT2A") for lane in "AB"]
    scores = router.score(Request("asker", "PORT0A", "PORT2A", end, candidates=routes), state)
    assert len(scores) == 2
    for score in scores:
        assert score.edge_queue_seconds[0] == pytest.approx(2 * vehicles.fleet * vehicles.interval, rel=0.2)
    arrivals = {each.command.command_id: each.expected_at for each in router.deliveries(Poll(end), state)}
    lead = (arrivals[rush[-1].command_id] - arrivals[rush[0].command_id]) / SECOND
    assert lead > 0.9 * 2 * vehicles.fleet * vehicles.interval


def backlog_of(fleets):
    """That many fleets of open commands on one route, and the estimates for one more on it."""
    _, log, end, model = jammed_rail()
    path, graph = max((command.path for command in log.commands), key=len), model.reference.graph
    issued = range(end - fleets * model.reference.vehicles.fleet, end)
    rush = [Command(f"rush{at}", at, path[0], path[-1], path) for at in issued]
    state = state_of(Log([], rush, []), model.reference)
    request, paths = Request("asker", path[0], path[-1], end), [[graph.edge_index[e] for e in pairwise(path)]]
    return partial(Estimates, model, PolicySettings(), request, state, state.picture(end), Paths.of(paths))


@pytest.mark.parametrize("fleets", [1, 3, 20])
def test_a_carrier_meets_only_those_that_have_a_vehicle_at_the_same_time(fleets):
    load = backlog_of(fleets)(Drift()).load
    met = load["commands_at_device"] + load["commands_bound"]
    assert met.tolist() == [jammed_rail()[-1].reference.vehicles.fleet - 1] * len(met)


def test_a_lucky_hour_does_not_take_away_the_margin_of_a_long_wait_for_a_vehicle():
    vehicles, estimates = jammed_rail()[-1].reference.vehicles, backlog_of(20)
    lucky = Drift(widening=-1.0, deliveries=1000, scores=tuple(np.linspace(-2, -0.9, 51)))
    # If vehicles come free at random, the wait for the nth one has a gamma distribution.
    wait = gamma(19 * vehicles.fleet, scale=vehicles.interval)
    given = estimates(lucky)
    assert (given.figures.totals["p90"] - given.total).item() == pytest.approx(
        wait.ppf(0.9) - wait.mean(), rel=0.05
    )


_UNREHEARSED = """
from fabroute.server.routing.kernels.workers import kernels
from fabroute.server.routing.training.rehearsal import PolicySettings, Router, rehearse
from tests.server.routing.network.test_vehicles import jammed_rail

rehearse()
rehearsed = {kernel: len(kernel.signatures) for kernel in kernels}
Router(jammed_rail()[-1], PolicySettings()).warm_up()
print([kernel.__name__ for kernel in kernels if len(kernel.signatures) != rehearsed.get(kernel)])
"""


@pytest.mark.system
def test_compiling_ahead_of_time_covers_the_kernels_of_a_rail():
    """It needs a new process, because this one may have loaded any kernel already."""
    ran = subprocess.run([sys.executable, "-c", _UNREHEARSED], capture_output=True, text=True, check=True)
    assert ran.stdout.strip() == "[]"
