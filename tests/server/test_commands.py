"""`fabroute serve` as a real process, and `fabroute route`."""

from contextlib import closing

import pytest
from sqlalchemy import text

from fabroute.jobs.moments import show_time
from tests.server.processes import ServeProcess
from tests.server.serving import DESTINATION, MOMENT, ORIGIN, eventually, peek, select_request, sql


@pytest.fixture
def database_url(plant_url):
    return plant_url


def test_sigterm_finishes_calls_under_way_and_flushes_the_log(plant_url, plant):
    with closing(ServeProcess(f"{plant_url}&password=hunter2", "--no-jobs")) as served:
        assert served.stub.SelectRoute(select_request("first")).HasField("selected")
        with plant.begin() as blocker:
            blocker.execute(text("LOCK fabroute.transport_command"))
            under_way = served.stub.SelectRoute.future(select_request("last"), timeout=30)
            # Calls on one channel arrive in order, so once this is answered the server has the other.
            served.stub.SelectRoute(select_request(dry_run=True))
            served.process.terminate()
            eventually(lambda: served.logged("stopping"))
        assert under_way.result().basis.HasField("decision_time")
        assert served.process.wait(30) == 0
        assert served.logged("selected a route")[0]["command_id"] == "first"
        assert "hunter2" not in str(served.logged())
    assert sql(plant, "SELECT command_id FROM fabroute.decision ORDER BY 1") == [("first",), ("last",)]


def test_route_gives_the_servers_answer_and_logs_nothing(plant, server, cli):
    expected = peek(server.stub).selected
    route = "route", ORIGIN, DESTINATION, "--at", show_time(MOMENT)
    answer = cli(*route, "--json").json
    assert answer["selected"]["path"]["nodes"] == expected.path.nodes
    assert answer["selected"]["total_seconds"] == expected.total_seconds
    assert cli(*route, "--json", "--server", server.address).json == answer
    assert cli(*route).out.startswith(f"Route: {' > '.join(expected.path.nodes)}")
    shown = cli(*route, "--explain", "--deadline", show_time(MOMENT + 1)).out
    assert "Longest wait" in shown
    assert "Late" in shown
    assert sql(plant, "SELECT count(*) FROM fabroute.decision") == [(0,)]


def test_route_on_an_old_export_answers_as_of_its_end(cli):
    finished = cli("route", ORIGIN, DESTINATION)
    assert finished.out.startswith(f"Route: {ORIGIN} > ")
    assert "as of the log's end" in finished.err


def test_route_shows_an_unknown_name_as_plain_text(cli):
    finished = cli("route", "[bold]搬\x1b[2J", DESTINATION, "--at", show_time(MOMENT))
    assert finished.code == 0
    assert "NO_USABLE_CANDIDATE" in finished.out
    assert "[bold]搬?[2J" in finished.out


def test_route_refuses_a_bad_time(cli):
    finished = cli("route", ORIGIN, DESTINATION, "--at", "noon")
    assert (finished.code, finished.out) == (1, "")
    assert "--at 'noon' is not a time" in finished.err
