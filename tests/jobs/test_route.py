"""What `fabroute route` makes of typed names, and shows of an answer."""

import io

import pytest
from rich.console import Console

from fabroute.jobs.cli.answers import show_answer
from fabroute.jobs.moments import to_datetime
from fabroute.v1 import routing_pb2 as pb
from tests.server.cases.site import NOW, alive, plain_model, store, write
from tests.server.routing.lift_site import BY_LIFT, waiting
from tests.server.routing.scenes import at
from tests.sites import sql


def test_a_padded_id_is_trimmed_and_an_unknown_one_gets_the_nearest(site, site_cli):
    ((origin, end),) = sql(site, "SELECT origin, destination FROM fabroute.transport_command LIMIT 1")
    finished = site_cli("route", f" {origin}  ", end.swapcase(), "--alternative", f"{end} =30", "--json")
    nodes = finished.json["selected"]["path"]["nodes"]
    assert (nodes[0], nodes[-1]) == (origin, end)
    assert (
        f"{end.swapcase()!r} is not in the layout or the recent logs. Did you mean {end!r}?" in finished.err
    )


@pytest.mark.parametrize("typed", ["B=soon", "B=-1", "=5", "B=nan"])
def test_a_bad_alternative(cli, typed):
    assert f"--alternative {typed!r}" in cli("route", "A", "C", "--alternative", typed).err


def test_an_answer_names_devices_and_edges_that_were_never_driven():
    edges = [
        pb.EdgeScore(edge=pb.Edge(from_node="A", to_node="B"), device="CAR1", times_seen=1200),
        pb.EdgeScore(edge=pb.Edge(from_node="B", to_node="C"), device="LIFT2"),
    ]
    route = pb.CandidateScore(
        path=pb.Path(nodes="ABC"), status=pb.CANDIDATE_STATUS_SCORED, risks=[0], edges=edges
    )
    show_answer(
        pb.SelectRouteResponse(selected=route, candidates=[route]),
        Console(file=(shown := io.StringIO()), width=120),
    )
    text = " ".join(shown.getvalue().split())
    assert "B, by CAR1, LIFT2 (1 edge never driven)" in text
    assert "1,200 CAR1 A > B" in text and "never LIFT2 B > C" in text


def test_an_explanation_shows_the_delay_to_others_and_marks_the_usual_route(cli, engine):
    store(engine, plain_model())
    write(engine, waiting(alive(), NOW - 20, count=4))
    asked = "route", "A", "B", "--explain", "--at", to_datetime(at(NOW)).isoformat()

    candidates = cli(*asked, "--json").json["candidates"]

    marked = [tuple(each["path"]["nodes"]) for each in candidates if each["explanation"]["usual_route"]]
    assert marked == [BY_LIFT] and len(candidates) == 2
    text = " ".join(cli(*asked).out.split())
    assert "others" in text and "usual route)" in text
    assert all(f"{each['delay_to_others_seconds']:,.0f} s" in text for each in candidates)
