"""`fabroute evaluate`, from the tables to what it prints."""

import statistics
from collections import defaultdict
from dataclasses import replace
from datetime import datetime
from importlib.util import find_spec

import pytest

from fabroute.jobs.moments import to_micros
from fabroute.jobs.simulation.engine.run import Run
from fabroute.server.routing.records import HOUR, MINUTE, SECOND
from tests.jobs.evaluation.quick import run_quickly
from tests.plants import small_run, write_run


def first(duration: int) -> Run:
    return small_run().before(small_run().start + duration)


@pytest.fixture(scope="module")
def holding(new_database):
    def url_of(run: Run) -> str:
        url, engine = new_database()
        write_run(engine, run)
        return url

    return url_of


@pytest.fixture(scope="module")
def result(holding):
    return run_quickly(holding(small_run()), "evaluate", "--json").json


@pytest.fixture(scope="module")
def short_log(holding):
    return holding(first(HOUR))


def split_rows(result):
    at = to_micros(datetime.fromisoformat(result["split"]["at"]))
    later = {command.command_id for command in small_run().commands if command.decided_at >= at}
    past = [row for row in small_run().traversals if row.completed_at < at]
    seen = {(row.from_node, row.to_node) for row in past}
    rows = (row for row in small_run().traversals if row.command_id in later)
    return past, [row for row in rows if (row.from_node, row.to_node) in seen]


def test_the_last_fifth_is_tested(result):
    past, later = split_rows(result)

    assert (result["split"]["train_traversals"], result["split"]["test_traversals"]) == (
        len(past),
        len(later),
    )
    assert len(later) / len(small_run().traversals) == pytest.approx(0.2, abs=0.005)


@pytest.mark.parametrize("statistic", ["mean", "median"])
@pytest.mark.parametrize(
    ("target", "begins", "ends"),
    [
        ("queue", "queued_at", "started_at"),
        ("transfer", "started_at", "completed_at"),
        ("total", "queued_at", "completed_at"),
    ],
)
def test_baselines_equal_those_worked_from_the_rows(result, statistic, target, begins, ends):
    def seconds(row):
        return (getattr(row, ends) - getattr(row, begins)) / SECOND

    past, later = split_rows(result)
    for method, group in (("history", lambda row: None), ("edge", lambda row: (row.from_node, row.to_node))):
        times = defaultdict(list)
        for row in past:
            times[group(row)].append(seconds(row))
        usual = {key: getattr(statistics, statistic)(values) for key, values in times.items()}
        errors = [usual[group(row)] - seconds(row) for row in later]
        figures = result["methods"][f"{method}_{statistic}"][target]

        assert figures["mae"] == pytest.approx(statistics.mean(map(abs, errors)))
        assert figures["bias"] == pytest.approx(statistics.mean(errors))


def test_prevalence_equals_that_worked_from_the_rows(result):
    past, later = split_rows(result)
    transfers = defaultdict(list)
    for row in past:
        transfers[row.from_node, row.to_node].append(row.completed_at - row.started_at)
    usual = {edge: statistics.mean(times) for edge, times in transfers.items()}
    before, after = (
        [(row.started_at - row.queued_at) / usual[row.from_node, row.to_node] for row in rows]
        for rows in (past, later)
    )
    percentiles = statistics.quantiles(before, n=100, method="inclusive")

    for level, percentile in zip(result["methods"]["fabroute"]["risks"], (85, 90, 95), strict=True):
        threshold = percentiles[percentile - 1]
        assert level["threshold"] == pytest.approx(threshold)
        assert level["prevalence"] == pytest.approx(statistics.mean(ratio >= threshold for ratio in after))


def test_seeing_the_load_beats_the_paper_preset_and_the_history(result):
    ours, paper, plain = (result["methods"][name] for name in ("fabroute", "paper", "edge_mean"))

    assert ours["total"]["mae"] < min(paper["total"]["mae"], plain["total"]["mae"])
    assert ours["risks"][-1]["pr_auc"] > paper["risks"][-1]["pr_auc"]


