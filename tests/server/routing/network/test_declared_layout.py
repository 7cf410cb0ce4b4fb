"""Routing on the edges that the site declares, and on those that each type of carrier may use."""

from dataclasses import replace
from functools import cache

import pytest

from fabroute.server.routing.answer import Status
from fabroute.server.routing.model import Model
from fabroute.server.routing.records import Closure, Decision, DeclaredEdge, Device, Log, Node
from fabroute.server.routing.request import Closures
from fabroute.server.routing.settings import PolicySettings, with_preset
from tests.server.routing.lift_site import (
    BUILT,
    BY_LIFT,
    EDGES,
    HOUR,
    LIFT,
    ROUND,
    ask,
    build,
    calm_model,
    drive,
    later,
    traffic,
    waiting,
    way,
)
from tests.server.routing.scenes import at, reference_of

NOW = BUILT + 2 * HOUR


def declared(edges=EDGES, **changes):
    return [DeclaredEdge(*pair, *figures, **changes) for pair, figures in edges.items()]


@cache
def never_driven_round():
    log = replace(traffic(routes=[BY_LIFT]), edges=declared())
    return Model.from_bytes(build(log).to_bytes())


def test_a_way_round_that_was_never_driven():
    model = never_driven_round()
    assert way(model, later(NOW), NOW) == BY_LIFT
    selected = ask(model, waiting(later(NOW), NOW - 1200), NOW).selected
    assert (selected.path, selected.edge_times_seen) == (ROUND, [0, 0])
    assert selected.edge_devices == ["BELT-1", "BELT-2"]
    assert selected.total_seconds == pytest.approx(152, abs=6)
    [driven] = ask(calm_model(), later(NOW), NOW, candidates=[ROUND]).candidates
    assert selected.total_p90_seconds > driven.total_p90_seconds + 20


def test_the_papers_method_keeps_to_the_log():
    answer = ask(
        never_driven_round(), later(NOW), NOW, with_preset(PolicySettings, "paper"), candidates=[ROUND]
    )
    assert answer.candidates[0].status == Status.UNSUPPORTED


def test_how_much_choice_a_site_has():
    fixed = build(traffic(routes=[BY_LIFT])).choice
    assert (
        fixed[:3] == (0, 4, 0)
        and fixed.share_with_alternative == 0
        and "import the MCS's route master" in fixed.sentence
    )
    quick_round = declared({("A", "R"): ("BELT-1", 35), ("R", "B"): ("BELT-2", 35)})
    choice = build(replace(traffic(routes=[BY_LIFT]), edges=quick_round)).choice
    assert choice[:3] == (2, 4, 2) and choice.share_with_alternative == pytest.approx(0.5, abs=0.05)


def test_a_wrong_declaration_is_corrected_within_a_few_moves():
    model = build(replace(traffic(), edges=[DeclaredEdge("A", "B", "CHUTE", 10)]))
    log, ways = later(NOW), []
    for number in range(5):
        ways.append(way(model, log, BUILT + 600 * number))
        drive(log, f"slow{number}", BUILT + 600 * number, "AB", {("A", "B"): ("CHUTE", 250)})
    assert ways == [("A", "B")] * 2 + [BY_LIFT] * 3
    [chute] = ask(model, log, NOW, candidates=["AB"]).candidates
    assert chute.transfer_seconds == pytest.approx(250, rel=0.1) and chute.edge_times_seen == [5]


def test_what_the_log_shows_overrules_a_nominal_time():
    log = replace(traffic(), edges=[*declared(), DeclaredEdge("A", "B", "CHUTE", 10)])
    for number in range(3):
        drive(log, f"slow{number}", HOUR * number, "AB", {("A", "B"): ("CHUTE", 250)})
    reference = reference_of(log)
    assert reference.usual.edge_transfer[reference.graph.edge_of("A", "B")] == pytest.approx(250, rel=0.1)


def test_an_undriven_edge_takes_after_its_device_and_its_kind():
    log = traffic()
    log.edges = [edge._replace(seconds=edge.seconds / 2) for edge in declared()]
    log.edges += [
        DeclaredEdge("R", "A", "BELT-1", 20),
        DeclaredEdge("OUT", "IN", "LIFT"),
        DeclaredEdge("P", "Q", "LIFT-2"),
    ]
    log.devices = [Device("LIFT", "lift"), Device("LIFT-2", "lift", 3)]
    reference = reference_of(log)
    edges = [reference.graph.edge_of(*pair) for pair in (("R", "A"), ("OUT", "IN"), ("P", "Q"))]
    assert reference.usual.edge_transfer[edges] == pytest.approx([40, 40, 40], rel=0.05)
    assert reference.servers[reference.graph.device_index["LIFT-2"]] == 3


