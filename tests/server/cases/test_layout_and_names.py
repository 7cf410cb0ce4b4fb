"""A layout that changes, rows and names that mislead, and answers that say what is in the way. Over gRPC."""

from dataclasses import replace
from functools import cache

import pytest

from fabroute.jobs.rebuild.stored_models import roll_back
from fabroute.server.routing.records import Closure, DeclaredEdge, Device, Log, Node, SiteLayout
from fabroute.v1 import routing_pb2 as pb
from tests.server.cases.site import EDGES, NOW, alive, path, plain_model, serving, store, write
from tests.server.routing.lift_site import (
    BUILT,
    BY_LIFT,
    HOUR,
    LIFT,
    ROUND,
    ask,
    build,
    drive,
    traffic,
    waiting,
    way,
)
from tests.server.routing.scenes import at, command, move
from tests.server.serving import eventually
from tests.sites import QUICK_ENVIRONMENT, sql

# Most of these build a model of their own.
pytestmark = pytest.mark.system

DAY = 24 * HOUR
COPPER = {"carrier_type": "CU"}


def test_a_change_of_layout_counts_with_no_rebuild(engine):
    with serving(engine, plain_model(), waiting(alive(), NOW - 5, 2)) as client:
        assert client.way() == ROUND and "NEW" in client.ask(NOW, "A", "NEW").detail
        one_server = client.ask(candidates=[path(BY_LIFT)]).selected.queue_seconds
        new = Log(
            [Node("NEW-1", "NEW")],
            edges=[DeclaredEdge("A", "NEW-1", "CRANE", 25)],
            devices=[Device("LIFT", servers=3)],
        )
        write(engine, new)
        (edge,) = eventually(lambda: client.ask(NOW, "A", "NEW").selected.edges)
        assert (edge.device, edge.times_seen, edge.transfer_seconds) == ("CRANE", 0, pytest.approx(25, abs=2))
        assert client.ask(candidates=[path(BY_LIFT)]).selected.queue_seconds < one_server / 4
        sql(engine, "UPDATE fabroute.edge SET enabled = false")
        assert eventually(lambda: "edge A>NEW-1 is not enabled" in client.ask(NOW, "A", "NEW").detail)


def test_an_older_model_brings_back_nothing_of_its_layout(engine):
    old_layout = [DeclaredEdge(*LIFT, "LIFT", carrier_types=["AL", "CU"]), DeclaredEdge("A", "B", "CHUTE", 5)]
    store(engine, build(replace(traffic(edges=EDGES), edges=old_layout, nodes=[Node("R", relay=False)])))
    present = replace(alive(), edges=[DeclaredEdge(*LIFT, "LIFT", carrier_types=["AL"])])
    with serving(engine, plain_model(), present) as client:
        assert client.way(about=COPPER) == ROUND
        roll_back(engine)
        eventually(lambda: client.ask().basis.model_id == "1")
        assert [client.way(about=COPPER), client.way()] == [ROUND, BY_LIFT]


def test_a_setting_keeps_a_carrier_with_no_type_off_restricted_edges(engine):
    log = replace(alive(), edges=[DeclaredEdge(*LIFT, "LIFT", carrier_types=["AL"])])
    with serving(engine, plain_model(), log, bar_untyped_carriers=True) as client:
        assert [client.way(), client.way(about={"carrier_type": "AL"})] == [ROUND, BY_LIFT]
        assert "a carrier that gives no type" in client.ask(NOW, *LIFT).detail


@pytest.mark.parametrize(
    ("seconds", "device", "rows", "declared"),
    [
        (0, None, 1, False),
        (30, "MANUAL", 1, False),
        (1, "LIFT", 4, False),
        (0, None, 1, True),
        (20, "LIFT", 1, False),
    ],
)
def test_odd_rows_make_no_route(engine, seconds, device, rows, declared):
    log, layout = traffic(edges=EDGES), [DeclaredEdge("A", "B", seconds=500)] * declared
    for time in range(5000, 5000 + rows * HOUR, HOUR):
        log.commands.append(command(f"hand{time}", time, "AB"))
        log.traversals.append(move(f"hand{time}", 0, "AB", time, time, time + seconds, device))
    with serving(engine, build(replace(log, edges=layout)), replace(alive(), edges=layout)) as client:
        assert client.way() == BY_LIFT and client.ask().selected.total_seconds == pytest.approx(63, abs=3)
        (direct,) = client.ask(candidates=[path("AB")]).candidates
    assert direct.total_seconds > 400 if declared else "suspicious rows" in direct.status_detail


