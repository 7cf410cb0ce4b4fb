from itertools import pairwise

from fabroute.jobs.plant.guessed_edges import guess_edges
from fabroute.server.routing.records import DeclaredEdge, Traversal
from tests.sites import count, insert, sql


def log(engine, *trips):
    """Each trip is its device and its nodes."""
    moves = [
        Traversal(str(number), seq, *pair, device, 0, 1, 2)
        for number, (device, *nodes) in enumerate(trips)
        for seq, pair in enumerate(pairwise(nodes))
    ]
    insert(engine, "edge_traversal", moves)


def test_the_file_imports_as_it_is_and_nothing_is_stored_before(cli, engine, tmp_path):
    log(engine, ("吊车", "007", "B, left"), ("吊车", "C", "D"), ("吊车", "E", "D"))
    insert(engine, "edge", [DeclaredEdge("E", "B, left", None, enabled=False)])
    insert(engine, "edge_traversal", [Traversal("lost", 1, "X", "Y", "吊车", 0, 1, 2, "aborted")])
    file = tmp_path / "guessed.csv"
    assert cli("edges", "guess", "-o", file).code == 0
    assert file.read_text("utf-8-sig") == cli("edges", "guess").out
    assert count(engine, "edge") == 1
    assert "exists already" in cli("edges", "guess", "-o", file).err
    assert len(cli("edges", "guess", "--with-seen", "--json").json["edges"]) == 2 + 3

    assert cli("import", file).code == 0
    stored = sql(engine, "SELECT from_node, to_node, device FROM fabroute.edge WHERE enabled ORDER BY 1")
    assert stored == [("007", "D", "吊车"), ("C", "B, left", "吊车")]
    assert cli("edges", "guess", "--json").json["edges"] == []


def test_a_shuttle_is_not_sent_from_a_stocker_to_the_same_stocker():
    cranes = {(f"{name}-in", f"{name}-out", name) for name in "ABC"}
    shuttle = {(f"{start}-out", f"{end}-in", "loop") for start, end in ("AB", "BC", "CA")}
    guessed = guess_edges(cranes | shuttle, set(), {}).edges
    assert guessed == [(f"{start}-out", f"{end}-in", "loop") for start, end in ("AC", "BA", "CB")]


def test_a_track_gets_no_short_cuts_and_a_crane_with_shelves_does(cli, engine):
    log(engine, ("belt", "P", "Q", "R", "S"), ("crane", "in", "shelf", "out"))
    found = cli("edges", "guess", "--json").json
    assert found["edges"] == [{"from_node": "in", "to_node": "out", "device": "crane"}]
    assert list(found["left_out"]) == ["belt"]


def test_a_device_with_too_many_ports_is_left_out():
    guesses = guess_edges({(f"a{n}", f"b{n}", "all") for n in range(400)}, set(), {})
    assert (guesses.edges, list(guesses.left_out)) == ([], ["all"])


def test_no_formula_reaches_the_file(cli, engine):
    log(engine, ("crane", "=1+1", "B"), ("crane", "C", "D"))
    finished = cli("edges", "guess")
    assert finished.out == "from_node,to_node,device\nC,B,crane\n"
    assert "Left out 1 edge" in finished.err


def test_a_log_without_devices_says_what_is_missing(cli, engine):
    log(engine, (None, "A", "B"))
    finished = cli("edges", "guess")
    assert (finished.code, finished.out) == (1, "")
    assert "`device` column" in finished.err
