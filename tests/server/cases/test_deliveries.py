"""ListDeliveries and CancelCommand, over gRPC."""

import math
from collections import Counter
from functools import cache

import grpc
import pytest

from fabroute.jobs.rebuild.log_loading import load_log
from fabroute.server.routing.deliveries.delivery import MAX_DELIVERIES, Poll
from fabroute.server.routing.records import SECOND, Closure, DeclaredEdge, Event, Log
from fabroute.server.routing.router import Router
from fabroute.server.routing.settings import PolicySettings
from fabroute.server.routing.state.replay import Replay
from fabroute.server.running import local_server
from fabroute.v1 import routing_pb2 as pb
from tests.server.cases.site import NOW, Client, alive, path, serving, write
from tests.server.routing.lift_site import EDGES, ELSEWHERE, build, traffic
from tests.server.routing.scenes import at, command, move
from tests.server.serving import eventually, failure, sql

# From the hall H, the lift's way to B takes 60 s, and each of two ways round 85 s. S leads to H in 60 s.
UP, EAST, WEST = ("H", "T", "B"), ("H", "E", "B"), ("H", "W", "B")
PLANT = {
    ELSEWHERE: EDGES[ELSEWHERE],
    ("S", "H"): ("FEED", 60),
    ("H", "T"): ("LIFT", 50),
    ("T", "B"): ("DRAIN", 10),
    ("H", "E"): ("EAST-1", 70),
    ("E", "B"): ("EAST-2", 15),
    ("H", "W"): ("WEST-1", 70),
    ("W", "B"): ("WEST-2", 15),
}


@cache
def model():
    return build(traffic(routes=(UP, ("S", *UP), EAST, UP, WEST), edges=PLANT))


def under_way(count, route=UP, since=NOW - 10, **about):
    log = alive()
    log.commands += [command(f"c{place}", since + place / 10, route, **about) for place in range(count)]
    return log


def lift_closed(log, since=NOW - 60, until=None):
    log.closures.append(Closure(at(since), until and at(until), device="LIFT", reason="service"))
    return log


def listed(client, seconds=NOW, **fields):
    request = pb.ListDeliveriesRequest(**fields)
    request.decision_time.FromMicroseconds(at(seconds))
    found = client.server.stub.ListDeliveries(request, timeout=60).deliveries
    return [each for each in found if tuple(each.route.nodes) != ELSEWHERE]


def cancel(client, command_id, seconds=NOW):
    request = pb.CancelCommandRequest(command_id=command_id)
    request.decision_time.FromMicroseconds(at(seconds))
    client.server.stub.CancelCommand(request, timeout=60)


def take(client, delivery, seconds=NOW, **fields):
    nodes = delivery.route.nodes
    return client.way(seconds, nodes[0], "B", delivery.command_id, {"current_route": path(nodes)}, **fields)


def arrives_in(delivery, seconds=NOW):
    return (delivery.expected_arrival.ToMicroseconds() - at(seconds)) / SECOND


def test_each_carrier_has_its_place_and_its_time_and_a_calm_plant_has_no_reroute(engine):
    log = under_way(1, ("S", *UP), NOW - 90, carrier_id="LOT")
    log.traversals.append(move("c0", 0, ("S", "H"), NOW - 90, NOW - 90, NOW - 30, "FEED"))
    log.commands += [command("behind", NOW - 5, UP), command("later", NOW + 5, UP)]
    with serving(engine, model(), log) as client:
        behind, first = listed(client)
        assert listed(client, reroutes_only=True) == []
        assert listed(client, command_ids=["c0", "unknown"]) == [first]
        assert [tuple(each.route.nodes) for each in listed(client, NOW - 40)] == [("S", *UP)]
    assert (first.command_id, first.carrier_id, tuple(first.route.nodes)) == ("c0", "LOT", UP)
    # The first has 20 s left in the lift, and the second then needs it for 50 s.
    assert (arrives_in(first), arrives_in(behind)) == pytest.approx((31, 82), abs=6)
    assert first.p90_arrival.ToMicroseconds() > first.expected_arrival.ToMicroseconds()
    assert not (first.late or behind.late)
    assert sql(engine, "SELECT count(*) FROM fabroute.decision") == [(0,)]


