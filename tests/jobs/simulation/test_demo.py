import re
import tempfile

import pytest

from fabroute.jobs.cli.evidence.demo_pictures import floor_plan, in_ascii
from fabroute.jobs.simulation.study.outcomes import Design

BY_LIFT_C = ("ETCH-1", "STK-1A", "STK-1C", "STK-2C", "STK-2A", "LITHO-1")


@pytest.mark.system
def test_the_demo_avoids_the_jam_and_leaves_only_its_report(cli, monkeypatch, tmp_path_factory):
    here, scratch = tmp_path_factory.mktemp("here"), tmp_path_factory.mktemp("scratch")
    monkeypatch.chdir(here)
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    monkeypatch.setattr("fabroute.jobs.demo._DESIGN", Design(replications=2, hours=2, policies=["fabroute"]))
    monkeypatch.setattr("fabroute.jobs.simulation.study.trust._RUNS", 1)
    # A real site's settings must not reach it.
    monkeypatch.setenv("FABROUTE_DATABASE_URL", "not a URL")
    monkeypatch.setenv("FABROUTE_CANDIDATE_COUNT", "1")

    finished = cli("demo")

    assert finished.code == 0, finished.err
    calm, congested = re.findall(r"Route: (.*)", finished.out)
    assert "STK-1A > STK-2A" in calm
    assert "STK-1A > STK-2A" not in congested
    advised, usual = re.findall(r"(\d+) s by", finished.out)
    assert int(advised) < int(usual)
    assert re.search(r"fabroute +█+ \d+ s +\d+ s +-\d+%", finished.out)
    assert re.search(
        r"What if LIFT-A has 3 parallel.*Mean delivery +\d+ s +\d+ s +-\d", finished.out, re.DOTALL
    )
    assert "fabroute import" in finished.out
    assert "Static shortest path" in (here / "fabroute-demo-report.html").read_text()
    assert len(list(here.iterdir())) == 1
    assert not list(scratch.iterdir())


def test_a_report_that_cannot_be_written_is_refused_at_once(cli, tmp_path):
    finished = cli("demo", "--output", tmp_path / "missing" / "report.html")
    assert (finished.code, finished.out) == (1, "")
    assert "--output" in finished.err


def test_the_floor_plan_shows_the_route_and_the_queues_without_colour():
    assert in_ascii(floor_plan(BY_LIFT_C, [4, 0, 1])).plain.splitlines() == [
        "Floor 2  LITHO-1 === STK-2A =========== STK-2C ----------- STK-2B",
        "                       | LIFT-A           # LIFT-C           | LIFT-B",
        "                       | oooo 4           # free             | o 1",
        "Floor 1   ETCH-1 === STK-1A =========== STK-1C ----------- STK-1B",
    ]
