"""Route masters with directions, with lengths and speeds, or as a matrix."""

import pytest

from tests.jobs.importer.formats.test_workbooks import workbook


def edges(site):
    return {start + end: seconds for start, end, seconds in site.rows("from_node, to_node, seconds", "edge")}


def test_our_own_directions(site):
    export = "from_node,to_node,direction,seconds\nA,B,Forward,10\nB,C,Both,12\nC,D,Backward,9\nD,E,,1\n"
    site.load(export)
    assert edges(site) == {"AB": 10, "BC": 12, "CB": 12, "DC": 9, "DE": 1}
    assert site.load(export)["unchanged"] == 5


@pytest.mark.parametrize(
    ("name", "one", "both"),
    [("方向", "单向", "双向"), ("oneway", "yes", "no"), ("BIDIR", "0", "1"), ("c3", "->", "<->")],
)
def test_a_sites_own_directions(site, name, one, both):
    site.follow(f"{name},to_node,from_node\n{one},B,A\n{both},C,B\n")
    assert edges(site).keys() == {"AB", "BC", "CB"}


def test_a_direction_that_nothing_explains_is_never_skipped(site):
    export = "from_node,to_node,direction\nA,B,1\nB,C,2\n"
    assert "mean forward, backward and both?" in site.refusal(export, "--skip-bad-rows")
    site.load(export, "--map", "direction:1=backward,direction:2=both")
    assert edges(site).keys() == {"BA", "BC", "CB"}


def test_an_edge_closed_both_ways(site):
    site.follow("node_id,to_node,starts_at,sens\nA,B,2026-05-19T08:00Z,double sens\n")
    assert site.rows("node_id, to_node", "closure") == [("A", "B"), ("B", "A")]


@pytest.mark.parametrize(
    ("names", "cells", "options"),
    [
        ("length_mm,speed_m_s", "5000,2.5", []),
        ("distance_m,speed_m_per_min", "5,150", []),
        ("length_mm,curve", "5000,0", ["--speed", "2.5 m/s"]),
        ("length_m,speed_km_h", "5,", ["--speed", "2500mm/s"]),
        ("seconds,length,speed", "2,1,1", []),
    ],
)
def test_length_and_speed_give_the_seconds(site, names, cells, options):
    site.load(f"from_node,to_node,{names}\nA,B,{cells}\n", *options)
    assert edges(site) == {"AB": 2}


@pytest.mark.parametrize(
    ("names", "cells"), [("length,speed", "5000,150"), ("Länge [mm],VMAX (m/s)", "5000,2.5")]
)
def test_other_names_and_missing_units_are_asked_about(site, names, cells):
    site.follow(f"from_node,to_node,{names}\nA,B,{cells}\n")
    assert edges(site) == {"AB": 2}


def test_a_thousands_mark_does_not_make_rails_a_thousand_times_shorter(site):
    export = "from_node;to_node;length_mm\nA;B;5.000\nB;C;12.500\nC;A;850\n"
    assert "--decimal comma" in site.refusal(export, "--speed", "2.5m/s")
    site.load(export, "--speed", "2.5m/s", "--decimal", "comma")
    assert edges(site) == pytest.approx({"AB": 2, "BC": 5, "CA": 0.34})


def test_a_length_alone_loads_and_points_to_the_speed(site):
    export = "from_node,to_node,length_mm\nA,B,5000\n"
    assert "--speed" in site.load(export)["warnings"][0] and edges(site) == {"AB": None}
    assert "is not a speed" in site.refusal(export, "--speed", "2.5")


@pytest.mark.parametrize(
    "matrix",
    [
        "FROM\\TO,1,2,3\n1,,40,75\n2,42,,\n3,-,36,\n",
        "Travel times\n\n;3;2;1\n1;75;40,0;0\n2;0;0;42\n3;0;36;0\n",
        "To\\From\t1\t2\t3\n1\t\t42\t\n2\t40\t\t36\n3\t75\t\t\n",
        "node_id,1,2,3,Total\n1,,40,75,115\n2,42,,,42\n3,,36,,36\nTotal,42,76,75,193\n",
        workbook(Times=[[None, 1, 2, 3], [1, None, 40, 75], [2, 42], [3, None, 36]]),
    ],
    ids=range(5),
)
def test_a_matrix(site, matrix):
    site.follow(matrix)
    assert edges(site) == {"12": 40, "13": 75, "21": 42, "32": 36}


def test_what_a_matrix_holds(site):
    site.follow(",A,B\nA,0,1\nB,0,0\n")
    assert edges(site) == {"AB": None}
    site.load(",A,B\nA,,1.5\nB,,0\n", "--matrix", "minutes")
    assert edges(site) == {"AB": 90}
    site.load(",A,B\nA,,5\nB,,0\n", "--matrix", "m", "--speed", "2m/s")
    assert edges(site) == {"AB": 2.5}
    assert "line 3: the row has 2 cells" in site.refusal(
        ",A,B,C\nA,,1,2\nB,3\nC,4,5,\n", "--matrix", "seconds"
    )
