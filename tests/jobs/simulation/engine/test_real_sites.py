"""What the engine has of a real site: priorities, closures, cars, full stockers, dirt and rails."""

from collections import Counter, defaultdict

import pytest

from fabroute.jobs.simulation.engine.demand import Order
from fabroute.jobs.simulation.engine.dirt import Dirt
from fabroute.jobs.simulation.engine.event_loop import Shift, draw_shift, simulate
from fabroute.jobs.simulation.engine.plant import Resource, Service, Stop, Track
from fabroute.jobs.simulation.engine.room import LONGEST_BLOCK
from fabroute.jobs.simulation.engine.route_map import Route
from fabroute.jobs.simulation.made_up.builder import START
from fabroute.jobs.simulation.made_up.rail import rail_from_file
from fabroute.jobs.simulation.study.performance import measured
from fabroute.server.routing.records import HOUR, MINUTE, SECOND, Closure
from fabroute.storage.errors import FabrouteError
from tests.jobs.simulation.toys import Always, fixed, play, seconds, toy

ALARMING = Resource(reports=frozenset({"crane_down"}), reports_at="A", clears_alarm=True)


def arrivals(run):
    return [seconds(d.completed_at) for d in sorted(run.deliveries, key=lambda d: d.command_id)]


@pytest.mark.parametrize(("by_priority", "expected"), [(False, [10, 20, 30, 40]), (True, [10, 30, 40, 20])])
def test_an_urgent_carrier_goes_next_but_interrupts_no_move(by_priority, expected):
    plant = toy({"AB": ("lift", fixed(10))}, {"lift": Resource(by_priority=by_priority)})
    orders = [Order(START + at, "A", "B", priority=p) for at, p in enumerate((50, 50, 50, 90))]
    assert arrivals(simulate(plant, Shift(0, START, START + HOUR, orders, ()), Always("AB"))) == expected


def test_a_closure_holds_carriers_raises_no_alarm_and_is_in_the_log():
    plant = toy({"AB": ("lift", fixed(10))}, {"lift": ALARMING})
    closure = Closure(START, START + 5 * MINUTE, device="lift")
    run = simulate(
        plant, Shift(0, START, START + HOUR, [Order(START, "A", "B")], (), [closure]), Always("AB")
    )
    assert (arrivals(run), run.events, run.log().closures) == ([310], [], [closure])


@pytest.mark.parametrize(("alarm", "values"), [(True, [1, 1, 0]), (False, [])])
def test_an_alarm_is_cleared_unless_it_was_never_raised(alarm, values):
    plant = toy({"AB": ("lift", fixed(100))}, {"lift": ALARMING})
    run = play(plant, (0, "AB"), stops=[Stop("lift", START, START + 2 * MINUTE, alarm)])
    assert [event.value for event in run.log().readings] == values


def test_a_route_chooses_between_two_cars():
    plant = toy(
        {"AB": ("left", fixed(10))},
        {"right": Resource()},
        other_cars={("A", "B"): [Service("right", fixed(30))]},
    )
    shift = Shift(0, START, START + HOUR, [Order(START, "A", "B")], ())
    [row] = simulate(plant, shift, Always(Route.by("AB", ["right"]))).traversals
    assert (row.device, seconds(row.completed_at)) == ("right", 30)


@pytest.fixture
def no_lots(monkeypatch):
    monkeypatch.setattr("fabroute.jobs.simulation.engine.room._LOT_FILL", 1e-3)


def test_a_full_stocker_blocks_the_carrier_and_not_the_device(no_lots):
    moves = {"AB": ("belt", fixed(10)), "BD": ("lift", fixed(100)), "AC": ("belt", fixed(10))}
    run = play(toy(moves, shelves={"B": 1}), (0, "ABD"), (1, "ABD"), (2, "AC"))
    assert arrivals(run) == [110, 220, 20]
    assert [(event.kind, event.value) for event in run.events] == [("stored", held) for held in (1, 0, 1)]


def test_carriers_that_need_each_others_shelf_are_both_delivered(no_lots):
    moves = {edge: (edge, fixed(10)) for edge in ("AB", "BC", "CD", "DC", "CB", "BA")}
    run = play(toy(moves, shelves={"B": 1, "C": 1}), (0, "ABCD"), (0, "DCBA"))
    assert arrivals(run) == pytest.approx([LONGEST_BLOCK / SECOND + 30] * 2)


