"""Where one trip ends and the next begins, and the order of its legs."""

import pytest

from tests.jobs.importer.exports import timed

VISITS = "command_id,node_id,arrived_at,departed_at"
LEGS = "command_id,from_node,to_node,started_at,completed_at"


def routes(site):
    return [legs[0][0] + "".join(leg[1] for leg in legs) for legs in site.legs().values()]


@pytest.mark.parametrize("owner", ["carrier_id", "command_id"])
def test_time_on_a_shelf_is_no_transfer(site, owner):
    rows = "F,A,@0", "F,B,@120", "F,S,@160", "F,O,@18000", "F,E,@18120"
    summary = site.load(timed(f"{owner},node_id,arrived_at", *rows))
    assert routes(site) == ["ABS", "OE"]
    assert any(note.startswith("1 row more than") and "left out" in note for note in summary["warnings"])


def test_a_carrier_seen_twice_at_a_place_stayed_there(site):
    site.load(timed("carrier_id,node_id,arrived_at", "F,A,@0", "F,S,@100", "F,S,@400", "F,B,@450"))
    assert list(site.legs().values()) == [[("A", "S", None, 0, 100), ("S", "B", 100, 400, 450)]]


def test_slow_trips_are_kept(site):
    site.load(timed("command_id,node_id,arrived_at", "K,A,@0", "K,B,@3600", "K,C,@9000"))
    assert routes(site) == ["ABC"]


@pytest.mark.parametrize(
    "lines",
    [
        (f"{VISITS},carrier_id", "1,A,@0,@10,F", "1,B,@120,@125,F", "1,X,@200,@220,G", "1,Y,@290,@295,G"),
        (VISITS, "1,A,@0,@10", "1,B,@120,@125", "1,X,@80000,@80020", "1,Y,@80090,@80095"),
        (f"{LEGS},carrier_id", "1,A,B,@0,@60,F", "1,X,Y,@30,@90,G"),
        (LEGS, "1,A,B,@0,@60", "1,X,Y,@80000,@80070"),
    ],
)
def test_an_id_that_is_used_again_makes_two_commands(site, lines):
    site.load(timed(*lines))
    assert routes(site) == ["AB", "XY"]
    later = lines[1 + len(lines) // 2 :]
    assert site.load(timed(*lines))["unchanged"] == 2 and site.load(timed(lines[0], *later))["unchanged"] == 1


def test_the_next_days_export_may_use_an_id_again(site):
    site.load(timed(LEGS, "1,A,B,@0,@60"))
    site.load(timed(LEGS, "1,A,B,@86407,@86470"))
    site.load(timed(LEGS, "1,B,C,@86480,@86530"))
    assert dict(zip(site.legs(), routes(site), strict=True)) == {"1": "AB", "1~20260520T000007Z": "ABC"}


def test_a_carrier_under_another_name_shows_an_id_used_again(site):
    site.follow(timed(f"{LEGS},seq,FOUP", "1,A,B,@0,@60,1,F", "1,X,Y,@100,@160,1,G"))
    assert routes(site) == ["AB", "XY"]


@pytest.mark.parametrize("owner", ["command_id", "carrier_id"])
def test_the_nodes_order_legs_whose_clocks_differ(site, owner):
    site.load(timed(LEGS.replace("command_id", owner), "K,B,C,@62,@90", "K,A,B,@65,@68", "K,C,D,@100,@150"))
    assert routes(site) == ["ABCD"]


def test_they_do_so_across_exports(site):
    site.load(timed(LEGS, "K,B,C,@62,@90"))
    site.load(timed(LEGS, "K,A,B,@65,@68"))
    assert routes(site) == ["ABC"]