def test_an_edge_with_only_an_odd_row_takes_its_time_from_the_present_layout():
    log = replace(traffic(edges=EDGES), edges=[DeclaredEdge("A", "B", seconds=40)])
    log.traversals.append(move("hand", 0, "AB", 5000, 5000, 5000))
    model = build(log)
    layouts = [SiteLayout(edges=[DeclaredEdge("A", "B", seconds=seconds)]) for seconds in (40, 900)]
    ways = [way(model.on(layout), alive(), NOW) for layout in (*layouts, SiteLayout())]
    assert ways == [("A", "B"), BY_LIFT, BY_LIFT]


def test_one_carrier_booked_through_a_tool_does_not_make_it_a_relay():
    edges = EDGES | {("A", "TOOL"): ("IN-ARM", 10), ("TOOL", "B"): ("OUT-ARM", 10)}
    log = traffic(routes=[BY_LIFT, ("A", "TOOL"), ("TOOL", "B")], edges=edges)
    drive(log, "through", 5000, ("A", "TOOL", "B"), edges)
    assert way(build(log), alive(), NOW) == BY_LIFT


def test_the_layout_that_a_model_was_trained_on_changes_nothing():
    master = [DeclaredEdge(*pair, device, seconds / 2) for pair, (device, seconds) in EDGES.items()]
    log = replace(traffic(routes=[BY_LIFT], edges=EDGES), edges=master, devices=[Device("LIFT", "lift", 2)])
    model = build(log)
    assert ask(model.on(SiteLayout()).on(log.layout), alive(), NOW) == ask(model, alive(), NOW)


@cache
def replaced(new_ports):
    ports = ("IN-2", "OUT-2") if new_ports else LIFT
    edges = EDGES | {("A", ports[0]): ("FEED", 10), ports: ("LIFT-NEW", 40), (ports[1], "B"): ("DRAIN", 10)}
    route = ("A", *ports, "B")
    log = traffic(-2 * DAY, -DAY, edges=EDGES)
    # Neither a trial run of the new one nor a stray row of the old one hides the change.
    drive(log, "trial", -2 * DAY + 30, route, edges)
    drive(log, "stray", BUILT - 900, BY_LIFT, EDGES)
    return build(traffic(-DAY, BUILT, (route, route, ROUND), edges, log)), route


@pytest.mark.parametrize("new_ports", [False, True])
def test_a_device_that_was_replaced_is_not_used(engine, new_ports):
    model, route = replaced(new_ports)
    assert model.summary()["replaced_devices"] == {"LIFT": "LIFT-NEW"}
    with serving(
        engine, model, replace(alive(), closures=[Closure(at(NOW + 200), device="LIFT-NEW")])
    ) as client:
        assert [client.way(), client.way(NOW + 300)] == [route, ROUND]


def test_a_way_round_that_is_merely_unused_stays():
    log = traffic(-DAY, BUILT, [BY_LIFT], EDGES, traffic(-2 * DAY, -DAY, edges=EDGES))
    assert not build(log).reference.replaced_devices


@pytest.mark.parametrize("spelling", ["LIFT", "lift_"])
def test_two_spellings_are_one_device(engine, spelling):
    log = replace(
        alive(), edges=[DeclaredEdge(*LIFT, "lift_")], closures=[Closure(at(NOW + 200), device=spelling)]
    )
    with serving(engine, plain_model(), log) as client:
        answer = client.ask(closed=pb.Closures(devices=[spelling]))
        assert tuple(answer.selected.path.nodes) == ROUND and not answer.basis.HasField("unknown_closed")
        assert [client.way(), client.way(NOW + 300)] == [BY_LIFT, ROUND]


@pytest.mark.parametrize(
    "tables", [{"devices": [Device("lift_")]}, {"edges": [DeclaredEdge("OUT", "IN", "lift_")]}]
)
def test_a_spelling_from_anywhere_in_the_layout_closes_the_device(engine, tables):
    with serving(engine, plain_model(), replace(alive(), **tables)) as client:
        assert client.way(closed=pb.Closures(devices=["lift_"])) == ROUND


def test_rebuild_and_status_name_both_spellings(engine, cli, monkeypatch):
    master = [DeclaredEdge(*LIFT, "Lift"), DeclaredEdge("A", "R", "CONVEYOR"), DeclaredEdge("out", "B")]
    write(engine, replace(traffic(0, 6 * HOUR, edges=EDGES), edges=master))
    for name, value in QUICK_ENVIRONMENT.items():
        monkeypatch.setenv(name, value)
    for told in (cli("rebuild").err, cli("status").out):
        for pair in (("LIFT", "Lift"), ("CONVEYOR", "BELT-1"), ("out", "OUT")):
            assert all(repr(name) in told for name in pair)


