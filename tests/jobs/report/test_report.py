"""`fabroute report`, without a browser."""

import json
import re
from dataclasses import replace
from datetime import UTC

import pytest

from fabroute.jobs.report.evidence import Evidence
from fabroute.jobs.report.page import render
from fabroute.jobs.report.period import TimeSpan
from fabroute.jobs.report.review import review_of
from fabroute.jobs.report.traffic_map import TrafficMap
from fabroute.jobs.simulation.study.lineup import FABROUTE, STATIC, Entrant, Score
from fabroute.jobs.simulation.study.outcomes import Comparison, Design, PolicyResult
from fabroute.jobs.simulation.study.performance import Performance
from fabroute.jobs.simulation.study.trust import Trust
from fabroute.jobs.trial.standing import read_standing
from fabroute.server.routing.network.choice import Choice
from fabroute.server.routing.network.history.reading import read_history
from fabroute.server.routing.network.history.source import source_of
from fabroute.server.routing.records import MINUTE
from fabroute.server.routing.settings import MethodSettings
from tests.jobs.evaluation.quick import run_quickly
from tests.jobs.report.conftest import COMMAND_NAME, DEVICE_NAMES
from tests.jobs.report.pages import Page
from tests.jobs.trial.test_control import REPLAY, feed
from tests.plants import small_run, write_run


@pytest.fixture(scope="module")
def page(awkward_report):
    return Page(awkward_report[0].read_text(encoding="utf-8"))


def test_the_page_refers_to_nothing_outside_itself(page):
    links = [value for _, given in page.tags for name, value in given.items() if name in ("src", "href")]

    assert links == ["data:,"]


def test_names_stay_text(page, awkward_report):
    worst = [bottleneck["device"] for bottleneck in awkward_report[1]["bottlenecks"][:5]]

    assert len(set(worst) & set(DEVICE_NAMES.values())) >= 3
    assert all(name in page.text("queues") for name in worst)
    assert COMMAND_NAME in page.text("riskiest") and "<u>odd</u>" in page.text("data")
    assert not {"b", "i", "u", "img"} & {tag for tag, _ in page.tags}


def test_the_page_opens_with_the_plant_and_the_gain_and_the_models_error_comes_after(page, awkward_report):
    result = awkward_report[1]
    covered = result["evaluation"]["promises"]["p90"]["overall"]["covered"]

    assert f"kept {covered:.0%} of the time" in page.text("model")
    assert f"{30 / 230:.1%} less time, predicted" in page.text("top")
    assert f"{len(result['problems'])} things to look at" in page.text("model")
    assert f"the mean of {result['plant']['totals']['deliveries']} deliveries" in page.text("top")
    assert result["bottlenecks"][0]["device"] in page.text("top")
    assert [given["id"] for tag, given in page.tags if tag == "section"][:3] == [
        "deliveries",
        "queues",
        "stoppages",
    ]


def test_shadow_mode_and_the_ablation_are_shown(page, awkward_report):
    assert "1 of the 2 commands with a known route went another way" in page.text("shadow")
    assert "Stale data 1 call" in page.text("shadow")
    assert "No load in flight" in page.text("ablation")
    assert [each["command_id"] for each in awkward_report[1]["riskiest"]] == [COMMAND_NAME, "usual"]


def test_the_map_shows_the_waiting_and_the_traffic_that_would_move(page, awkward_report):
    markup, result = awkward_report[0].read_text(encoding="utf-8"), awkward_report[1]
    waiting, shifts = map(json.loads, re.findall(r'<div class="map".*?json">(.*?)</script>', markup))
    worst, greatest = result["bottlenecks"][0], result["rerouting"]["shifts"][0]

    assert waiting[0]["label"] == f"{worst['device']} {worst['share_of_waiting']:.1%}"
    assert 0 < result["rerouting"]["rerouted"] < result["rerouting"]["replayed"]
    assert shifts[0]["symbol"] == (
        "triangle-up" if greatest["after"] > greatest["before"] else "triangle-down"
    )
    assert f"{greatest['device']} ({greatest['before']} to {greatest['after']})" in page.text("map")
    # Whichever way a carrier goes, the same crane takes it from its tool.
    assert not [each for each in result["rerouting"]["shifts"] if each["device"].startswith("CRANE")]


def test_it_says_how_much_choice_the_site_has(page, awkward_report):
    assert Choice(**awkward_report[1]["choice"]).sentence.replace("`", "")[:80] in page.text("map")


def test_a_simulation_says_where_the_traffic_goes_in_place_of_the_replay():
    comparison = compared((90, 180, 270))
    for policy, moves in (
        (STATIC, {"LIFT-A": 10, "CRANE-1A": 5}),
        (FABROUTE, {"LIFT-A": 6, "LIFT-B": 4, "CRANE-1A": 5}),
    ):
        scores = comparison.results[policy].scores
        scores[:] = [score._replace(device_moves=moves) for score in scores]
    log = small_run().before(small_run().start + 60 * MINUTE).log()
    history = read_history(source_of(log), 0, small_run().end).history
    drawn = TrafficMap(
        log.layout, review_of(history, TimeSpan(history.start, history.end), MethodSettings(), UTC)
    )

    said = Page(render(Evidence(UTC, [], comparison=comparison, traffic_map=drawn), "Title")).text("map")

    assert (
        "Simulated" in said and "fall most at LIFT-A (30 to 18). They rise most at LIFT-B (0 to 12)." in said
    )


