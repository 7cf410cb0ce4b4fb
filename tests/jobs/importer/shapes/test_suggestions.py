"""A refusal's flags are pasted, and must give the right columns."""

import pytest

from tests.jobs.importer.exports import COMMANDS, HEADER, ZONE, timed

CASES = {
    "a number is no node": (
        ("run_no,seq,source_hub,km_to_destination,destination_hub,begin,finish", "1,1,A,2.5,B,@0,@60"),
        {"from_node": "source_hub", "to_node": "destination_hub", "completed_at": "finish"},
    ),
    "hired bicycles": (
        (
            "tripduration,starttime,stoptime,start station name,start station id,end station id,bikeid",
            *("60,@0,@60,Park,31,32,900", "61,@70,@131,Pier,32,33,900"),
        ),
        {"from_node": "start station id", "completed_at": "stoptime", "carrier_id": "bikeid"},
    ),
    "names in no known language": (
        ("Quelle,Ziel,Anfang,Schluss", "A,B,@0,@60", "B,C,@60,@99"),
        {"from_node": "Quelle", "to_node": "Ziel", "started_at": "Anfang", "completed_at": "Schluss"},
    ),
    "a date for each time": (
        (
            "LOT,SRC,DST,START_DATE,START_TIME,END_DATE,END_TIME",
            "L1,A,B,2026-05-19,23:59:00,2026-05-20,00:01:00",
        ),
        {"started_at": "START_DATE+START_TIME", "completed_at": "END_DATE+END_TIME"},
    ),
    "a history of devices and ports": (
        ("CMD_ID,SRC_EQP,SRC_PORT,DST_EQP,DST_PORT,CREATE_TIME,END_TIME", "1,STK1,P1,STK2,P1,@0,@60"),
        {"origin": "SRC_EQP+SRC_PORT", "decided_at": "CREATE_TIME", "completed_at": "END_TIME"},
    ),
    "a route master": (
        ("DEV_ID,PORT_ID,NEXT_DEV_ID,NEXT_PORT_ID,USE_YN,UPD_DT", "STK1,P1,STK1,P2,N,@0"),
        {"from_node": "DEV_ID+PORT_ID", "to_node": "NEXT_DEV_ID+NEXT_PORT_ID", "enabled": "USE_YN"},
    ),
    "an on/off column is not passed over": (("from_node,to_node,mode", "A,B,OFF"), {"enabled": "mode"}),
    "a route master is no list of ports": (
        ("device,port,dst_dev,dst_port,state", "STK1,P1,STK1,P2,DOWN"),
        {"from_node": "device+port", "to_node": "dst_dev+dst_port", "enabled": "state"},
    ),
    "readings are no list of nodes": (
        ("node_id,SAMPLED,DEPTH", "A,@0,2", "A,@60,5"),
        {"observed_at": "SAMPLED", "waiting": "DEPTH"},
    ),
    "legs are no route master": (("from_node,to_node,T1,T2", "A,B,@0,@60"), {"completed_at": "T2"}),
}


@pytest.mark.parametrize("case", CASES)
def test_the_offered_flags_load_the_file(site, case):
    lines, columns = CASES[case]
    summary = site.follow(timed(*lines), *ZONE)
    assert summary["columns"].items() >= columns.items() and summary["added"] == len(lines) - 1


def test_a_list_may_say_when_it_was_edited(site):
    assert site.load(timed("node_id,updated", "A,@0"))["table"] == "node"


def test_a_saved_mapping_loads_the_next_file(site):
    export = 'LOT;"a ""b""";DEV;PT;WHEN\nL1;x;S;1;04/05/2026 08:00:00\nL1;x;S;2;04/05/2026 08:01:00\n'
    names = "--map", 'LOT=carrier_id,DEV+PT=node_id,WHEN=arrived_at,a "b"=device'
    options = *ZONE, *names, "--date-order", "dmy", "--join-with", "", "--gap", "1h"
    site.load(export, *options, "--preview", "--save-map", saved := site.folder / "site.toml")
    assert site.everything() == []
    site.load(export, "--map", saved)
    assert site.load(export, *options)["unchanged"] == 1
    assert site.rows("from_node, to_node, device", "edge_traversal") == [("S1", "S2", "x")]
    assert "not one of timezone" in site.refusal(
        export, "--map", site.save('[options]\nzone = "UTC"', "m.toml")
    )


def test_a_saved_mapping_keeps_the_answers_but_not_the_runs_start(site):
    export = "JOB,from_node,to_node,T1,T2,state,void\n{0}1,A,B,0,60,7,0\n{0}2,A,B,9,70,7,1\n"
    answers = (
        "--map",
        "JOB=command_id,T1=started_at,T2=completed_at",
        "--ignore",
        "state",
        "--leave-out",
        "void=1",
    )
    saved = site.folder / "site.toml"
    site.load(export.format("K"), *ZONE, *answers, "--run-start", "2026-05-19 08:00", "--save-map", saved)
    assert "--run-start" in site.refusal(export.format("L"), "--map", saved)
    site.load(export.format("L"), "--map", saved, "--run-start", "2026-05-20 08:00", "--ignore", "other")
    assert site.legs() == {"K1": [("A", "B", None, 0, 60)], "L1": [("A", "B", None, 86_400, 86_460)]}


def test_a_preview_shows_commands_and_what_is_missing(site):
    export = timed("carrier_id,from_node,to_node,started_at,duration_s", "F,A,B,@0,60", "F,B,C,@60,30")
    shown = site.cli("import", site.save(export), "--preview", *ZONE).out
    assert "duration   <- duration_s: 60 s | 30 s" in shown
    assert "F@20260519T000000Z took 30 s from B to C. It ended at 2026-05-19 08:01:30 +08:00." in shown
    assert "Missing: device, so" in shown and "Missing: started_at" not in shown
    assert site.everything() == []


@pytest.mark.parametrize(
    "flag",
    [
        ["--map", "Crnae=device"],
        ["--map", "seq=priority"],
        ["--date-order", "dmy"],
        ["--timezone", "Europe/Berlin"],
        ["--shape", "visits"],
        ["--gap", "5min"],
        ["--prune"],
        ["--ignore", "status"],
        ["--matrix", "seconds"],
    ],
    ids=" ".join,
)
def test_a_flag_that_changes_nothing_is_reported(site, flag):
    (warning,) = site.load(timed(HEADER.strip(), "K,1,A,B,,@0,@1,@2"), *flag)["warnings"]
    assert warning.startswith(flag[0]) and "changed nothing" in warning


def test_the_sites_zone_is_the_default(site, monkeypatch):
    monkeypatch.setenv("FABROUTE_TIMEZONE", "Asia/Taipei")
    export = f"{COMMANDS}1,2026-05-19 08:00:00,A,B,A>B\n"
    assert site.load(export, "--preview")["first_time"] == "2026-05-19T08:00:00+08:00"
    finished = site.cli("import", site.save(export), "--timezone", "Etc/GMT+8")
    assert "8 hours behind UTC" in finished.err and "08:00:00-08:00" in finished.out
