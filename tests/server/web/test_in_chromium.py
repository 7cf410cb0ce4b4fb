"""The page as an operator uses it."""

import os
import signal
from contextlib import closing, contextmanager
from pathlib import Path

import pytest

from fabroute.server.routing.records import MINUTE, Command, Event
from tests.jobs.trial.test_control import REPLAY
from tests.server.processes import ServeProcess
from tests.server.serving import (
    BY_LIFT_A,
    DESTINATION,
    MOMENT,
    ORIGIN,
    eventually,
    insert,
    peek,
    select_request,
    sql,
)
from tests.server.web.conftest import CARRIER, COMMAND, REASON
from tests.server.web.visiting import TOKEN, fetch
from tests.tools import missing, need

pytestmark = pytest.mark.system

_SIGNS_LOST = """() => {
    const map = document.getElementById("map"), isSign = (text) => /^[0-9!?×AB]+$/.test(text);
    const drawn = [...map.querySelectorAll("g.textpoint text")].map((each) => each.textContent);
    const marks = map.data.find(({name}) => name === "marks");
    return marks.text.filter(isSign).length - drawn.filter(isSign).length;
}"""
_WHERE_IS = """(name) => {
    const map = document.getElementById("map"), box = map.getBoundingClientRect();
    const marks = map.data.find((trace) => trace.name === "marks");
    const mark = marks.text.findIndex((text, at) => text === name || marks.customdata[at].device === name);
    const share = (axis) => {
        const [low, high] = map.layout[`${axis}axis`].range;
        return (marks[axis][mark] - low) / (high - low);
    };
    return [box.left + box.width * share("x"), box.bottom - box.height * share("y")];
}"""


@pytest.fixture(scope="module")
def browser():
    try:
        from playwright.sync_api import sync_playwright
    except ImportError:
        missing("the Python package playwright")
    flags = ["--disable-gpu", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=need("chromium", "chromium-browser"), args=flags)


@contextmanager
def opened(browser, url):
    """A script's error, a breach of the page's policy or a request to elsewhere fails the test."""
    faults = []
    with closing(
        browser.new_context(viewport={"width": 1440, "height": 900}, timezone_id="America/Lima")
    ) as tab:
        page = tab.new_page()
        page.set_default_timeout(120_000)
        page.on("pageerror", faults.append)
        page.on("console", lambda said: "Content Security Policy" in said.text and faults.append(said.text))
        page.on("request", lambda request: request.url.startswith(url) or faults.append(request.url))
        page.goto(url)
        yield page
    assert faults == []


def shows(page, where, words):
    page.locator(where).filter(has_text=words).first.wait_for()


def routes_drawn(page):
    return page.evaluate("document.getElementById('map').data.filter(({name}) => name === 'route').length")


def test_an_operator_finds_a_carrier_and_tries_a_route(browser, watched):
    with opened(browser, watched.url) as page:
        shows(page, "#map text", "SHUTTLE-2 closed")
        shows(page, "#troubles", REASON)
        assert page.inner_text("#time") == "17:00:00"
        assert "50.0%" in page.inner_text("#tiles")

        page.fill("#search", CARRIER)
        page.locator("#calls tr", has_text="lost").wait_for(state="detached")
        page.click("#calls button")
        shows(page, "#answer", watched.answer.detail)
        assert COMMAND in page.inner_text("#answer") and "late" in page.inner_text("#answer .facts")
        assert routes_drawn(page) > 1
        assert page.locator("main img, #calls b").count() == 0

        page.fill("#origin", "etch1")
        page.fill("#destination", DESTINATION)
        page.click("#try button")
        shows(page, "#answer", "The nearest is “ETCH-1”")
        page.fill("#origin", ORIGIN)
        page.press("#origin", "Enter")
        shows(page, "#answer", "Dry run")
        page.click("text=Clear")
        shows(page, "#answer", "Pick a decision")
        assert routes_drawn(page) == 0


def click_on_map(page, name):
    page.mouse.click(*page.evaluate(_WHERE_IS, name))


def rings(page):
    marks = "document.getElementById('map').data.find(({name}) => name === 'marks').marker.symbol"
    return page.evaluate(marks).count("circle-open")


def test_names_are_found_loosely_and_what_is_found_can_be_clicked(browser, watched):
    with opened(browser, watched.url) as page:
        shows(page, "#map text", "LIFT-A")
        for typed, found in (("LIFT", 3), ("lift b", 1)):
            page.fill("#find", typed)
            page.press("#find", "Enter")
            eventually(lambda found=found: rings(page) == found)
        click_on_map(page, "LIFT-B")
        shows(page, "#answer h3", "LIFT-B")

        page.fill("#origin", "LIFT-A")
        page.fill("#destination", DESTINATION)
        page.click("#try button")
        shows(page, "#answer", "“LIFT-A” is a device")
        page.fill("#origin", ORIGIN)
        page.dblclick("#try button")
        shows(page, "#answer", "Dry run")
        page.wait_for_timeout(1000)
        assert "Dry run" in page.inner_text("#answer")
        click_on_map(page, "B")
        eventually(lambda: page.input_value("#destination") == "")


