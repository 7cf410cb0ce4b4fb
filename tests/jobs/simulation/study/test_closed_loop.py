"""The default policy on the small fab. tests/benchmarks/closed_loop.py runs these at length."""

from functools import cache, partial
from itertools import pairwise

import numpy as np
import pytest

from fabroute.jobs.simulation.engine.event_loop import simulate
from fabroute.jobs.simulation.policies.learned import LearnedRouting
from fabroute.jobs.simulation.study.lineup import FABROUTE, ORDER_COUNT, STATIC, Entrant, Replication
from fabroute.jobs.simulation.study.tuning import untuned
from tests.jobs.simulation import mishaps, polling
from tests.jobs.simulation.toys import small_arena


def each_run(job, policy, runs=2, load=1.25):
    entrant = untuned(policy, small_arena().twin)
    results = [job(small_arena(), Replication(entrant, seed, 2, load)) for seed in range(runs)]
    return {name: [result[name] for result in results] for name in results[0]}


def figures(job, policy, runs=2, load=1.25):
    return {name: np.mean(values) for name, values in each_run(job, policy, runs, load).items()}


@pytest.mark.parametrize("job", [mishaps.undisturbed, mishaps.late_rows])
def test_carriers_wait_less_than_on_static_routes(job):
    ours, static = figures(job, FABROUTE), figures(job, STATIC)
    assert ours["waiting s"] < 0.85 * static["waiting s"]
    assert ours["mean s"] < static["mean s"]


@cache
def batches():
    return [figures(mishaps.batch, name, runs=4) for name in (FABROUTE, ORDER_COUNT, STATIC)]


@pytest.mark.system
def test_a_batch_spreads_at_least_as_well_as_under_the_order_count():
    ours, rival, static = (each["via the device %"] for each in batches())
    assert ours <= rival < static == 100


@pytest.mark.system
def test_a_batch_arrives_sooner_than_on_static_routes():
    ours, _, static = (each["mean s"] for each in batches())
    assert ours < static


@pytest.mark.system
def test_a_batch_arrives_at_least_as_soon_as_under_the_order_count():
    # One batch's time varies by a tenth from run to run, so four runs cannot tell the two apart.
    ours, rival = (figures(mishaps.batch, name, runs=60)["mean s"] for name in (FABROUTE, ORDER_COUNT))
    assert ours <= rival


@pytest.mark.parametrize("telemetry", [True, False])
def test_traffic_leaves_a_stopped_device_and_returns(telemetry):
    shares = figures(partial(mishaps.stopped_device, telemetry=telemetry), FABROUTE, load=1)
    assert shares["stopped %"] < 15
    assert min(shares["before %"], shares["after %"]) > 65


def test_fewer_deadlines_are_missed_than_on_static_routes():
    job = mishaps.deadlines
    assert figures(job, FABROUTE)["missed %"] < 0.8 * figures(job, STATIC)["missed %"]


@pytest.mark.system
def test_by_default_a_deadline_changes_no_route():
    told, not_told = (each_run(partial(mishaps.deadlines, rule=rule), FABROUTE) for rule in (True, False))
    assert told == not_told


def test_asked_at_each_relay_it_never_turns_back_and_changes_only_for_a_clear_gain():
    gains = []

    class Watched(LearnedRouting):
        def answer(self, request, run):
            answer = super().answer(request, run)
            if request.current_route and answer.selected and answer.selected.path != request.current_route:
                old, new = (
                    next(c for c in answer.candidates if c.path == request.current_route),
                    answer.selected,
                )
                steps = zip(
                    pairwise(old.path), old.edge_queue_seconds, old.edge_transfer_seconds, strict=True
                )
                given_up = sum(queue + move for edge, queue, move in steps if edge not in pairwise(new.path))
                costs = [each.total_seconds + each.delay_to_others_seconds for each in (old, new)]
                gains.append((costs[0] - costs[1]) / given_up)
            return answer

    arena = small_arena()
    policy = Watched(arena.twin, arena.router(Entrant(FABROUTE)))
    run = simulate(arena.twin.plant, arena.twin.shift(0, 2, 1.25), policy, ask_at_relays=True)
    assert all(len(set(delivery.path)) == len(delivery.path) for delivery in run.deliveries)
    assert 0 < len(gains) == sum(delivery.route_changes for delivery in run.deliveries)
    assert len(gains) < 0.2 * len(run.deliveries)
    assert min(gains) >= arena.settings.reroute_margin > 0


def test_an_mcs_that_polls_is_told_of_few_carriers_and_turns_none_back():
    polled = figures(polling.polled, FABROUTE, runs=1)
    assert 0 < polled["asked again, % of moves"] < 20 and polled["turned back, % of trips"] == 0
    assert polled["arrival MAE s"] < 0.4 * polled["time left s"]
