from itertools import combinations, pairwise, product
from statistics import fmean

import networkx
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fabroute.server.routing.answer import Status
from fabroute.server.routing.candidates.generator import Generator
from fabroute.server.routing.candidates.screening import Screen
from fabroute.server.routing.records import Node
from fabroute.server.routing.request import Closures, Request
from fabroute.server.routing.settings import PolicySettings
from tests.server.routing.scenes import reference_of, trips_along

searches = pytest.mark.parametrize("search", ["diverse", "shortest"])


def generate(log, origin, destination, asked=None, min_traversals=1, **policy):
    reference = reference_of(log)
    policy = PolicySettings(**policy)
    generator = Generator(reference, Screen(reference.graph, min_traversals, policy.max_path_edges), policy)
    return list(generator.candidates(Request("c", origin, destination, 0, **(asked or {}))).routes)


def spelled(*arguments, **options):
    return ["".join(route) for route in generate(*arguments, **options)]


@searches
@settings(max_examples=60)
@given(
    seconds=st.dictionaries(
        st.sampled_from([u + v for u, v in product("ABCDEF", repeat=2) if u != v]),
        st.integers(1, 30),
        min_size=10,
    ),
    tool=st.sampled_from("BCDE"),
)
def test_candidates_against_every_simple_path(search, seconds, tool):
    log = trips_along(list(seconds), seconds)
    log.nodes = [Node(name, relay=name != tool) for name in "ABCDEF"]
    network = networkx.DiGraph([tuple(edge) for edge in seconds])
    network.add_nodes_from("AF")
    allowed = ["".join(path) for path in networkx.all_simple_paths(network, "A", "F") if tool not in path]
    cost = {path: sum(seconds[u + v] for u, v in pairwise(path)) for path in allowed}
    within = sorted(value for value in cost.values() if value <= 2 * min(cost.values()))

    found = spelled(log, "A", "F", candidate_search=search, candidate_count=5)
    costs = [cost[path] for path in found]
    assert len(set(found)) == len(found) <= 5
    assert costs[:1] == within[:1] and set(costs) <= set(within)
    if search == "shortest":
        assert costs == within[:5]


@searches
def test_a_carrier_passes_only_through_nodes_seen_mid_path_or_marked_as_relays(search):
    log = trips_along(["ARD", "AT", "TD", "AM", "MD", "ANMD"], {"AN": 1, "NM": 1})
    log.nodes = [Node("N", relay=False)]
    assert sorted(spelled(log, "A", "D", candidate_search=search)) == ["AMD", "ARD"]
    log.nodes.append(Node("T", relay=True))
    assert sorted(spelled(log, "A", "D", candidate_search=search)) == ["AMD", "ARD", "ATD"]


@searches
def test_paths_can_be_held_to_the_turns_that_the_log_shows(search):
    log = trips_along(["AXB", "CXD"])
    assert spelled(log, "A", "D", candidate_search=search) == ["AXD"]
    assert spelled(log, "A", "D", candidate_search=search, seen_turns_only=True) == []
    assert spelled(log, "A", "B", candidate_search=search, seen_turns_only=True) == ["AXB"]


@searches
@pytest.mark.parametrize(
    "asked",
    [
        {"closed": Closures(nodes=frozenset("BZ"))},
        {"closed": Closures(edges=frozenset([("B", "D")]))},
        {"closed": Closures(devices=frozenset(["LIFT"]))},
        {"visited": ("B", "A")},
    ],
)
def test_the_search_goes_round_a_closure_however_far(search, asked):
    log = trips_along(["ABD", "ACD"], {"AC": 500}, {"BD": "LIFT"})
    assert spelled(log, "A", "D", candidate_search=search) == ["ABD"]
    assert spelled(log, "A", "D", asked, candidate_search=search) == ["ACD"]


@searches
def test_rare_edges_and_long_paths_are_not_generated(search):
    log = trips_along(["AD", "ABD", "ABD"])
    assert spelled(log, "A", "D", min_traversals=2, candidate_search=search) == ["ABD"]
    assert spelled(log, "A", "D", max_path_edges=1, candidate_search=search) == ["AD"]


def test_long_paths_really_differ():
    """Two rails join the ends. The quicker has a siding at every stop, which fills a k-shortest list."""
    quick = ["O", *(f"q{n}" for n in range(20)), "D"]
    slow = ["O", *(f"s{n}" for n in range(26)), "D"]
    sidings = [[*quick[:n], f"siding{n}", *quick[n:]] for n in range(2, 20)]
    log = trips_along([quick, slow, *sidings])

    def shared(search):
        paths = [set(pairwise(path)) for path in generate(log, "O", "D", candidate_search=search)]
        return fmean(len(a & b) / len(a) for a, b in combinations(paths, 2))

    assert tuple(slow) in generate(log, "O", "D")
    assert tuple(slow) not in generate(log, "O", "D", candidate_search="shortest")
    assert shared("diverse") < shared("shortest")


@pytest.mark.parametrize(
    ("route", "asked", "status", "named"),
    [
        ("A", {}, Status.INFEASIBLE, "no edge"),
        ("BD", {}, Status.INFEASIBLE, "starts at B"),
        ("AB", {}, Status.INFEASIBLE, "ends at B"),
        ("ABAD", {}, Status.INFEASIBLE, "loops through A"),
        ("AWXYD", {}, Status.INFEASIBLE, "limit is 3"),
        ("ABD", {"closed": Closures(nodes=frozenset("B"))}, Status.INFEASIBLE, "node B"),
        ("ABD", {"closed": Closures(edges=frozenset([("A", "B")]))}, Status.INFEASIBLE, "A>B"),
        ("ABD", {"closed": Closures(devices=frozenset(["LIFT"]))}, Status.INFEASIBLE, "LIFT"),
        ("ABD", {"visited": ("B",)}, Status.INFEASIBLE, "back through B"),
        ("AZD", {}, Status.UNSUPPORTED, "node Z"),
        ("ABCD", {}, Status.UNSUPPORTED, "edge B>C"),
        ("ACD", {}, Status.UNSUPPORTED, "1 of the 2"),
    ],
)
def test_a_refused_candidate_is_told_why(route, asked, status, named):
    graph = reference_of(trips_along(["ABD", "ABD", "ACD"], devices={"BD": "LIFT"})).graph
    (refusal,) = Screen(graph, 2, 3).screen([route], Request("c", "A", "D", 0, **asked)).refusals
    assert refusal.status == status and named in refusal.detail