def test_each_kind_of_dirt_shows_in_the_rows_at_its_rate():
    moves = {edge: (edge, fixed(10)) for edge in ("AB", "BD", "AC", "CD")} | {"AC": ("AC", fixed(20))}
    plant = toy(moves, dirt=Dirt(0.02, 0.04, 0.06, 0.08))
    run = simulate(plant, draw_shift(plant, 0, START, 50), Always(("A", "C", "D")))
    delivered = {delivery.command_id for delivery in run.deliveries}
    found = (
        len(run.commands) - len(delivered),
        sum(row.started_at - row.queued_at > 5 * MINUTE for row in run.traversals),
        sum(row.outcome == "aborted" for row in run.traversals),
        sum(row.to_node == "B" for row in run.traversals),
    )
    assert [count / len(run.commands) for count in found] == pytest.approx(plant.dirt[:4], rel=0.3)
    assert {command.path for command in run.commands} == {("A", "C", "D")}
    assert max(d.completed_at - d.order.at for d in measured(run)) < 5 * MINUTE
    # The carrier of an order that was left open turns up again.
    orders_of = Counter(command.carrier_id for command in run.commands)
    assert any(orders_of[c.carrier_id] > 1 for c in run.commands if c.command_id not in delivered)


def test_a_share_of_dirt_is_split_between_the_kinds_and_a_named_kind_overrules_it():
    assert Dirt.parse(["0.02", "parked=0", "missing-alarms=1"]) == (0.005, 0, 0.005, 0.005, 1)


def rail(edges, vehicles, fleet=99):
    resources = dict.fromkeys(edges, Resource(vehicles))
    return toy({edge: (edge, fixed(10)) for edge in edges}, resources, track=Track(2, fixed(30), fleet))


def test_a_vehicle_that_loads_holds_up_the_one_behind_whose_transfer_lengthens():
    run = play(rail(["AB", "BC"], 3), (0, "ABC"), (35, "BC"))
    held = run.traversals[0]
    # It reaches B after 40 s, and the other stands there until 65 s.
    assert (seconds(held.started_at), seconds(held.completed_at)) == (0, 67)
    assert arrivals(run) == [139, 107]


def test_an_order_waits_for_a_free_vehicle():
    assert arrivals(play(rail(["AB", "CD"], 3, fleet=1), (0, "AB"), (0, "CD"))) == [72, 144]


def test_a_ring_crammed_with_vehicles_keeps_moving_and_none_overtakes():
    paths = ("ABC", "BCA", "CAB") * 10
    run = play(rail(["AB", "BC", "CA"], 1), *enumerate(paths))
    assert len(run.deliveries) == len(paths)
    assert max(arrivals(run)) < len(paths) * 64
    entered = defaultdict(list)
    for row in run.traversals:
        entered[row.from_node].append(row.started_at)
    assert all(times == sorted(times) for times in entered.values())


def test_a_rail_plant_comes_from_a_file_of_edges(tmp_path):
    path = tmp_path / "rails.csv"
    path.write_text("from_node,to_node,curve,length_mm\nA,B,0,8000\nB,C,1,8000\nC,A,0,100\nC,spur,0,100\n")
    plant = rail_from_file(path)
    assert [plant.moves[edge].duration.mean for edge in (("A", "B"), ("B", "C"))] == [4, 10]
    assert {node for pair in plant.demand.pairs() for node in pair} == {"A", "B", "C"}


@pytest.mark.parametrize(
    ("text", "named"),
    [
        ("from_node,to_node\nA,B\n", "no column 'length_mm'"),
        ("from_node,to_node,length_mm\nA,B,nan\n", "A>B"),
        ("from_node,to_node,length_mm\nA,B,5\nB,C,5\n", "no circuit"),
        ("", "no circuit"),
    ],
)
def test_a_bad_rail_file_is_refused_with_its_fault(tmp_path, text, named):
    (tmp_path / "rails.csv").write_text(text)
    with pytest.raises(FabrouteError, match=named):
        rail_from_file(tmp_path / "rails.csv")
