"""Events, visits, histories and readings."""

import pytest

from tests.jobs.importer.exports import HEADER, timed

TWO_LEGS = [("A", "B", 0, 10, 60), ("B", "C", 60, 60, 120)]
EDGE_EVENTS = "command_id,event,event_at,from_node,to_node"
PLACE_EVENTS = "command_id,event,event_at,node_id"
HISTORY = "command_id,decided_at,origin,destination,started_at,completed_at,outcome"


@pytest.mark.parametrize("step", [1, -1], ids=["oldest first", "newest first"])
@pytest.mark.parametrize(
    ("header", "places"),
    [
        (EDGE_EVENTS, "A,B A,B A,B B,C B,C B,C"),
        (EDGE_EVENTS, "A,B , , B,C , ,"),
        (PLACE_EVENTS, "A A B B B C"),
    ],
)
def test_events_pair_into_legs(site, header, places, step):
    stages = zip(
        ["queued", "started", "completed"] * 2, (0, 10, 60, 60, 60, 120), places.split(), strict=True
    )
    rows = [f"K1,{stage},@{time},{place}" for stage, time, place in stages]
    export = timed(header, *[*rows, rows[2]][::step])
    site.load(export)
    assert site.legs() == {"K1": TWO_LEGS}
    assert site.load(export)["unchanged"] == 2


@pytest.mark.parametrize("step", [1, -1])
@pytest.mark.parametrize("cut", [1, 2])
def test_a_move_whose_events_two_exports_share(site, step, cut):
    events = "K1,queued,@0,A,B", "K1,started,@10,A,B", "K1,completed,@60,A,B"
    for rows in (events[:cut], events[cut:])[::step]:
        site.load(timed(EDGE_EVENTS, *rows))
    assert site.legs() == {"K1": TWO_LEGS[:1]}


def test_a_controllers_own_events(site):
    site.follow(
        timed(
            "LOGTIME,COMMANDID,EVENTNAME,SOURCE,DEST,VEHICLEID,RESULTCODE",
            *("@0,K1,TransferInitiated,A,B,,", "@5,,VehicleAssigned,,,V1,", "@10,K1,Transferring,,,V1,"),
            *("@20,K1,VehicleAcquireCompleted,,,V1,", "@60,K1,TransferCompleted,,,,0"),
            *("@1,K2,TransferInitiated,B,A,,", "@9,K2,TransferAbortInitiated,,,,"),
            *("@11,K2,TransferAbortCompleted,,,,", "@12,K2,TransferCompleted,,,,0"),
        )
    )
    assert site.legs() == {"K1": TWO_LEGS[:1], "K2": [("B", "A", 1, None, 11)]}
    assert site.rows("outcome, device", "edge_traversal") == [("aborted", None), ("completed", "V1")]


def test_an_unknown_event_is_never_skipped(site):
    export = timed(EDGE_EVENTS, "K1,started,@0,A,B", "K1,Unloaded,@60,A,B")
    assert "event:Unloaded=" in site.refusal(export, "--skip-bad-rows")
    site.load(export, "--map", "Unloaded=completed")
    assert site.legs() == {"K1": [("A", "B", None, 0, 60)]}


def test_a_process_logs_step_is_the_leg_to_its_station(site):
    steps = ["Cut,start,@0", "Cut,complete,@50", "Bore,schedule,@55", "Bore,start,@70", "Bore,complete,@90"]
    header = "case:concept:name,concept:name,lifecycle:transition,time:timestamp"
    summary = site.follow(timed(header, *(f"7,{step}" for step in steps)))
    assert site.legs() == {"7": [("Cut", "Bore", 55, 70, 90)]}
    assert "first place" in summary["warnings"][0]


def test_visits_become_the_legs_between_them(site):
    rows = "K1,3,C,@120,", "K1,1,A,@0,@10", "K1,2,B,@60,@60", "K1,2,B,@60,@60"
    site.follow(timed("trip,stop_sequence,station,arrival,departure", *rows))
    assert site.legs() == {"K1": TWO_LEGS}


def test_a_carriers_long_stay_is_no_wait(site):
    site.load(timed("carrier_id,node_id,arrived_at,departed_at", "F,A,@0,@10", "F,B,@60,@9000", "F,C,@9060,"))
    assert list(site.legs().values()) == [TWO_LEGS[:1], [("B", "C", None, 9000, 9060)]]


def test_visits_that_contradict_or_make_no_move(site):
    header = "command_id,seq,node_id,arrived_at"
    assert "line 3: it has the command_id and seq of line 2" in site.refusal(
        timed(header, "K,1,A,@0", "K,1,A,@99")
    )
    assert "no move can be made" in site.refusal(timed(header, "K,1,A,@0", "L,1,B,@9"))


def test_a_history_gives_commands_of_one_edge(site):
    export = timed(HISTORY, "K1,@0,A,B,@10,@60,", "K2,@1,B,A,,@11,aborted", "K3,@2,A,B,,,")
    site.load(export)
    assert site.legs() == {"K1": TWO_LEGS[:1], "K2": [("B", "A", 1, None, 11)]}
    commands = site.rows("command_id, path, ended_at IS NOT NULL", "transport_command")
    assert commands == [("K1", ["A", "B"], False), ("K2", ["B", "A"], True), ("K3", ["A", "B"], False)]
    before = site.everything()
    site.load(export)
    assert site.everything() == before


def test_a_history_takes_its_paths_from_the_legs_beside_it(site):
    site.save(timed(HISTORY, "K1,@0,A,C,@10,@120,", "K2,@5,A,D,,,"), "a.csv")
    site.save(timed(HEADER.strip(), "K1,1,A,B,,@0,@10,@60", "K1,2,B,C,,@60,@60,@120"), "b.csv")
    assert "1 command left out" in site.cli("import", site.folder).out
    assert site.column("path", "transport_command") == [["A", "B", "C"]]
    assert site.legs() == {"K1": TWO_LEGS}


def test_a_history_is_not_assumed_while_a_column_looks_like_the_path(site):
    site.follow(timed("command_id,decided_at,origin,destination,ROUTE", "K1,@0,A,C,A>B>C"))
    assert site.column("path", "transport_command") == [["A", "B", "C"]]


def test_an_end_that_every_command_has_is_no_cancellation(site):
    site.follow(timed("command_id,origin,destination,started_at,ended_at", "K1,A,B,@0,@60"))
    assert site.column("ended_at", "transport_command") == [None]
    assert site.legs() == {"K1": [("A", "B", None, 0, 60)]}


def test_a_column_for_each_kind(site):
    export = timed("observed_at,node_id,Waiting,FILL,crane_down", "@0,A,3,12,off", "@60,A,,13,")
    assert site.load(export, "--map", "FILL=stored")["added"] == 4
    assert site.load(export, "--map", "FILL=stored")["unchanged"] == 4
    expected = [("crane_down", 0), ("stored", 12), ("stored", 13), ("waiting", 3)]
    assert site.rows("kind, value", "telemetry_event") == expected
