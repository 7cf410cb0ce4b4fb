from dataclasses import replace

import pytest

from fabroute.jobs.simulation.engine.event_loop import draw_shift, simulate
from fabroute.jobs.simulation.made_up.builder import START
from fabroute.jobs.simulation.policies.learned import LearnedRouting
from fabroute.jobs.simulation.study.conditions import Conditions
from fabroute.jobs.simulation.study.lineup import (
    FABROUTE,
    POLICIES,
    STATIC,
    Entrant,
    Replication,
    score,
    workers,
)
from fabroute.jobs.simulation.study.performance import LABELS
from fabroute.jobs.simulation.study.preparation import twin_of_log
from fabroute.server.routing.records import HOUR
from fabroute.server.routing.router import Router
from fabroute.server.routing.settings import PolicySettings
from fabroute.server.routing.training.model_fit import train
from tests.jobs.simulation.toys import QUICK, Always, fixed, small_arena, toy
from tests.plants import grid_run, small_run, write_run

SHORT = ("simulate", "--replications", 2, "--hours", 0.5)


@pytest.fixture(autouse=True)
def quick(monkeypatch):
    """Small boosters, and no worker processes to start."""
    monkeypatch.setattr("os.cpu_count", lambda: 1)
    monkeypatch.setattr("fabroute.jobs.simulation.study.trust._RUNS", 1)
    monkeypatch.setattr("fabroute.jobs.simulation.study.outcomes._TUNING_RUNS", 1)
    for name in QUICK.model_fields_set:
        monkeypatch.setenv(f"FABROUTE_{name.upper()}", str(getattr(QUICK, name)))


def test_every_policy_is_compared_on_every_measure(cli, engine):
    write_run(engine, small_run(3))
    finished = cli(*SHORT, "--load", 0.5, "--json")
    result = finished.json
    assert (result["route_choice"], result["load"], list(result["policies"])) == (True, 0.5, list(POLICIES))
    static = result["policies"][STATIC]["metrics"]
    for policy in result["policies"].values():
        assert policy["fallback_share"] < 0.05
        for name in LABELS:
            change = policy["against_static"][name]
            assert change["percent"] == pytest.approx(100 * (policy["metrics"][name] / static[name] - 1))
            assert change["low"] <= change["percent"] <= change["high"]
    assert result["trust"]["log_mean"] > 0
    assert "fabroute: run 2 of 2" in finished.err


def test_a_log_that_names_no_device_is_simulated_and_shown(cli, engine):
    write_run(engine, grid_run(1))
    finished = cli(*SHORT, "--load", 0.3, "--policy", "fabroute")
    assert finished.code == 0
    for expected in (*LABELS.values(), "Simulated", "fabroute", "95% interval", "in the log"):
        assert expected in finished.out
    assert "Order count" not in finished.out


def test_a_made_up_plant_needs_no_database_and_shows_what_telling_fabroute_gains(cli, monkeypatch):
    monkeypatch.setenv("FABROUTE_DATABASE_URL", "postgresql:///none?host=/nonexistent")
    monkeypatch.setattr("fabroute.jobs.simulation.study.preparation._HISTORY_HOURS", 6)
    told = ("--closures", 8, "--alternatives", 0.5, "--shelves", 10, "--priorities", "--dirt", 0.02)
    result = cli(*SHORT, "--plant", "small", "--policy", "fabroute", *told, "--json").json
    assert result["trust"] is None
    assert result["conditions"]["dirt"]["stale"] == 0.005
    assert result["fabroute_against_not_told"]["mean"]["percent"] < 0


def test_a_traversals_only_site_feeds_fabroute_nothing_else():
    log, conditions = small_run(3).log(), Conditions(traversals_only=True)
    twin, fed = twin_of_log(log, START + 3 * HOUR, QUICK, conditions)
    assert (fed.commands, fed.buckets, fed.readings, fed.traversals) == ([], [], [], log.traversals)
    policy = LearnedRouting(twin, Router(train(fed, twin.until, QUICK).model, PolicySettings()))
    run = simulate(twin.plant, draw_shift(twin.plant, 0, twin.until, 0.5), policy)
    assert run.commands
    assert not run.events
    assert not len(policy.state.ledger.command_times.rows)


def test_logs_with_no_route_choice_say_so(cli, engine):
    line = toy({"AB": ("belt", fixed(10)), "BC": ("lift", fixed(20))})
    write_run(engine, simulate(line, draw_shift(line, 0, START, 2), Always(("A", "B", "C"))))
    assert "no route choice" in cli("simulate").out
    result = cli("simulate", "--json").json
    assert (result["route_choice"], result["policies"]) == (False, {})


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        ((), "fabroute import"),
        (("--load", 0), "--load"),
        (("--load", "nan"), "--load"),
        (("--hours", "inf"), "--hours"),
        (("--replications", 1), "--replications"),
        (("--policy", "fastest"), "order-count"),
        (("--plant", "moon"), "small, hub"),
        (("--plant", "rail", "--shelves", 5), "--shelves"),
        (("--dirt", "dust=0.1"), "missing-alarms"),
        (("--dirt", "nan"), "--dirt"),
        (("--dirt", 0.9), "half"),
        (("--closures", "nan"), "--closures"),
    ],
)
def test_a_refusal_names_the_cause(cli, arguments, named):
    finished = cli("simulate", *arguments)
    assert finished.code != 0
    assert named in finished.err


def test_too_little_data_and_too_long_a_run_are_refused(cli, engine, monkeypatch):
    write_run(engine, small_run(0.2))
    assert "at least 100 completed traversals" in cli("simulate").err
    write_run(engine, replace(small_run(3, seed=1), nodes=[]))
    monkeypatch.setattr("fabroute.jobs.simulation.study.comparison.MOST_COMMANDS_A_RUN", 100)
    assert "the limit is 100" in cli("simulate").err


@pytest.mark.system
def test_worker_processes_give_the_same_results():
    trials = [Replication(Entrant(FABROUTE), seed, 0.25) for seed in (0, 1)]
    with workers(small_arena(), 2) as team:
        assert list(team.map(score, trials)) == [score(small_arena(), trial) for trial in trials]
