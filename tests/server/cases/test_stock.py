"""Counts, and equipment that stands for its ports. Over gRPC."""

from dataclasses import replace
from functools import cache

import pytest

from fabroute.server.routing.records import Closure, Node
from fabroute.v1 import routing_pb2 as pb
from tests.server.cases.site import EDGES, NOW, alive, serving
from tests.server.routing.lift_site import HOUR, build, drive, reading, traffic
from tests.server.routing.scenes import at

NEAR, FAR, SPARE, INSIDE, OUT = ("A", "P1"), ("A", "F", "P2"), ("A", "SPARE"), ("P1", "P2"), ("P2", "B")
STORES = EDGES | {
    NEAR: ("CRANE", 30),
    ("A", "F"): ("LONG", 200),
    ("F", "P2"): ("FAR", 30),
    SPARE: ("OTHER-CRANE", 30),
    INSIDE: ("OWN", 10),
    OUT: ("AWAY", 10),
}
NODES = [Node("P1", "STK", capacity=20), Node("P2", "STK", capacity=5)]
OR_SPARE = {"alternatives": [pb.Alternative(node="SPARE", extra_seconds=600)]}


@cache
def model():
    return build(traffic(routes=[NEAR, FAR, SPARE, ("A", "P1", "P2", "B")], edges=STORES))


def site(hours=1):
    return replace(alive(NOW, hours), nodes=NODES)


@pytest.mark.parametrize("name", ["P1", "STK"])
@pytest.mark.parametrize("hours", [0.1, 0.5, 9, 40])
def test_a_count_and_the_moves_since_stand_until_the_next_count(engine, name, hours):
    counted = NOW - hours * HOUR
    log = reading(reading(site(), counted, name, "stored", 18), NOW + 100, name, "stored", 12)
    for number in range(2):
        drive(log, f"in{number}", counted + 40 * number, NEAR, STORES)
    with serving(engine, model(), log) as client:
        ends = [client.way(time, "A", "P1", about=OR_SPARE)[-1] for time in (NOW, NOW + 300)]
    assert ends == ["SPARE", "P1"]


def test_a_count_outlives_the_lookback_on_a_server_that_keeps_running(engine):
    log = reading(site(hours=10), NOW - 10 * HOUR, "STK", "stored", 18)
    for number in range(2):
        drive(log, f"in{number}", NOW - 10 * HOUR + 40 * number, NEAR, STORES)
    drive(log, "within", NOW - 8 * HOUR, INSIDE, STORES)
    drive(log, "out", NOW - HOUR // 2, OUT, STORES)
    with serving(engine, model(), log) as client:
        ends = [
            client.way(NOW - hours * HOUR, "A", "STK", about=OR_SPARE)[-1] for hours in (9, 7, 5, 3, 1, 0)
        ]
    assert ends == ["SPARE"] * 5 + ["P1"]


def test_a_move_just_before_the_lookback_counts_though_its_command_went_on(engine):
    log = reading(site(), NOW - 9 * HOUR, "P1", "stored", 19)
    drive(log, "slow", NOW - 7 * HOUR, ("A", "P1"), STORES)
    log.traversals.append(
        log.traversals[-1]._replace(seq=1, from_node="X", to_node="Y", completed_at=at(NOW - HOUR))
    )
    with serving(engine, model(), log) as client:
        assert client.way(NOW, "A", "P1", about=OR_SPARE) == SPARE


def test_a_port_that_is_on_no_edge_counts_for_its_equipment(engine):
    log = reading(replace(site(), nodes=[*NODES, Node("MANUAL", "STK")]), NOW - 900, "STK", "stored", 19)
    drive(log, "by hand", NOW - 600, ("CART", "MANUAL"), {("CART", "MANUAL"): (None, 10)})
    with serving(engine, model(), log) as client:
        assert client.way(NOW, "A", "STK", about=OR_SPARE) == SPARE


def test_a_carrier_inside_a_closed_equipment_is_routed_out(engine):
    with serving(engine, model(), replace(site(), closures=[Closure(at(0), node_id="STK")])) as client:
        assert client.way(NOW, "P1", "B") == (*INSIDE, "B")


def test_a_full_stocker_is_full_at_every_port(engine):
    ports = {"alternatives": [pb.Alternative(node="P2")]}
    with serving(engine, model(), reading(site(), NOW - 300, "STK", "stored", 20)) as client:
        answer = client.ask(NOW, "A", "P1", about=ports)
        assert tuple(answer.selected.path.nodes) == NEAR and "Every route enters a full node" in answer.detail
        assert "full" not in client.ask(NOW, "P1", "B").detail


def test_an_equipment_is_counted_against_its_largest_capacity_with_the_carriers_on_their_way(engine):
    with serving(engine, model(), reading(site(), NOW - 300, "STK", "stored", 18)) as client:
        ends = [client.way(NOW, "A", "STK", f"c{number}", OR_SPARE)[-1] for number in range(3)]
    assert ends == ["P1", "P1", "SPARE"]


def test_an_equipment_id_is_any_of_its_ports(engine):
    with serving(engine, model(), site()) as client:
        assert client.way(NOW, "A", "STK") == NEAR
        assert client.way(NOW, "A", "STK", closed=pb.Closures(nodes=["P1"])) == FAR
        assert client.way(NOW, "A", "NOWHERE", about={"alternatives": [pb.Alternative(node="STK")]}) == NEAR
        assert client.way(NOW, "A", "STK", candidates=[pb.Path(nodes=FAR)]) == FAR
        assert "already at its destination" in client.ask(NOW, "P1", "STK").detail
        assert "such as P1" in client.ask(NOW, "STK", "B").detail


@pytest.mark.parametrize("by", ["request", "table"])
@pytest.mark.parametrize("kind", ["node", "device"])
def test_closing_an_equipment_closes_all_its_ports(engine, by, kind):
    log, closed = site(), pb.Closures(**{f"{kind}s": ["STK"] if by == "request" else []})
    if by == "table":
        log.closures = [Closure(at(0), **{"node_id" if kind == "node" else "device": "STK"})]
    about = {"alternatives": [pb.Alternative(node="P2"), pb.Alternative(node="SPARE", extra_seconds=9000)]}
    with serving(engine, model(), log) as client:
        answer = client.ask(NOW, "A", "P1", about=about, closed=closed)
    assert tuple(answer.selected.path.nodes) == SPARE and not answer.basis.HasField("unknown_closed")