def test_a_declared_tool_is_not_passed_through():
    log = replace(traffic(), edges=[DeclaredEdge("A", "T"), DeclaredEdge("T", "B"), DeclaredEdge("A", "S")])
    log.nodes = [
        Node(name, equipment_type=kind)
        for name, kind in {"A": "TOOL", "T": "TOOL", "R": "STK", "S": "STK"}.items()
    ]
    graph = reference_of(log).graph
    assert [graph.relay[graph.node_index[name]] for name in "TS"] == [False, True]


@pytest.mark.parametrize("device", ["LIFT", None])
def test_a_disabled_edge_is_not_used_whatever_the_log_shows(device):
    model = build(replace(traffic(), edges=[DeclaredEdge(*LIFT, device, enabled=False)]))
    assert way(model, later(NOW), NOW) == ROUND
    assert ask(model, later(NOW), NOW, candidates=[BY_LIFT]).candidates[0].status == Status.INFEASIBLE


def test_routes_can_be_limited_to_declared_edges():
    model = build(replace(traffic(), edges=declared()[3:]))
    assert way(model, later(NOW), NOW) == BY_LIFT
    assert way(model, later(NOW), NOW, PolicySettings(declared_edges_only=True)) == ROUND


def typed(large_takes):
    log = Log()
    for number, time in enumerate(range(0, BUILT - 240, 240)):
        kind = "LARGE" if number % 10 == 0 else "SMALL"
        drive(log, f"c{time}", time, large_takes(number) if kind == "LARGE" else BY_LIFT, carrier_type=kind)
    return log


def test_a_type_keeps_off_an_edge_that_it_has_conspicuously_never_used():
    model = build(typed(lambda _: ROUND))
    ways = [way(model, later(NOW), NOW, carrier_type=kind) for kind in ("LARGE", "SMALL", None)]
    assert ways == [ROUND, BY_LIFT, BY_LIFT]
    assert not reference_of(typed(lambda number: BY_LIFT if number == 100 else ROUND)).shunned_edges.get(
        "LARGE"
    )
    assert not reference_of(replace(typed(lambda _: ROUND), edges=declared())).shunned_edges


def test_a_type_keeps_off_an_edge_that_is_declared_not_to_take_it():
    log = replace(traffic(), edges=[DeclaredEdge(*LIFT, "LIFT", carrier_types=["SMALL"])])
    model = build(log)
    assert [way(model, later(NOW), NOW, carrier_type=kind) for kind in ("LARGE", "SMALL")] == [ROUND, BY_LIFT]
    [refused] = ask(model, later(NOW), NOW, carrier_type="LARGE", candidates=[BY_LIFT]).candidates
    assert refused.status == Status.INFEASIBLE and "LARGE" in refused.status_detail


@cache
def two_cars():
    log = traffic(0, BUILT // 2, edges=EDGES | {LIFT: ("CAR-1", 40)})
    return build(traffic(BUILT // 2, BUILT, edges=EDGES | {LIFT: ("CAR-2", 40)}, log=log))


@pytest.mark.parametrize("candidates", [(), [BY_LIFT, ROUND]])
@pytest.mark.parametrize("by", ["request", "device", "edge"])
@pytest.mark.parametrize(("shut", "other"), [("CAR-1", "CAR-2"), ("CAR-2", "CAR-1")])
def test_closing_one_car_leaves_the_other(shut, other, by, candidates):
    log, closed = later(NOW), Closures(devices=frozenset([shut] if by == "request" else []))
    if by != "request":
        log.closures = [Closure(at(BUILT), None, *(LIFT if by == "edge" else (None, None)), shut)]
    selected = ask(two_cars(), log, NOW, closed=closed, candidates=candidates).selected
    assert (tuple(selected.path), selected.edge_devices[1]) == (BY_LIFT, other)


def test_a_batch_shares_the_cars():
    log, cars = later(NOW), []
    for number in range(2):
        selected = ask(two_cars(), log, NOW, command_id=f"b{number}").selected
        log.decisions.append(
            Decision(f"b{number}", at(NOW), number, "A", selected.path, selected.edge_devices)
        )
        cars.append(selected.edge_devices[1])
    assert sorted(cars) == ["CAR-1", "CAR-2"]
