import math
from collections import defaultdict
from dataclasses import replace

import numpy as np
import pytest

from fabroute.jobs.simulation.engine.durations import Duration
from fabroute.jobs.simulation.engine.event_loop import draw_shift, simulate
from fabroute.jobs.simulation.engine.plant import Resource, Service, Stop
from fabroute.jobs.simulation.made_up import plants
from fabroute.jobs.simulation.made_up.builder import START, history
from fabroute.jobs.simulation.policies.rivals import wait_seconds
from fabroute.jobs.simulation.policies.shortest import HabitualDispatcher
from fabroute.server.routing.records import SECOND
from fabroute.server.routing.state.buckets import KINDS
from tests.jobs.simulation.toys import Always, fixed, play, seconds, toy
from tests.plants import small_plant

EXPONENTIAL = Duration(60, "exponential", 1)


def erlang_c_wait(servers, utilisation, service):
    offered = servers * utilisation
    full = offered**servers / math.factorial(servers) / (1 - utilisation)
    chance = full / (full + sum(offered**busy / math.factorial(busy) for busy in range(servers)))
    return chance * service / servers / (1 - utilisation)


def pollaczek_khinchine_wait(utilisation, service, variation):
    return utilisation / (1 - utilisation) * service * (1 + variation**2) / 2


@pytest.mark.parametrize(
    ("servers", "duration", "expected"),
    [
        (1, EXPONENTIAL, erlang_c_wait(1, 0.6, 60)),
        (3, EXPONENTIAL, erlang_c_wait(3, 0.6, 60)),
        (1, fixed(60), pollaczek_khinchine_wait(0.6, 60, 0)),
        (1, Duration(60, "gamma", 0.5), pollaczek_khinchine_wait(0.6, 60, 0.5)),
        (1, Duration(60, "lognormal", 0.7), pollaczek_khinchine_wait(0.6, 60, 0.7)),
    ],
)
def test_the_mean_wait_is_that_of_queueing_theory(servers, duration, expected):
    plant = toy({"AB": ("crane", duration)}, {"crane": Resource(servers)}, per_hour=36 * servers)
    run = simulate(plant, draw_shift(plant, 1, START, 800 / servers), Always("AB"))
    assert np.mean([wait_seconds(row) for row in run.traversals]) == pytest.approx(expected, rel=0.08)


def starts(run):
    return [seconds(row.started_at) for row in sorted(run.traversals, key=lambda row: row.command_id)]


def test_edges_of_one_device_share_its_servers_in_order_of_arrival():
    plant = toy({"AC": ("crane", fixed(60)), "BC": ("crane", fixed(10))}, {"crane": Resource(2)})
    assert starts(play(plant, (0, "AC"), (1, "AC"), (2, "AC"), (3, "BC"), (4, "BC"))) == [0, 1, 60, 61, 71]


def test_a_response_delays_the_carrier_and_a_recovery_holds_the_server():
    plant = toy({"AB": ("crane", fixed(60))}, {"crane": Resource(response=fixed(5), recovery=0.5)})
    assert starts(play(plant, (0, "AB"), (1, "AB"))) == [5, 95]


def test_a_handoff_is_part_of_its_edge_and_its_queue_counts_as_waiting():
    moves = {"AC": ("left", fixed(10)), "BC": ("right", fixed(10))}
    handoffs = dict.fromkeys([("A", "C"), ("B", "C")], Service("at C", fixed(30)))
    run = play(toy(moves, {"at C": Resource()}, handoffs=handoffs), (0, "AC"), (1, "BC"))
    assert [(seconds(d.completed_at), d.waited / SECOND) for d in run.deliveries] == [(40, 0), (70, 29)]


def test_a_stop_lets_the_move_under_way_finish_and_starts_no_other():
    plant = toy({"AB": ("crane", fixed(60))}, {"crane": Resource(reports=frozenset(KINDS), reports_at="A")})
    run = play(plant, (0, "AB"), (1, "AB"), stops=[Stop("crane", START + 30 * SECOND, START + 200 * SECOND)])
    assert starts(run) == [0, 200]
    assert seconds(run.traversals[0].completed_at) == 60
    for kind in ("crane_down", "waiting"):
        assert [seconds(event.observed_at) for event in run.events if event.kind == kind] == [50, 110, 170]


def test_slowdown_grows_with_the_queue_and_is_bounded():
    run = play(toy({"AB": ("crane", fixed(10))}, slowdown=0.5), *[(0, "AB")] * 200)
    transfers = [(row.completed_at - row.started_at) / SECOND for row in run.traversals]
    assert transfers[1:] == sorted(transfers[1:], reverse=True)
    assert transfers[-1] == 10
    assert 14.9 < max(transfers) < 15


def test_a_queue_spills_over_to_the_device_that_feeds_it():
    plant = toy({"AB": ("belt", fixed(10)), "BC": ("lift", fixed(100))}, spillover=0.4)
    run = play(plant, (0, "BC"), (0, "BC"), (0, "BC"), (5, "AB"))
    assert seconds(run.traversals[0].completed_at) == 5 + 10 * (1 + 0.4 / 2)


def test_two_policies_meet_the_same_luck_on_the_moves_that_they_share():
    plant = replace(small_plant(), slowdown=0, spillover=0)
    shift, transfers = draw_shift(plant, 3, START, 2), defaultdict(list)
    runs = [simulate(plant, shift, HabitualDispatcher(plant, seed)) for seed in (1, 2)]
    for run in runs:
        last = {row.command_id: row for row in run.traversals}
        for row in last.values():
            transfers[row.command_id].append(row.completed_at - row.started_at)
    assert [c.path for c in runs[0].commands] != [c.path for c in runs[1].commands]
    assert all(first == second for first, second in transfers.values())
    assert len({first for first, _ in transfers.values()}) > 0.9 * len(transfers)


def test_a_seed_settles_the_whole_run():
    assert history(small_plant(), 1, seed=5) == history(small_plant(), 1, seed=5)
    assert history(small_plant(), 1, seed=5).commands != history(small_plant(), 1, seed=6).commands


@pytest.mark.parametrize(
    "layout", [plants.small_fab, plants.hub_and_spoke, plants.conveyor_grid, plants.multi_floor_fab]
)
def test_every_order_is_delivered_and_leaves_the_rows_that_a_plant_would(layout):
    plant = layout()
    shift = draw_shift(plant, 0, START, 1)
    run, rows = simulate(plant, shift, HabitualDispatcher(plant)), defaultdict(list)
    for row in run.traversals:
        rows[row.command_id].append(row)
    assert len(run.deliveries) == len(run.commands) == len(shift.orders) > 50
    for command in run.commands:
        own = rows[command.command_id]
        assert (command.origin, *(row.to_node for row in own)) == command.path
        assert [row.queued_at for row in own] == [command.decided_at, *(row.completed_at for row in own[:-1])]
        assert all(row.queued_at <= row.started_at < row.completed_at for row in own)
        assert plant.relays.issuperset(command.path[1:-1])
