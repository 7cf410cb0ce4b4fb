from collections import Counter
from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from fabroute.jobs.simulation.engine.durations import Duration, best_fit
from fabroute.jobs.simulation.engine.event_loop import draw_shift, simulate
from fabroute.jobs.simulation.engine.plant import Resource
from fabroute.jobs.simulation.fitting.twin import fit_twin
from fabroute.jobs.simulation.made_up.builder import START, history, over_edges
from fabroute.jobs.simulation.policies.rivals import LoggedRouting
from fabroute.jobs.simulation.study.lineup import Lineup, workers
from fabroute.jobs.simulation.study.trust import check_trust
from fabroute.server.routing.records import HOUR, SECOND, DeclaredEdge, Device, Log
from fabroute.server.routing.settings import MethodSettings, PolicySettings
from tests.jobs.simulation.toys import Always, fixed, toy
from tests.plants import grid_run, small_plant, small_run


def twin_of(run):
    return fit_twin(run.log(), run.end, MethodSettings())


@cache
def small_twin():
    return twin_of(small_run(24))


def refitted(plant, path, hours):
    return twin_of(simulate(plant, draw_shift(plant, 0, START, hours), Always(path))).plant


@pytest.mark.parametrize(
    ("family", "variation", "draw"),
    [
        ("exponential", 1, lambda random: random.exponential(40, 5000)),
        ("gamma", 0.5, lambda random: random.gamma(4, 10, 5000)),
        ("lognormal", 0.53, lambda random: random.lognormal(np.log(40) - 0.125, 0.5, 5000)),
    ],
)
def test_the_best_fit_finds_the_family(family, variation, draw):
    fit = best_fit(draw(np.random.default_rng(1)))
    assert fit == (pytest.approx(40, rel=0.03), family, pytest.approx(variation, abs=0.02))


@pytest.mark.parametrize("samples", [[], [0, 0], [7], [7, 7, 7], [0, 0, 0, 1]])
def test_samples_with_no_shape_still_give_a_duration(samples):
    fit = best_fit(np.array(samples, float))
    draws = [fit.draw(luck, 1) for luck in range(4000)]
    assert np.mean(draws) == pytest.approx(np.mean(samples or [0]), rel=0.15)


def test_devices_their_servers_times_and_telemetry_come_back_from_the_log():
    true, fitted = small_plant(), small_twin().plant
    counts = Counter((row.from_node, row.to_node) for row in small_run(24).traversals)
    assert fitted.relays == true.relays
    assert not fitted.handoffs
    for name, resource in true.resources.items():
        assert fitted.resources[name].servers == resource.servers
        assert fitted.resources[name].response.mean == pytest.approx(resource.response.mean, rel=0.25)
        assert fitted.resources[name].reports >= {"moving", "crane_down"}
    for edge, (device, duration) in fitted.moves.items():
        assert device == true.moves[edge].resource
        if counts[edge] >= 100:
            assert duration.mean == pytest.approx(true.moves[edge].duration.mean, rel=0.08)


def test_slowdown_and_spillover_come_back_from_the_log():
    moves = {"AB": ("belt", Duration(40)), "BC": ("lift", Duration(40))}
    fitted = refitted(toy(moves, slowdown=0.3, spillover=0.15), "ABC", 100)
    assert (fitted.slowdown, fitted.spillover) == pytest.approx((0.3, 0.15), abs=0.06)


def test_each_device_keeps_its_own_crowding_and_relief():
    moves = {"AB": ("loop", Duration(90)), "BC": ("carts", Duration(90)), "CD": ("crane", Duration(35))}
    devices = {
        "loop": Resource(3, crowding=0.1),
        "carts": Resource(3),
        "crane": Resource(recovery=0.5, relief=0.4),
    }
    loop, carts, crane = map(refitted(toy(moves, devices), "ABCD", 50).resources.get, devices)
    assert (loop.crowding, carts.crowding) == pytest.approx((0.1, 0), abs=0.025)
    assert (crane.recovery, crane.relief, loop.relief) == pytest.approx((0.5, 0.4, 0), abs=0.07)


