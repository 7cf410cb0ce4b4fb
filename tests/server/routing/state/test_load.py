"""Which commands count as load, where, and for how long."""

import numpy as np
import pytest

from fabroute.server.routing.features.encoder import Encoder
from fabroute.server.routing.features.neighbourhood import POOLED, Projection
from fabroute.server.routing.network.paths import Paths
from fabroute.server.routing.records import Decision, Log
from fabroute.server.routing.request import Request
from fabroute.server.routing.settings import MethodSettings
from tests.server.routing.scenes import at, command, move, reference_of, state_of, trips_along

# Every edge is its own single-server device, and takes ten seconds.
REFERENCE = reference_of(trips_along(["ABCD", "AXD", "BYD"] * 3))
ENCODER = Encoder(
    REFERENCE, Projection.standardising(np.zeros((1, POOLED)), MethodSettings()), MethodSettings()
)


def column(name, seconds, paths, asker="asker", **rows):
    numbered = [[REFERENCE.graph.edge_index[tuple(edge)] for edge in path] for path in paths]
    state = state_of(Log(**rows), REFERENCE)
    features = ENCODER.encode(Request(asker, "", "", 0), at(seconds), Paths.of(numbered), state)
    return features[:, ENCODER.column_index[name]].tolist()


def loaded(seconds, **rows):
    """The edges that a command is at or bound for, once for each such command."""
    edges = sorted("".join(edge) for edge in REFERENCE.graph.edges)
    counts = column("commands_per_server", seconds, [[edge] for edge in edges], **rows)
    return " ".join(edge for edge, count in zip(edges, counts, strict=True) for _ in range(int(count)))


def decision(seconds, path, origin=None, call=None):
    return Decision("c", at(seconds), call or at(seconds), origin or path[0], tuple(path))


def test_a_command_counts_on_the_edges_that_it_has_left():
    rows = {
        "commands": [command("c", 0, "ABCD")],
        "traversals": [move("c", n, edge, 0, 0, 10 * n) for n, edge in enumerate(["AB", "BC", "CD"], 1)],
    }
    assert [loaded(t, **rows) for t in (0, 10, 11, 21, 31)] == ["", "AB BC CD", "BC CD", "CD", ""]


def test_a_lost_traversal_does_not_hold_a_command_back():
    rows = {"commands": [command("c", 0, "ABCD")], "traversals": [move("c", 2, "BC", 10, 10, 20)]}
    assert loaded(21, **rows) == "CD"


def test_a_command_never_counts_against_itself():
    assert loaded(1, asker="c", commands=[command("c", 0, "ABCD")], decisions=[decision(0, "AXD")]) == ""


def test_an_end_counts_only_once_it_has_passed():
    commands = [command("c", 0, "AXD", ended_at=at(50))]
    assert [loaded(t, commands=commands) for t in (50, 51)] == ["AX XD", ""]


def test_a_command_with_no_progress_stops_counting():
    assert [loaded(t, commands=[command("c", 0, "AXD")]) for t in (30, 7200)] == ["AX XD", ""]
    pile = [command(f"c{n}", 0, "AB") for n in range(4)]
    assert [loaded(t, commands=pile) for t in (6 * 3600, 6 * 3600 + 1)] == ["AB AB AB AB", ""]


def test_advice_that_no_row_bears_out_stops_counting():
    assert [loaded(t, decisions=[decision(0, "AXD")]) for t in (300, 301)] == ["AX XD", ""]


def test_traversals_with_no_command_are_no_load():
    assert loaded(11, traversals=[move("c", 1, "AB", 0, 0, 10), move("c", 2, "BC", 10, 10, 20)]) == ""


def test_a_carrier_seen_off_its_plan_stops_counting():
    rows = {"commands": [command("c", 0, "ABCD")], "traversals": [move("c", 1, "AX", 0, 0, 10)]}
    assert [loaded(t, **rows) for t in (10, 11)] == ["AB BC CD", ""]


def test_a_decision_counts_from_its_own_decision_time():
    assert [loaded(t, decisions=[decision(5, "AXD")]) for t in (4.999999, 5)] == ["", "AX XD"]


def test_a_retry_replaces_the_decision_and_a_fallback_withdraws_it():
    first = decision(5, "AXD", call=1)
    assert loaded(5, decisions=[first, decision(5, "ABCD", call=2)]) == "AB BC CD"
    assert loaded(6, decisions=[first, decision(6, "", origin="A")]) == ""


def test_the_row_overrules_the_first_decision_and_a_relays_decision_overrules_the_row():
    rows = {
        "commands": [command("c", 0, "ABCD", recorded_at=at(3))],
        "traversals": [move("c", 1, "AB", 0, 0, 10), move("c", 2, "BY", 10, 10, 20)],
        "decisions": [decision(0, "AXD"), decision(10, "BYD")],
    }
    assert [loaded(t, **rows) for t in (3, 4, 10, 11, 21)] == ["AX XD", "AB BC CD", "BY YD", "BY YD", "YD"]


def test_the_forecast_plays_the_queue_forward():
    commands = [command(f"c{n}", -n, "AB") for n in (2, 3, 4)]
    # The first is four seconds into its ten, and two more follow it.
    assert column("forecast_wait", 0, [["AB", "BC"]], commands=commands) == [26, 0]
    assert column("lead_time", 0, [["AB", "BC"]], commands=commands) == [0, 36]


def test_an_abandoned_command_is_no_stoppage_once_another_has_passed_it():
    rows = {"commands": [command("c", 0, "AB")], "traversals": [move("other", 1, "AB", 100, 100, 110)]}
    assert column("stoppage_wait", 1000, [["AB"]], **rows) == [0]


@pytest.mark.parametrize(("came_at", "left"), [(5, "AB BC CD"), (30, "")])
def test_a_command_stops_counting_once_passed_by_more_than_the_device_reorders(came_at, left):
    passing = move("other", 1, "AB", came_at, came_at, came_at + 10)
    assert loaded(41, commands=[command("c", 0, "ABCD")], traversals=[passing]) == left