def test_the_slices_of_the_promises_add_up(result):
    slices = result["promises"]["p90"]

    def kept(*names):
        return sum(slices[name]["covered"] * slices[name]["deliveries"] for name in names)

    assert kept("short_paths", "long_paths") == pytest.approx(kept("overall"))
    assert kept("calm_hours", "busy_hours") == pytest.approx(kept("overall"))
    assert slices["long_paths"]["mean_p90_seconds"] > slices["short_paths"]["mean_p90_seconds"]
    assert 0.8 < slices["overall"]["covered"] < 0.98


@pytest.mark.system
def test_seeds_give_the_mean_and_spread_of_their_own_runs(short_log):
    both, *each = (
        run_quickly(short_log, "evaluate", "--json", "--seeds", seeds).json for seeds in ("42,365", 42, 365)
    )
    errors = [run["methods"]["fabroute"]["queue"]["mae"] for run in each]

    assert both["seeds"] == [42, 365] and errors[0] != errors[1]
    assert both["methods"]["fabroute"]["queue"]["mae"] == pytest.approx(statistics.mean(errors))
    assert both["spread"]["fabroute"]["queue"]["mae"] == pytest.approx(statistics.stdev(errors))


@pytest.mark.system
def test_the_papers_five_seeds_are_the_default(short_log):
    printed = run_quickly(short_log, "evaluate", "--seeds").out

    assert "seeds 42, 365, 1234, 3407, 114514" in printed
    assert "±" in next(line for line in printed.splitlines() if line.startswith("fabroute"))


@pytest.mark.system
def test_each_ablation_and_rival_is_a_fit_of_its_own(short_log):
    finished = run_quickly(short_log, "evaluate", "--json", "--ablate", "--rivals")
    methods, ablations = finished.json["methods"], finished.json["ablations"]
    parts = ("structural", "context", "graph", "graph_and_context", "load", "stock_key_correction")

    assert set(ablations) == {f"without_{part}" for part in parts}
    assert ablations.pop("without_load") == methods["paper"]
    assert ablations["without_stock_key_correction"]["transfer"] == methods["fabroute"]["transfer"]
    assert len({scores["queue"]["mae"] for scores in (methods | ablations).values()}) == len(
        methods | ablations
    )
    for rival in ("random_forest", "extra_trees", "xgboost", "catboost"):
        if rival in ("xgboost", "catboost") and not find_spec(rival):
            assert rival not in methods and rival in finished.err
        else:
            assert methods[rival]["total"]["mae"] < methods["history_mean"]["total"]["mae"]


@pytest.mark.system
def test_the_tables_hold_every_part(short_log):
    printed = run_quickly(short_log, "evaluate", "--ablate").out

    for words in ("RMSLE", "Cov@50", "Each edge's median", "P@5%", "No graph, no context", "Busy hours"):
        assert words in printed


def test_a_log_of_entry_and_leave_times_alone_is_evaluated(holding):
    run = first(2 * HOUR)
    bare = [row._replace(queued_at=None, device=None) for row in run.traversals]
    url = holding(replace(run, nodes=[], commands=[], events=[], traversals=bare))

    result = run_quickly(url, "evaluate", "--json").json

    assert result["promises"]["p90"]["overall"]["deliveries"] == result["split"]["test_commands"] > 0
    assert result["methods"]["fabroute"]["transfer"]["mae"] > 0


@pytest.mark.parametrize("minutes", [0, 10])
def test_too_little_data_says_how_much_is_needed(holding, minutes):
    finished = run_quickly(holding(first(minutes * MINUTE)), "evaluate")

    assert finished.code == 1 and not finished.out
    assert "at least 100 completed traversals" in finished.err


@pytest.mark.parametrize("typed", [["--seeds", "many"], ["--seeds", "1," + "9" * 12], ["3"]])
def test_bad_seeds_are_named(short_log, typed):
    finished = run_quickly(short_log, "evaluate", *typed)

    assert finished.code == 1 and "--seeds" in finished.err and typed[-1] in finished.err