def test_incidents_and_changeovers_come_back_from_the_log():
    crane = Resource(1, fixed(2), recovery=0.2, incidents_per_hour=0.3, incident=Duration(600))
    fitted = refitted(
        toy({"AB": ("crane", Duration(20))}, {"crane": crane}, per_hour=50), "AB", 400
    ).resources["crane"]
    assert (fitted.incidents_per_hour, fitted.incident.mean, fitted.recovery) == pytest.approx(
        (0.3, 600, 0.2), rel=0.25
    )


def test_with_no_devices_each_edge_gets_the_servers_that_its_waits_show():
    true = over_edges({("A", "B"): 120, ("B", "C"): 50, ("C", "A"): 15}, per_hour=100)
    fitted = twin_of(history(true, 12)).plant
    servers = {name: resource.servers for name, resource in true.resources.items()}
    assert len(set(servers.values())) == 3
    assert {name: resource.servers for name, resource in fitted.resources.items()} == servers


def test_with_no_devices_and_no_waits_edges_and_relays_are_resources_and_the_busiest_runs_at_70_percent():
    run = grid_run()
    run = replace(run, traversals=[row._replace(queued_at=row.started_at) for row in run.traversals])
    plant = twin_of(run).plant
    busy = Counter()
    for row in run.traversals:
        services = plant.services((row.from_node, row.to_node))
        for name, duration in services:
            share = duration.mean / sum(service.duration.mean for service in services)
            busy[name] += share * (row.completed_at - row.started_at) * (1 + plant.resources[name].recovery)
    assert len(plant.resources) == len(plant.moves) + len(plant.relays)
    utilisation = [work / (run.end - run.start) / plant.resources[n].servers for n, work in busy.items()]
    assert max(utilisation) == pytest.approx(0.70, abs=0.02)
    twin = twin_of(run)
    assert {row.device for row in simulate(plant, twin.shift(0, 1), LoggedRouting()).traversals} == {None}


def test_an_undriven_edge_takes_its_nominal_time_as_its_device_keeps_to_such_times():
    plant = toy({"AB": ("crane", fixed(30))})
    log = simulate(plant, draw_shift(plant, 0, START, 4), Always("AB")).log()
    log.edges = [
        DeclaredEdge("A", "B", "crane", 20),
        DeclaredEdge("A", "C", "crane", 40),
        DeclaredEdge("A", "D", "crane"),
        DeclaredEdge("A", "B", "spare", 10),
    ]
    log.devices = [Device("spare", servers=3)]
    fitted = fit_twin(log, START + 4 * HOUR, MethodSettings()).plant
    asked = (("B", None), ("C", None), ("D", None), ("B", "spare"))
    assert [fitted.move(("A", to), car).duration.mean for to, car in asked] == pytest.approx([30, 60, 30, 15])
    assert fitted.resources["spare"].servers == 3


@pytest.mark.parametrize("by_priority", [False, True])
def test_the_order_of_service_comes_back_from_the_log(by_priority):
    plant = toy({"AB": ("crane", Duration(45))}, {"crane": Resource(by_priority=by_priority)})
    assert refitted(plant, "AB", 12).resources["crane"].by_priority == by_priority


def test_traversals_alone_are_enough():
    run = small_run()
    twin = fit_twin(Log(traversals=run.traversals), run.end, MethodSettings())
    assert twin.plant.demand.per_hour == pytest.approx(len(run.commands) / 12, rel=0.02)
    assert not simulate(twin.plant, twin.shift(0, 1), LoggedRouting()).events


def test_rows_after_the_split_change_nothing():
    run = small_run()
    until = run.start + 8 * HOUR + 20 * SECOND
    whole, cut = (fit_twin(each.log(), until, MethodSettings()) for each in (run, run.before(until)))
    assert whole.plant == cut.plant


def test_the_trust_check_passes_a_fitted_twin_and_fails_a_wrong_one(monkeypatch):
    monkeypatch.setattr("fabroute.jobs.simulation.study.trust._RUNS", 4)

    def trust(twin):
        with workers(Lineup(twin, {}, PolicySettings()), 1) as team:
            return check_trust(team, seed=0)

    twin = small_twin()
    roomy = {name: replace(resource, servers=9) for name, resource in twin.plant.resources.items()}
    assert trust(twin).close
    wrong = trust(replace(twin, plant=replace(twin.plant, resources=roomy)))
    assert not wrong.close
    assert "do not match the log" in str(wrong)
