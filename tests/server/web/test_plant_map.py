import json
from itertools import combinations, pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.distance import pdist

from fabroute.jobs.simulation.made_up.plants import multi_floor_fab
from fabroute.server.routing.records import Node
from fabroute.server.web.plant_map.drawing import PlantMap
from fabroute.server.web.plant_map.places import Link
from tests.plants import small_plant


def drawn(plant):
    return PlantMap(plant.nodes, [Link(*edge[:2], move.resource) for edge, move in plant.moves.items()])


def chain(names, device=None):
    return [Link(here, there, device or f"{here}>{there}") for here, there in pairwise(names)]


def test_floors_are_stacked_and_a_route_passes_through_its_lift():
    plant = drawn(small_plant())
    path = ["ETCH-1", "STK-1A", "STK-2A", "LITHO-1"]
    lower, upper = plant.as_json()["floors"]

    assert lower["high"][1] < plant.device_at("LIFT-A")[1] < upper["low"][1]
    assert plant.trace(path)[::2] == [plant.node_at(node) for node in path]
    assert plant.trace(path)[1::2] == [plant.device_at(name) for name in ("CRANE-1A", "LIFT-A", "CRANE-2A")]
    assert plant.trace(["ETCH-1", "GONE"]) == [plant.node_at("ETCH-1")]


def test_a_large_fab_is_drawn_as_its_stockers_with_room_between_them():
    fab = multi_floor_fab()
    plant = drawn(fab)
    plan = plant.as_json()

    assert len(fab.nodes) > 500 and len(plan["places"]) == 48
    assert plant.node_at("B1F2EQP031") == plant.device_at("B1F2STK03")
    assert pdist([device["at"] for device in plan["devices"]]).min() > 15


def test_two_cars_between_the_same_ports_are_drawn_apart():
    plant = PlantMap([], [*chain("AB", "car 1"), *chain("AB", "car 2"), *chain("BC")])

    assert plant.trace("AB")[1] == plant.device_at("car 1")
    assert np.linalg.norm(np.subtract(plant.trace("AB", ["car 2"])[1], plant.device_at("car 1"))) > 20


@pytest.mark.parametrize("device", [None, "one fleet"])
def test_a_long_loop_of_track_stays_a_loop(device):
    names = [f"{number:03}" for number in range(500)]
    plant = PlantMap([], chain([*names, names[0]], device))
    points = np.array([plant.node_at(name) for name in names])
    turned = np.diff(np.unwrap(np.arctan2(*(points - points.mean(axis=0)).T)))

    assert abs(turned.sum()) == pytest.approx(2 * np.pi, abs=0.1)
    assert (np.sign(turned) == np.sign(turned.sum())).mean() > 0.95


def test_the_sites_coordinates_are_kept_and_a_node_without_any_lies_between_its_neighbours():
    nodes = [
        Node("A", x=10, y=5),
        Node("B", y=float("nan"), x=1),
        Node("C", x=30, y=5),
        Node("D", x=30, y=15),
    ]
    plant = PlantMap(nodes, chain("ABCD"))
    a, b, c, d = (np.array(plant.node_at(name)) for name in "ABCD")

    np.testing.assert_allclose([c - a, d - c], [[1000, 0], [0, 500]], atol=0.1)
    assert a[0] < b[0] < c[0]


@pytest.mark.parametrize(("shift", "stacked"), [(0, True), (100, False)])
def test_locations_are_stacked_only_where_their_coordinates_overlap(shift, stacked):
    corners = {"A": (0, 0), "B": (40, 20)}
    nodes = [
        Node(name + floor, location=floor, x=x + shift * (floor == "2"), y=y)
        for floor in "12"
        for name, (x, y) in corners.items()
    ]
    plant = PlantMap(nodes, chain(["A1", "B1", "B2", "A2"]))

    assert (plant.node_at("A2")[1] > plant.node_at("B1")[1]) == stacked
    assert (plant.node_at("A2")[0] == plant.node_at("A1")[0]) == stacked


_NAMES = st.sampled_from("ABCDEFG")
_COORDINATES = st.sampled_from([None, None, 0.0, 3.0, -1e9, float("inf")])


@settings(max_examples=40)
@given(
    st.lists(
        st.builds(
            Node, _NAMES, st.none() | _NAMES, location=st.none() | _NAMES, x=_COORDINATES, y=_COORDINATES
        )
    ),
    st.lists(st.builds(Link, _NAMES, _NAMES, st.sampled_from("pqr")), min_size=1, max_size=12),
)
def test_any_plant_gets_a_map_with_everything_on_it(nodes, links):
    plant = PlantMap(nodes, links)
    plan = json.loads(json.dumps(plant.as_json(), allow_nan=False))

    assert all(plant.node_at(link.from_node) and plant.device_at(link.device) for link in links)
    if not plan["to_scale"]:
        assert all(one["at"] != other["at"] for one, other in combinations(plan["places"], 2))
