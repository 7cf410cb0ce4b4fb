"""The route master, devices, nodes and closures."""

from datetime import datetime

from tests.jobs.importer.exports import TAIPEI, ZONE

EDGES = "from_node,to_node,device,seconds,carrier_types,enabled\n"


def edges(site):
    return site.rows("from_node, to_node, device, seconds, carrier_types, enabled", "edge")


def test_a_changed_route_master_updates_the_stored_one(site):
    first = (
        EDGES + "01,02,CAR1,30.5,SMALL>LARGE,\n01,02,CAR2,31,,on\n01,02,,9,SMALL,off\n01,02,,9,SMALL,off\n"
    )
    assert site.load(first)["added"] == 3
    assert site.load(first)["unchanged"] == 4
    summary = site.load("from_node,to_node,device,carrier_types,enabled\n01,02,CAR1,,N\n01,02,,SMALL,Y\n")
    assert (summary["added"], summary["updated"]) == (0, 2)
    assert edges(site) == [
        ("01", "02", "CAR1", 30.5, None, False),
        ("01", "02", "CAR2", 31, None, True),
        ("01", "02", None, 9, ["SMALL"], True),
    ]


def test_a_route_master_of_devices_and_ports(site):
    site.load("Device,Port,Next Device,Next Port,Enabled\nSTK1,P1,STK1,OUT,ON\nSTK1,OUT,OHS2,IN,OFF\n")
    expected = [
        ("STK1_OUT", "OHS2_IN", None, None, None, False),
        ("STK1_P1", "STK1_OUT", None, None, None, True),
    ]
    assert edges(site) == expected
    site.clear()
    names = "EQ+PT=from_node,NEQ+NPT=to_node,USE=enabled"
    site.load("EQ,PT,NEQ,NPT,USE\nSTK1,P1,STK1,OUT,1\nSTK1,OUT,OHS2,IN,0\n", "--map", names)
    assert edges(site) == expected


def test_devices_and_nodes(site):
    site.load("device_id,kind,servers\nLIFT1,Moving,2\n")
    assert site.rows("device_id, kind, servers", "device") == [("LIFT1", "Moving", 2)]
    site.load("node_id;capacity;x;y\nA;40;1,5;-2\n")
    site.load("node_id,location\nA,F1\n")
    assert site.rows("location, capacity, x, y", "node") == [("F1", 40, 1.5, -2)]


def test_a_later_export_ends_a_closure(site):
    head = "starts_at,ends_at,node_id,device\n2026-05-19 08:00:00,,A,\n"
    for end in ("", "2026-05-19 09:00:00", ""):
        site.load(f"{head}2026-05-19 08:00:00,{end},,LIFT1\n", *ZONE)
    assert site.rows("device, node_id, ends_at", "closure") == [
        ("LIFT1", None, datetime(2026, 5, 19, 9, tzinfo=TAIPEI)),
        (None, "A", None),
    ]


def test_edges_that_a_route_master_drops_are_switched_off_on_request(site):
    site.load("from_node,to_node\nA,B\nB,C\n")
    assert "--prune" in site.load("from_node,to_node\nA,B\n")["warnings"][0]
    site.load("from_node,to_node\nA,B\n", "--prune", "--preview")
    assert site.rows("from_node, enabled", "edge") == [("A", True), ("B", True)]
    for listed, kept in (("A,B", [True, False]), ("B,C", [False, True])):
        site.load(f"from_node,to_node\n{listed}\n", "--prune")
        assert [enabled for _, enabled in site.rows("from_node, enabled", "edge")] == kept


def test_a_sites_own_words_for_off(site):
    site.load("from_node,to_node,enabled,carrier_types\nA,B,D,ALL\n", "--map", "enabled:D=off")
    site.load("from_node,to_node,disabled\nB,C,Y\n")
    assert site.rows("enabled, carrier_types", "edge") == [(False, None)] * 2


def test_a_closure_must_close_something(site):
    assert "node_id or device" in site.refusal("starts_at,node_id,device\n2026-05-19T08:00Z,,\n")