def test_carriers_behind_a_closed_lift_spread_and_are_named_once(engine):
    with serving(engine, model(), lift_closed(under_way(8))) as client:
        named = listed(client)
        taken = [take(client, each) for each in named]
        assert [listed(client, NOW + seconds, reroutes_only=True) for seconds in (0, 5, 30)] == [[]] * 3
    assert taken == [tuple(each.reroute.route.nodes) for each in named]
    assert Counter(taken) == {EAST: 4, WEST: 4}
    assert [each.command_id for each in named] == [f"c{place}" for place in range(8)]
    for each in named:
        assert math.isinf(each.reroute.saving_seconds) and "LIFT is closed" in each.reroute.reason
        assert not (each.HasField("expected_arrival") or each.HasField("p90_arrival"))


def test_a_closure_that_ends_gives_times_and_savings_in_order(engine):
    with serving(engine, model(), lift_closed(under_way(3), until=NOW + 3000)) as client:
        named = listed(client)
    savings = [each.reroute.saving_seconds for each in named]
    assert savings == sorted(savings, reverse=True) and 2800 < savings[-1] < savings[0] < 3200
    assert sorted(map(arrives_in, named)) == pytest.approx([3060, 3110, 3160], abs=15)


@pytest.mark.parametrize("sign", ["closure", "alarm"])
def test_a_carrier_that_is_in_the_lift_is_not_turned(engine, sign):
    log = under_way(3, since=NOW - (30 if sign == "closure" else 150))
    if sign == "closure":
        lift_closed(log, NOW - 10)
    else:
        log.readings.append(Event(at(NOW - 130), "H", "T", "crane_down", 1))
    with serving(engine, model(), log) as client:
        deliveries = {each.command_id: each for each in listed(client)}
    assert {name for name, each in deliveries.items() if each.HasField("reroute")} == {"c1", "c2"}
    assert deliveries["c0"].HasField("expected_arrival")
    assert "LIFT" in deliveries["c1"].reroute.reason


def test_a_carrier_on_its_way_to_a_closed_lift_finishes_its_move_and_turns_after_it(engine):
    with serving(engine, model(), alive()) as client:
        client.ask(NOW - 20, "S", command_id="c")
        assert not listed(client)[0].late
        write(engine, lift_closed(Log(), NOW - 5))
        (delivery,) = listed(client)
    assert delivery.late
    assert tuple(delivery.reroute.route.nodes) in (("S", *EAST), ("S", *WEST))
    assert "leaves it at H" in delivery.reroute.reason


def test_a_reroute_keeps_to_the_edges_that_take_the_carrier(engine):
    log = alive()
    log.edges = [DeclaredEdge("H", "E", "EAST-1", carrier_types=["PLAIN"])]
    with serving(engine, model(), log) as client:
        for number in range(2):
            client.ask(
                NOW - 20,
                "S",
                command_id=f"c{number}",
                about={"carrier_type": "COPPER"},
                candidates=[path(("S", *UP))],
            )
        write(engine, lift_closed(Log(), NOW - 5))
        assert [tuple(each.reroute.route.nodes) for each in listed(client)] == [("S", *WEST)] * 2


def test_an_answer_to_asking_again_stands_until_its_route_fails(engine):
    with serving(engine, model(), under_way(5)) as client:
        last = listed(client)[0]
        # The MCS knows of a reason to stay that the tables do not show.
        assert take(client, last, closed=pb.Closures(nodes=["E", "W"])) == UP
        assert last.command_id not in [
            each.command_id for each in listed(client, NOW + 1, reroutes_only=True)
        ]
        write(engine, lift_closed(Log(), NOW + 1))
        assert last.command_id in [each.command_id for each in listed(client, NOW + 2, reroutes_only=True)]


