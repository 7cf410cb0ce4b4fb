"""The page in headless Chromium, with no network."""

import subprocess

import pytest

from tests.jobs.report.conftest import COMMAND_NAME, DEVICE_NAMES
from tests.jobs.report.pages import Page
from tests.tools import need

pytestmark = pytest.mark.system


def opened(path, folder):
    """The page once its scripts have run, and what it wrote to the console."""
    chromium = need("chromium", "chromium-browser")
    flags = ["--headless", "--no-sandbox", "--disable-gpu", "--enable-logging=stderr", "--dump-dom"]
    offline = ["--disable-background-networking", "--host-resolver-rules=MAP * ~NOTFOUND"]
    command = [chromium, *flags, *offline, f"--user-data-dir={folder}", path.as_uri()]
    finished = subprocess.run(command, capture_output=True, encoding="utf-8", timeout=300, check=True)
    return Page(finished.stdout), [line for line in finished.stderr.splitlines() if ":CONSOLE" in line]


def test_every_chart_is_drawn_with_its_names_as_typed(awkward_report, tmp_path):
    page, console = opened(awkward_report[0], tmp_path)
    classes = [given.get("class", "").split() for _, given in page.tags]

    assert console == []
    charts, maps, drawn = (
        sum(name in each for each in classes) for name in ("chart", "map", "cartesianlayer")
    )
    assert (charts, maps, drawn) == (6, 2, 8)
    assert [given for tag, given in page.tags if tag == "image"], "The heat map has no picture."
    worst = [bottleneck["device"] for bottleneck in awkward_report[1]["bottlenecks"][:5]]
    for name in DEVICE_NAMES.values():
        # Once on the heat map's axis, and once more in the table of the worst.
        assert page.text("queues").count(name) == 1 + (name in worst)
        assert name in page.text("map")
    assert COMMAND_NAME in page.text("riskiest")


def test_the_pages_own_policy_stops_a_fetch(awkward_report, tmp_path):
    """It also shows that a fetch or a script's error would fail the test above."""
    tampered = tmp_path / "tampered.html"
    tampered.write_bytes(awkward_report[0].read_bytes().replace(b"<main>", b'<main><img src="logo.png">', 1))

    _, console = opened(tampered, tmp_path / "profile")

    assert "Content Security Policy" in "".join(console)