@pytest.mark.parametrize(
    ("closed", "hint"),
    [
        (pb.Closures(devices=["lift"]), "The nearest name is device 'LIFT'."),
        (pb.Closures(devices=["LFT"]), "The nearest name is device 'LIFT'."),
        (pb.Closures(nodes=["LIFT"]), "'LIFT' is a device, not a node."),
        (pb.Closures(devices=["IN"]), "'IN' is a node, not a device."),
        (pb.Closures(edges=[pb.Edge(from_node="in", to_node="OUT")]), "The nearest name is node 'IN'."),
    ],
)
def test_a_closed_name_that_is_not_in_the_plant_is_reported(engine, closed, hint):
    with serving(engine, plain_model(), replace(alive(), nodes=[Node("LIFT"), Node("SPARE")])) as client:
        asked = pb.Closures(nodes=["R", "SPARE"])
        asked.MergeFrom(closed)
        answer = client.ask(closed=asked)
        scoring = pb.ScoreCandidatesRequest(command=pb.Command(origin="A", destination="B"), closed=asked)
        scoring.decision_time.FromMicroseconds(at(NOW))
        assert client.server.stub.ScoreCandidates(scoring, timeout=60).basis.unknown_closed == closed
        assert client.server.metrics.registry.get_sample_value("fabroute_unknown_closed_total") == 2
    assert answer.basis.unknown_closed == closed and hint in answer.detail


@pytest.mark.parametrize(
    ("tables", "asked", "obstacle"),
    [
        ({"edges": [DeclaredEdge(*LIFT, enabled=False)]}, {}, "edge IN>OUT is not enabled"),
        ({"nodes": [Node("IN", relay=False)]}, {}, "node IN is not a relay"),
        (
            {"edges": [DeclaredEdge(*LIFT, carrier_types=["AL"])]},
            {"about": COPPER},
            "does not allow a carrier of type CU",
        ),
        ({}, {"closed": pb.Closures(devices=["LIFT"])}, "device LIFT, which serves edge IN>OUT, is closed"),
        ({}, {"about": {"visited": ["IN"]}}, "back through IN"),
    ],
)
def test_a_fallback_names_the_obstacle(engine, tables, asked, obstacle):
    with serving(engine, plain_model(), replace(alive(), **tables)) as client:
        answer = client.ask(NOW, "A", "OUT", **asked)
        assert (
            "Neither the model's log nor the route master connects them" in client.ask(NOW, "A", "Y").detail
        )
    assert answer.fallback_reason == pb.FALLBACK_REASON_NO_USABLE_CANDIDATE and obstacle in answer.detail


def test_the_answer_says_when_a_deadline_cannot_be_met(engine):
    with serving(engine, plain_model(), alive()) as client:
        tight, easy = (
            client.ask(about={"deadline": {"seconds": at(NOW + left) // 10**6}}) for left in (20, 200)
        )
    assert tuple(tight.selected.path.nodes) == BY_LIFT
    assert "deadline" in tight.detail and "deadline" not in easy.detail


def test_the_strict_rule_knows_only_time_and_risk(engine):
    log = replace(alive(), nodes=[Node("IN", capacity=1)])
    log.commands.append(command("fills", NOW - 1, ("A", "IN")))
    with serving(engine, plain_model(), log) as client:
        asked = {"about": {"current_route": path(ROUND)}, "risk_tolerance": 1}
        assert [client.way(**asked), client.way(**asked, rule=pb.SELECTION_RULE_STRICT)] == [ROUND, BY_LIFT]


@pytest.mark.parametrize(("seconds", "expected"), [(300, ROUND), (5 * HOUR, BY_LIFT)])
def test_a_full_node_is_worth_a_detour_but_not_any_detour(engine, seconds, expected):
    master = [DeclaredEdge("A", "R", "SLOW-1", seconds), DeclaredEdge("R", "B", "SLOW-2", seconds)]
    log = replace(alive(), nodes=[Node("IN", capacity=1)], edges=master)
    log.commands.append(command("fills", NOW - 1, ("A", "IN")))
    with serving(engine, build(traffic(routes=[BY_LIFT])), log) as client:
        assert client.way() == client.way(candidates=[path(ROUND), path(BY_LIFT)]) == expected


def test_a_queue_that_will_be_gone_sends_no_carrier_round(engine):
    far = EDGES | {("A", "IN"): ("FEED", 600), ("A", "R"): ("BELT-1", 632)}
    log = alive()
    log.commands += [command(f"q{place}", NOW - 9 + place, LIFT) for place in range(6)]
    with serving(engine, build(traffic(routes=[BY_LIFT] * 3 + [ROUND], edges=far)), log) as client:
        answer = client.ask()
    assert tuple(answer.selected.path.nodes) == BY_LIFT
    assert answer.selected.delay_to_others_seconds == 0