def test_a_small_screen_and_a_keyboard_reach_everything(browser, watched):
    span = "document.getElementById('map').layout.xaxis.range"
    with opened(browser, watched.url) as page:
        page.set_viewport_size({"width": 1024, "height": 768})
        shows(page, "#calls", "late")
        shows(page, "#map text", "LIFT-A")
        assert page.evaluate(
            "(list => list.scrollWidth <= list.clientWidth)(document.getElementById('list'))"
        )

        page.focus("#map")
        before = page.evaluate(span)
        page.keyboard.press("ArrowRight")
        eventually(lambda: page.evaluate(span)[0] > before[0])
        for _ in range(8):
            page.keyboard.press("Tab")
            if page.evaluate("document.activeElement.id") == "origin":
                break
        assert page.evaluate("document.activeElement.id") == "origin"

        page.click("#calls tr:last-child button")
        shows(page, "#paused", "Paused")
        page.click("text=Where did its time go?")
        shows(page, "#answer .verdict", "It took")
        page.evaluate("document.getElementById('answer').scrollTop = 60")
        assert page.evaluate("document.getElementById('answer').scrollTop") > 0
        page.check("#fallbacks")
        page.locator("#calls tr", has_text="late").wait_for(state="detached")
        page.click("#calls button")
        shows(page, "#answer", "No advice")
        assert page.evaluate("document.getElementById('answer').scrollTop") == 0


def test_one_viewer_steps_and_plays_through_the_past_while_another_stays(browser, watched):
    with opened(browser, watched.url) as page, opened(browser, watched.url) as other:
        shows(page, "#time", "17:00:00")
        page.fill("#when", "2026-01-05T16:53")
        page.click("#travel >> text=Go")
        shows(page, "#freshness", "Past")
        page.click("#later")
        shows(page, "#time", "16:54:00")
        page.click("#show-late")
        shows(page, "#late", CARRIER)
        page.click("#late button >> text=007")
        shows(page, "#answer", "under way")
        page.click("#play")
        shows(page, "#time", "16:55")
        assert other.inner_text("#time") == "17:00:00"
        page.click("#present")
        shows(page, "#time", "17:00:00")


def test_an_imported_log_opens_at_its_end_ready_for_a_route(browser, plant_url):
    with closing(ServeProcess(plant_url, "--no-jobs", web_listen="127.0.0.1:0")) as served:
        url = served.logged("listening")[0]["web_url"]
        with opened(browser, url) as page:
            shows(page, "#warnings", "at the end of its log")
            shows(page, "#freshness", "Past")
            page.fill("#origin", ORIGIN)
            page.fill("#destination", DESTINATION)
            page.click("#try button")
            shows(page, "#answer", "chosen")

            served.stub.SelectRoute(select_request(), timeout=120)
            shows(page, "#freshness", "Replay")


def test_the_map_keeps_its_view_while_a_stoppage_appears_on_it(browser, watched):
    span = "document.getElementById('map').layout.xaxis.range"
    with opened(browser, watched.url) as page:
        shows(page, "#map text", "LIFT-A")
        whole = page.evaluate(span)
        page.mouse.move(500, 200)
        page.mouse.down()
        page.mouse.move(560, 200, steps=4)
        page.mouse.up()
        page.wait_for_timeout(500)
        dragged = page.evaluate(span)

        # The log's own lift stops: it finishes nothing more, with carriers at it and an alarm.
        since = MOMENT - 15 * MINUTE
        stopped = "device = 'LIFT-A' AND completed_at > fabroute.moment(:since)"
        sql(watched.engine, f"DELETE FROM fabroute.edge_traversal WHERE {stopped}", since=since)
        sql(watched.engine, "DELETE FROM fabroute.edge_traversal WHERE command_id = :id", id=COMMAND)
        ride = BY_LIFT_A[1:3]
        insert(watched.engine, "transport_command", [Command(name, since, *ride, ride) for name in "abc"])
        insert(watched.engine, "telemetry_event", [Event(MOMENT - 3 * MINUTE, *ride, "crane_down", 1)])

        shows(page, "#troubles li:first-child", "LIFT-A is believed stopped since 16:45")
        assert "items" in page.inner_text("#trouble-count")
        shows(page, "#map text", "LIFT-A stopped")
        assert page.evaluate(span) == dragged != whole
        assert page.evaluate(_SIGNS_LOST) == 0


def test_a_token_a_trial_and_a_server_that_goes_away(browser, plant_url, cli, monkeypatch):
    monkeypatch.setenv("FABROUTE_DATABASE_URL", plant_url)
    assert cli(*REPLAY).code == 0
    options = "--no-jobs", "--web-listen", "127.0.0.1:0"
    with closing(ServeProcess(plant_url, *options, web_token=TOKEN, log_level="debug")) as served:
        url = served.logged("listening")[0]["web_url"]
        assert fetch(url, "/api/map").status == 401
        with opened(browser, url) as page:
            for token, where, words in (
                ("a-wrong-guess", "#wrong-token", "not the token"),
                (TOKEN, "#map", "LIFT-B"),
            ):
                page.fill("#token", token)
                page.press("#token", "Enter")
                shows(page, where, words)
            page.click("#tiles button")
            shows(page, "#trial", "Trial 1")

            served.process.kill()
            shows(page, "#warnings", "this page was last brought up to date")
            assert page.inner_text("#freshness") == "Stale"
        assert TOKEN not in str(served.logged())


def test_the_pages_process_is_started_again_and_ends_with_the_server(plant_url):
    def children():
        tasks = Path(f"/proc/{served.process.pid}/task").glob("*/children")
        return [int(child) for task in tasks for child in task.read_text().split()]

    with closing(ServeProcess(plant_url, "--no-jobs", web_listen="127.0.0.1:0")) as served:
        url = served.logged("listening")[0]["web_url"]
        (first,) = eventually(children)
        os.kill(first, signal.SIGKILL)

        assert peek(served.stub).selected.path.nodes
        assert fetch(url, "/").status == 200
        (second,) = children()
        assert served.stop() == 0
        assert not Path(f"/proc/{second}").exists()
