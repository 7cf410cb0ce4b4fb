"""A carrier that asks again keeps its place, and its new plan counts. Over gRPC."""

from functools import cache

import pytest

from fabroute.server.routing.records import SECOND, Closure, Log, Node
from fabroute.server.routing.state.in_flight.rows import CommandEvidence
from fabroute.server.running import local_server
from fabroute.v1 import routing_pb2 as pb
from tests.server.cases.site import EDGES, NOW, Client, alive, path, plain_model, serving, write
from tests.server.routing.lift_site import BY_LIFT, LIFT, ROUND, build, reading, traffic
from tests.server.routing.scenes import at, command, move

# Each of these starts a server, and several build a model.
pytestmark = pytest.mark.system

UP = ("A", "T", "B")
AT_THE_DOOR = EDGES | {("A", "T"): ("LIFT", 50), ("T", "B"): ("DRAIN", 10)}


@cache
def lift_at_the_origin():
    return build(traffic(routes=(UP, UP, UP, ROUND), edges=AT_THE_DOOR))


def queue(count):
    log = alive()
    log.commands += [command(f"q{place}", NOW - 9 + place, UP) for place in range(count)]
    return log


@pytest.mark.parametrize("behind", [2, 6])
def test_the_first_in_the_queue_stays_first_however_often_it_asks(engine, behind):
    again = {"command_id": "q0", "about": {"current_route": path(UP)}}
    with serving(engine, lift_at_the_origin(), queue(1 + behind)) as client:
        answers = [client.ask(NOW + seconds, **again) for seconds in (0, 2, 4)]
        assert client.server.flush()
    with local_server(engine) as restarted:
        answers.append(Client(restarted).ask(NOW + 6, **again))
        assert Client(restarted).way(NOW + 6) == ROUND
    for answer in answers:
        assert tuple(answer.selected.path.nodes) == UP
        assert answer.selected.total_seconds == pytest.approx(62, abs=5)


def test_the_second_waits_for_the_first_alone_and_the_last_is_sent_round(engine):
    with serving(engine, lift_at_the_origin(), queue(4)) as client:
        second = client.ask(command_id="q1", about={"current_route": path(UP)}, candidates=[path(UP)])
        assert second.selected.queue_seconds == pytest.approx(42, abs=10)
        assert client.way(command_id="q3", about={"current_route": path(UP)}) == ROUND


@cache
def stockers():
    edges = EDGES | {("A", name): (f"CRANE-{name}", 60) for name in ("S0", "S1", "S2")}
    return build(traffic(routes=[("A", "S0"), ("A", "S1"), ("A", "S2")], edges=edges))


def test_a_later_decision_from_the_origin_replaces_the_logged_plan(engine):
    log = reading(alive(), NOW - 300, "S1", "stored", 18)
    log.nodes, log.closures = [Node("S1", capacity=20)], [Closure(at(NOW - 20), node_id="S0")]
    log.commands += [command(f"c{number}", NOW - 10, ("A", "S0")) for number in range(5)]
    others = [pb.Alternative(node="S1"), pb.Alternative(node="S2", extra_seconds=1000)]
    about = {"current_route": path(("A", "S0")), "alternatives": others}
    with serving(engine, stockers(), log) as client:
        ends = [client.way(NOW + number, "A", "S0", f"c{number}", about)[-1] for number in range(5)]
    assert ends == ["S1", "S1", "S2", "S2", "S2"]


def open_commands(client, seconds):
    client.ask(seconds)
    listed = client.picture(lambda picture: picture.open_commands())
    return {each.command_id: each for each in listed}


def test_the_logged_plan_returns_when_a_move_shows_that_the_advice_was_not_followed(engine):
    log = alive()
    log.commands.append(command("c", NOW - 5, BY_LIFT, carrier_id="LOT"))
    with serving(engine, plain_model(), log) as client:
        first = client.ask(NOW - 5, command_id="c").selected
        client.ask(
            command_id="c", about={"current_route": path(BY_LIFT)}, closed=pb.Closures(devices=["LIFT"])
        )
        advised = open_commands(client, NOW + 1)["c"]
        write(engine, Log(traversals=[move("c", 0, ("A", "IN"), NOW, NOW, NOW + 10, "FEED")]))
        ignored = open_commands(client, NOW + 11)["c"]
        overdue = open_commands(client, NOW + 590)["c"]
    assert (advised.route, advised.since, advised.carrier_id) == (ROUND, at(NOW), "LOT")
    assert (ignored.route, ignored.since, ignored.evidence) == (
        BY_LIFT[1:],
        at(NOW + 10),
        CommandEvidence.PLAN,
    )
    assert ignored.chance > 0.99 > overdue.chance and overdue.evidence == CommandEvidence.OVERDUE
    assert ignored.promise.p90_at == pytest.approx(at(NOW - 5) + first.total_p90_seconds * SECOND, abs=1)


@pytest.mark.parametrize("search", ["diverse", "shortest"])
def test_the_way_that_a_carrier_came_decides_its_first_turn(engine, search):
    edges = EDGES | {("W", "IN"): ("WEST", 10), ("IN", "N"): ("NORTH", 5), ("N", "B"): ("ON", 5)}
    model = build(traffic(routes=[BY_LIFT, ("W", "IN", "N", "B")], edges=edges))
    with serving(engine, model, alive(), seen_turns_only=True, candidate_search=search) as client:
        ways = [
            client.way(NOW, "IN", about={"visited": visited}) for visited in (["A"], ["A", "IN"], ["W"], [])
        ]
        nowhere = client.ask(NOW, "IN", "N", about={"visited": ["A"]})
    assert ways == [(*LIFT, "B")] * 2 + [("IN", "N", "B")] * 2
    assert "the turn A>IN>N is not in the log" in nowhere.detail