def test_a_trials_verdict_is_the_gain_that_the_page_opens_with(cli, engine):
    cli(*REPLAY)
    feed(engine, 0.2)
    standing = read_standing(engine)

    page = Page(render(Evidence(UTC, [], comparison=compared((110, 220, 330)), standing=standing), "Title"))

    assert "A gain, measured on this plant" in page.text("top") and "95% interval" in page.text("top")
    assert all(
        cell in page.text("trial").replace("\xa0", " ")
        for cell in (" ".join(each.split()) for each in standing.table[1])
    )


def test_with_an_empty_database_every_section_says_so(cli, tmp_path):
    assert cli("report", "--output", tmp_path / "r.html", "--simulate").code == 0

    page = Page((tmp_path / "r.html").read_text(encoding="utf-8"))
    for section in (
        "deliveries",
        "stoppages",
        "map",
        "queues",
        "routing",
        "predictions",
        "risk",
        "shadow",
        "riskiest",
        "data",
    ):
        assert "No data" in page.text(section)
    assert [path.name for path in tmp_path.iterdir()] == ["r.html"]


@pytest.mark.parametrize(
    ("site", "options"), [("Asia/Taipei", ()), ("Europe/Paris", ("--timezone", "Asia/Taipei"))]
)
def test_a_log_too_short_for_a_model_still_shows_its_queues_in_local_time(
    cli, engine, tmp_path, monkeypatch, site, options
):
    monkeypatch.setenv("FABROUTE_TIMEZONE", site)
    write_run(engine, small_run().before(small_run().start + 10 * MINUTE))

    assert cli("report", "--output", tmp_path / "r.html", *options).code == 0

    page = Page((tmp_path / "r.html").read_text(encoding="utf-8"))
    assert "Jan 08:00" in page.text("queues")
    assert "at least 100 completed traversals" in page.text("predictions")


@pytest.mark.parametrize(
    "change",
    [
        pytest.param(lambda row: {"queued_at": row.started_at}, id="nothing waits"),
        pytest.param(
            lambda row: {"queued_at": None, "command_id": f"{row.command_id}.{row.seq}"}, id="no known wait"
        ),
        pytest.param(
            lambda row: dict.fromkeys(("queued_at", "started_at"), row.completed_at), id="one time a row"
        ),
    ],
)
def test_a_log_that_shows_no_waiting_gives_a_whole_page(database_url, engine, tmp_path, change):
    run = small_run().before(small_run().start + 45 * MINUTE)
    rows = [row._replace(**change(row)) for row in run.traversals]
    write_run(engine, replace(run, commands=[], events=[], traversals=rows))

    finished = run_quickly(database_url, "report", "--output", tmp_path / "r.html", "--json")

    assert finished.code == 0, finished.err
    page = Page((tmp_path / "r.html").read_text(encoding="utf-8"))
    assert "No data: the log shows no waiting" in page.text("queues")
    assert finished.json["evaluation"]["methods"]["fabroute"]["transfer"]["mae"] < 30


@pytest.mark.parametrize(
    ("output", "zone", "words"),
    [
        (".", "UTC", "is a folder"),
        ("none/r.html", "UTC", "does not exist"),
        ("r.html", "Mars", "not a time zone"),
    ],
)
def test_a_bad_option_is_refused_before_any_work(cli, tmp_path, output, zone, words):
    finished = cli("report", "--output", tmp_path / output, "--timezone", zone)

    assert finished.code == 1 and words in finished.err and "Reading" not in finished.err
    assert not list(tmp_path.iterdir())


def compared(means, twin_wait=50):
    def result(policy, values):
        return PolicyResult(Entrant(policy), [Score(Performance(*[value] * 7), 0.0) for value in values])

    results = {STATIC: result(STATIC, (100, 200, 300)), FABROUTE: result(FABROUTE, means)}
    return Comparison(Design(replications=3), 1.0, Trust(50, twin_wait, 200, 200), results)


@pytest.mark.parametrize(
    ("comparison", "words"),
    [
        (compared((90, 180, 270)), "10% less delivery time"),
        (compared((110, 220, 330)), "10% more delivery time"),
        (compared((60, 230, 280)), "No clear difference"),
        (compared((90, 180, 270), twin_wait=90), "rough guide"),
        (Comparison(Design(), 0.0, None, {}), "No choice of route"),
    ],
)
def test_the_gain_is_claimed_only_as_far_as_the_simulation_shows_it(comparison, words):
    page = Page(render(Evidence(UTC, [], comparison=comparison), "Title"))

    assert words in page.text("top")
    assert comparison.message.split(":")[0] in page.text("routing")
