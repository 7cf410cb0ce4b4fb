from dataclasses import replace
from functools import cache

import pytest

from fabroute.jobs.simulation.engine.demand import Order
from fabroute.jobs.simulation.engine.event_loop import Shift, simulate
from fabroute.jobs.simulation.engine.plant import Stop
from fabroute.jobs.simulation.engine.run import Run
from fabroute.jobs.simulation.fitting.twin import made_up_twin
from fabroute.jobs.simulation.made_up.builder import START, with_route_master
from fabroute.jobs.simulation.policies.shortest import ShortestPaths
from fabroute.jobs.simulation.study.lineup import (
    ORDER_COUNT,
    SMOOTHED,
    STATIC,
    Entrant,
    Lineup,
    Replication,
    score,
    workers,
)
from fabroute.jobs.simulation.study.outcomes import Design
from fabroute.jobs.simulation.study.tuning import tuned
from fabroute.server.routing.records import HOUR, SECOND, Closure, Event
from fabroute.server.routing.request import Alternative, Request
from fabroute.server.routing.settings import PolicySettings
from tests.jobs.simulation.toys import fixed, play, small_arena, toy


@cache
def fork():
    """From A to D by B in 100 s, or by C in 130 s."""
    times = {"AB": 10, "BD": 90, "AC": 10, "CD": 120}
    plant = toy({edge: (edge, fixed(seconds)) for edge, seconds in times.items()})
    run = play(plant, *((200 * number, ("ABD", "ACD")[number % 2]) for number in range(60)))
    run.end = START + 4 * HOUR
    return Lineup(made_up_twin(plant, run), {}, PolicySettings())


def relays_taken(policy, times, stops=(), closures=(), lineup=None, **settings):
    lineup, orders = lineup or fork(), [Order(START + at * SECOND, "A", "D") for at in times]
    shift = Shift(0, START, START + 9 * HOUR, orders, stops, closures)
    run = simulate(lineup.twin.plant, shift, lineup.policy(Entrant(policy, settings)))
    return "".join(command.path[1] for command in run.commands)


def test_static_never_reacts():
    assert relays_taken(STATIC, [0, 0, 0, 0]) == "BBBB"


@pytest.mark.parametrize(("wide", "expected"), [(True, "BBCBCB"), (False, "BBBBBB")])
def test_the_order_count_prices_open_commands_until_they_pass(wide, expected):
    # Each open command adds 20 s to its two devices. The paper's candidates allow no 30% detour.
    settings = {"seconds": 10, "per_server": False, "wide_candidates": wide}
    assert relays_taken(ORDER_COUNT, [0, 0, 0, 0, 0, 2000], **settings) == expected


PRICED = {"seconds": 10, "per_server": False}


def test_the_order_count_takes_a_declared_way_that_the_log_never_shows():
    plant = with_route_master(fork().twin.plant)
    run = play(plant, *((200 * number, "ABD") for number in range(60)))
    run.end = START + 4 * HOUR
    lineup = Lineup(made_up_twin(plant, run), {}, PolicySettings())
    assert "C" in relays_taken(ORDER_COUNT, [0] * 6, lineup=lineup, **PRICED)
    assert relays_taken(STATIC, [0] * 6, lineup=lineup) == "BBBBBB"


def test_the_order_count_is_told_of_closures():
    closure = Closure(START + 1000 * SECOND, START + 2000 * SECOND, device="BD")
    assert relays_taken(ORDER_COUNT, [0, 980, 1500, 1990, 3000], closures=[closure], **PRICED) == "BCCBB"


def test_the_order_count_is_told_of_alternatives_and_full_stockers():
    def path(twin, alternatives=(), events=()):
        request = Request("", "A", "D", START, alternatives=alternatives)
        policy = Lineup(twin, {}, PolicySettings()).policy(Entrant(ORDER_COUNT, PRICED))
        return "".join(policy.route(request, None, Run(START, START, [], events=list(events))))

    twin = fork().twin
    assert [path(twin, [Alternative("C", extra)]) for extra in (80, 100)] == ["AC", "ABD"]
    finite = replace(twin, plant=replace(twin.plant, shelves={"B": 20}))
    assert [path(finite, events=[Event(START, "B", None, "stored", n)]) for n in (10, 20)] == ["ABD", "ACD"]


def test_smoothed_weights_shun_a_link_after_a_long_wait_and_try_it_again_later():
    settings = {"smoothing": 0.5, "half_life_minutes": 5, "per_device": True}
    stop = Stop("BD", START, START + 500 * SECOND)
    assert relays_taken(SMOOTHED, [0, 600, 3000], [stop], **settings) == "BCB"


def test_a_shortest_path_passes_only_through_relays():
    weights = {("A", "tool"): 1, ("tool", "Z"): 1, ("A", "relay"): 5, ("relay", "Z"): 5}
    paths = ShortestPaths(weights, {"relay"})
    assert paths.between("A", "Z") == ("A", "relay", "Z")
    assert paths.between("A", "tool") == ("A", "tool")
    assert paths.between("Z", "A") == ()


def test_tuning_ends_where_no_single_change_helps():
    def mean(**changes):
        return score(
            small_arena(), Replication(Entrant(ORDER_COUNT, best | changes), 7, 0.5, 1.3)
        ).metrics.mean

    with workers(small_arena(), 1) as team:
        best = tuned(ORDER_COUNT, team, [7], 0.5, 1.3).settings
    assert mean() < mean(wide_candidates=False)
    assert mean() <= mean(usual_waits=not best["usual_waits"])
    assert mean() <= mean(per_server=not best["per_server"])
    assert mean() < mean(seconds=0)


def test_rivals_are_tuned_on_other_traffic_than_is_reported():
    design = Design(replications=500, seed=3)
    assert set(design.tuning_seeds).isdisjoint([*design.seeds, *Design(seed=4).seeds])
