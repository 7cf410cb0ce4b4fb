"""The plant's figures for a period, on a log that can be worked out by hand."""

from datetime import UTC, date
from zoneinfo import ZoneInfo

import pytest

from fabroute.jobs.moments import to_datetime
from fabroute.jobs.report.evidence import Evidence
from fabroute.jobs.report.page import render
from fabroute.jobs.report.period import TimeSpan
from fabroute.jobs.report.review import review_of
from fabroute.jobs.simulation.engine.plant import Stop
from fabroute.jobs.simulation.made_up.builder import START
from fabroute.server.routing.network.history.reading import read_history
from fabroute.server.routing.network.history.source import source_of
from fabroute.server.routing.records import DAY, HOUR, SECOND, Closure, Device, Traversal
from fabroute.server.routing.settings import MethodSettings
from tests.jobs.evaluation.quick import run_quickly
from tests.jobs.report.pages import Page
from tests.jobs.simulation.toys import fixed, play, toy
from tests.plants import small_run, write_run

SECOND_DAY = TimeSpan(START + DAY, START + 2 * DAY)
NOON = START + DAY + 12 * HOUR


def two_days():
    """A carrier every 10 minutes, by a lift of 60 s and a belt of 40 s. The lift stops at one noon."""
    plant = toy({"AB": ("lift-1", fixed(60)), "BC": ("belt-1", fixed(40))})
    orders = [(at, "ABC") for at in range(0, 2 * 86_400 + 1, 600)]
    return play(plant, *orders, stops=[Stop("lift-1", NOON, NOON + 1500 * SECOND)]).log()


def reviewed(log, span=SECOND_DAY, zone=UTC):
    return review_of(read_history(source_of(log), 0, START + 3 * DAY).history, span, MethodSettings(), zone)


def test_deliveries_stand_beside_the_period_before():
    """Three carriers wait 1,500, 960 and 420 s."""
    review = reviewed(two_days())

    assert (review.totals, review.before) == ((144, 120, 100, 3), (144, 100, 100, 0))
    assert review.days == [(date(2026, 1, 6), review.totals, review.before)]
    assert [(each.seconds, each.usual_seconds, each.held_at) for each in review.latest] == [
        (seconds, 100, "lift-1") for seconds in (1600, 1060, 520)
    ]
    page = Page(render(Evidence(UTC, [], review=review), "Title"))
    assert "20.0% longer than in the period before" in page.text("top")
    assert "lift-1 6 Jan 12:00 25.0 min 3 no" in page.text("stoppages")


def test_days_are_the_zones_own():
    days = reviewed(two_days(), zone=ZoneInfo("Asia/Taipei")).days

    assert [(day.day.day, day.totals.deliveries, day.before.deliveries) for day in days] == [
        (6, 96, 96),
        (7, 48, 48),
    ]


def test_each_device_has_its_load_its_outages_and_its_trend():
    log = two_days()
    log.devices += [Device("belt-1", "CONVEYOR", 2)]
    log.closures += [Closure(NOON, NOON + HOUR, device="lift-1")]

    review = reviewed(log)

    assert review.devices == [
        ("lift-1", "lift", 1, 144, pytest.approx(0.1), 2880, 1, 20, 0, 1, 1500, 20),
        ("belt-1", "CONVEYOR", 2, 144, pytest.approx(1 / 30), 0, 0, 0, 0, 0, 0, 0),
    ]
    assert review.stoppages == [("lift-1", to_datetime(NOON), 1500, 3, True)]


def test_with_no_earlier_log_the_trend_is_between_the_halves():
    review = reviewed(two_days(), TimeSpan(START - 5 * DAY, START + 2 * DAY))

    assert (review.span.start, review.earlier, review.before) == (START, None, None)
    assert review.devices[0].trend_seconds == 20


def test_a_parked_carrier_is_late_but_no_device_is_blamed():
    log = two_days()
    log.traversals.append(
        Traversal(
            "parked",
            1,
            "B",
            "C",
            "belt-1",
            NOON + HOUR,
            NOON + 5 * HOUR + 200 * SECOND,
            NOON + 5 * HOUR + 240 * SECOND,
        )
    )

    review = reviewed(log)

    assert review.latest[0].command_id == "parked"
    assert (review.devices[1].waiting_seconds, review.devices[1].outages) == (0, 0)


@pytest.mark.system
def test_a_report_on_a_period_counts_edges_as_status_does(database_url, engine, tmp_path):
    write_run(engine, small_run().before(START + 2 * HOUR))
    assert run_quickly(database_url, "rebuild").code == 0

    period = "--from", "2026-01-05 01:00", "--until", "01:30"
    result = run_quickly(database_url, "report", *period, "--output", tmp_path / "r.html", "--json").json

    arrivals = [each.completed_at - START for each in small_run().deliveries]
    assert result["plant"]["totals"]["deliveries"] == sum(HOUR <= at < 1.5 * HOUR for at in arrivals)
    assert result["plant"]["before"]["deliveries"] == sum(HOUR / 2 <= at < HOUR for at in arrivals)
    assert result["choice"].items() < run_quickly(database_url, "status", "--json").json["choice"].items()