def test_a_missed_deadline_makes_a_carrier_late(engine):
    with serving(engine, model(), alive()) as client:
        for name, route, seconds in (("tight", UP, 30), ("loose", EAST, 300)):
            deadline = {"seconds": at(NOW + seconds) // SECOND}
            client.ask(command_id=name, origin="H", about={"deadline": deadline}, candidates=[path(route)])
        assert {each.command_id: each.late for each in listed(client)} == {"tight": True, "loose": False}


def test_a_command_of_a_trials_control_arm_is_not_named(engine):
    # The guard's hold is the control arm too. It was lifted after the first carrier set out.
    log = lift_closed(under_way(1, since=NOW - 20))
    log.commands.append(command("after", NOW - 5, UP))
    statement = """
        INSERT INTO fabroute.trial (starts_at, ends_at, seed, block_seconds, washout_seconds, design)
        VALUES (fabroute.moment(:start), fabroute.moment(:end), 1, 3600, 0,
            jsonb_build_object('guarded', true, 'control', 'mcs', 'resumed_at', CAST(:resumed AS bigint)))"""
    sql(engine, statement, start=at(NOW - 9000), end=at(NOW - 600), resumed=at(NOW - 10))
    with serving(engine, model(), log) as client:
        assert listed(client, NOW - 15, reroutes_only=True) == []
        assert [each.command_id for each in listed(client, reroutes_only=True)] == ["after"]


def test_what_cannot_be_listed_is_refused_with_its_cause(engine):
    with local_server(engine) as server:
        assert failure(lambda: listed(Client(server)))[0] == grpc.StatusCode.FAILED_PRECONDITION
        assert failure(lambda: cancel(Client(server), "")) == (
            grpc.StatusCode.INVALID_ARGUMENT,
            "command_id is empty",
        )
    with serving(engine, model(), under_way(MAX_DELIVERIES + 1, since=NOW - 600)) as client:
        code, detail = failure(lambda: listed(client))
        assert code == grpc.StatusCode.RESOURCE_EXHAUSTED and "command_ids" in detail
        assert len(listed(client, command_ids=["c7"])) == 1
        code, detail = failure(lambda: listed(client, NOW + 30_000))
        assert code == grpc.StatusCode.FAILED_PRECONDITION and "stale data" in detail


def test_a_cancelled_command_stops_counting_here_on_a_replica_and_in_a_replay(engine):
    def quote(client, seconds):
        return client.ask(seconds, "H", candidates=[path(UP)]).selected.total_seconds

    with serving(engine, model(), alive()) as client, local_server(engine) as other:
        replica, calm = Client(other), quote(client, NOW)
        for number in range(4):
            client.ask(NOW, "H", command_id=f"advised{number}", candidates=[path(UP)])
        write(engine, Log(commands=[command("logged", NOW, UP)]))
        for name in ("advised0", "advised1", "advised2", "advised3", "logged", "unknown", "logged"):
            cancel(client, name, NOW + 10)
        assert quote(client, NOW + 9) > calm + 150
        assert quote(client, NOW + 10) == pytest.approx(calm, abs=3)
        assert client.server.flush()
        eventually(lambda: listed(replica, NOW + 10) == [])

        client.ask(NOW + 20, "H", command_id="logged", candidates=[path(EAST)])
        assert client.server.flush()
        for each in (client, replica):
            (reopened,) = eventually(lambda each=each: listed(each, NOW + 20))
            assert tuple(reopened.route.nodes) == EAST and not reopened.late
    replay = Replay(load_log(engine, at(NOW - 3600), at(NOW + 60)), model().reference)
    router = Router(model(), PolicySettings())
    found = [router.deliveries(Poll(at(NOW + s)), replay.at(at(NOW + s))) for s in (9, 10, 20)]
    assert [sum(each.command.route != ELSEWHERE for each in then) for then in found] == [5, 0, 1]
