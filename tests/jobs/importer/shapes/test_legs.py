"""Legs with no number or no command."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fabroute.jobs.importer.shapes import conversion
from tests.jobs.importer.exports import ZONE, timed

BY_COMMAND = "command_id,from_node,to_node,started_at,completed_at"
BY_CARRIER = BY_COMMAND.replace("command_id", "carrier_id")
ROUTE = ["K1,A,B,@0,@60", "K1,B,C,@70,@130", "K1,C,A,@140,@200", "K1,A,B,@210,@270"]
LEGS = [
    ("A", "B", None, 0, 60),
    ("B", "C", None, 70, 130),
    ("C", "A", None, 140, 200),
    ("A", "B", None, 210, 270),
]


def test_legs_are_numbered_in_order_of_time(site):
    site.load(timed(BY_COMMAND, *ROUTE[::-1], ROUTE[1]))
    assert site.legs() == {"K1": LEGS}
    assert site.column("seq", "edge_traversal") == [1, 2, 3, 4]


def test_a_coarse_clock_is_settled_by_the_nodes(site):
    site.load(timed(BY_COMMAND, "K1,C,D,@0,@0", "K1,A,B,@0,@0", "K1,B,C,@0,@0"))
    assert [leg[0] for leg in site.legs()["K1"]] == ["A", "B", "C"]


def test_a_rest_a_jump_or_an_abort_starts_a_carriers_next_command(site):
    rows = [
        "K1,A,B,@0,@60,",
        "K2,A,B,@5,@65,",
        "K1,B,C,@70,@130,",
        "K1,C,D,@900,@960,",
        "K1,X,Y,@970,@980,aborted",
    ]
    export = timed(f"{BY_CARRIER},outcome", *rows, "K1,Y,Z,@990,@999,")
    site.load(export)
    paths = ["".join(leg[0] for leg in legs) for legs in site.legs().values()]
    assert paths == ["AB", "C", "X", "Y", "A"] and next(iter(site.legs())) == "K1@20260519T000000Z"
    site.clear()
    site.load(export, "--gap", "15min")
    assert len(site.legs()) == 4


@pytest.mark.parametrize("header", [BY_COMMAND, BY_CARRIER])
@settings(max_examples=5)
@given(st.permutations([(0, 2), (1, 3), (3, 4)]))
def test_exports_that_overlap_or_cut_a_command_come_to_the_same_legs(site, header, spans):
    site.clear()
    site.load(timed(header, ROUTE[2]))
    for start, end in spans:
        site.load(timed(header, *ROUTE[start:end]))
    assert sorted((leg for legs in site.legs().values() for leg in legs), key=lambda leg: leg[3]) == LEGS
    assert all(legs == sorted(legs, key=lambda leg: leg[3]) for legs in site.legs().values())
    before = site.everything()
    assert site.load(timed(header, *ROUTE))["unchanged"] == 4 and site.everything() == before


def test_a_later_export_finishes_a_carriers_leg(site):
    site.load(timed(BY_CARRIER, ROUTE[0], "K1,B,C,@70,"))
    site.load(timed(BY_CARRIER, *ROUTE[1:]))
    assert list(site.legs().values()) == [LEGS]


def test_a_command_at_other_times_is_a_contradiction(site):
    export = f"{BY_COMMAND}\nK1,A,B,2026-05-19 08:00:00,2026-05-19 08:01:00\n"
    site.load(export, "--timezone", "UTC")
    assert "--replace" in site.refusal(export, *ZONE)
    site.load(export, *ZONE, "--replace")
    assert site.legs() == {"K1": LEGS[:1]}


def test_with_no_id_each_leg_is_a_command(site):
    export = timed("from_node,to_node,started_at,completed_at", "A,B,@0,@60", "A,B,@0,@60", "B,C,@60,@99")
    assert site.load(export)["added"] == 3 and len(site.legs()) == 3
    assert site.load(export)["unchanged"] == 3


def test_an_id_is_not_made_up_while_a_column_looks_like_one(site):
    export = timed("JobNo,from_node,to_node,started_at,completed_at", *ROUTE)
    assert "'JobNo' may be its command_id" in site.refusal(export)
    assert site.load(export, "--shape", "legs", "--preview")["made"] == 4


@pytest.mark.parametrize(
    ("columns", "cells", "options"),
    [
        ("queued_at,queue_seconds,duration_min", "@0,10,1.5", []),
        ("completed_at,queue_duration,duration", "@100,PT10S,00:01:30", []),
        ("queued_at,started_at,TOOK", "@0,@10,90000", ["--map", "TOOK=duration_ms"]),
    ],
)
def test_durations_stand_in_for_times(site, columns, cells, options):
    site.load(timed(f"command_id,seq,from_node,to_node,{columns}", f"K1,1,A,B,{cells}"), *options)
    assert site.legs() == {"K1": [("A", "B", 0, 10, 100)]}


def test_a_carrier_with_too_many_rows_to_hold_is_refused(site, monkeypatch):
    header, rows = "carrier_id,from_node,to_node,completed_at", ("V1,A,B,@0", "V1,B,C,@60", "V1,C,D,@120")
    monkeypatch.setattr(conversion, "MOST_ROWS_AN_OWNER", 2)
    assert "more than 2 rows belong to 'carrier V1'" in site.refusal(timed(header, *rows))
    assert site.load(timed(header, *rows[:2]))["added"] == 2


def test_a_duration_with_no_unit_is_asked_about(site):
    export = timed("command_id,from_node,to_node,started_at,duration", "K1,A,B,@0,60")
    assert "'60' has no unit" in site.refusal(export)
    assert "hours and minutes" in site.refusal(export.replace(",60", ",01:00"))
    site.follow(export)
    assert site.legs() == {"K1": LEGS[:1]}


@pytest.mark.parametrize(
    "cells",
    [
        "2026-05-19,23:59:30,00:00:30",
        "19.05.2026 00:00:00,11:59:30 PM,12:00:30 AM",
        "20260519,235930,30",
        "46161,0.999652778,0.000347222",
        "2026-05-19,23:59:30,24:00:30",
        "2026-05-19T00:00:00,1899-12-30T23:59:30,1899-12-30T00:00:30",
    ],
)
def test_one_date_serves_a_move_across_midnight(site, cells):
    site.load(f"command_id,from_node,to_node,date,started_at,completed_at\nK1,A,B,{cells}\n", *ZONE)
    assert site.legs() == {"K1": [("A", "B", None, 57_570, 57_630)]}
