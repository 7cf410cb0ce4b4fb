import re
import shlex
from pathlib import Path

import pytest

from tests.jobs.importer.exports import COLUMNS, EVENTS, HEADER, ROWS, TIMES, ZONE, cells, separated

THEIRS = ["JobNo", "STEP", "SrcPort", "DstPort", "CRANE_ID", "QueueTime", "ENTRY_DT", "LEAVE_DT"]
EXPORT = separated(cells(header=THEIRS))


def test_the_suggested_mapping_loads_the_file(site):
    message = site.refusal(EXPORT, *ZONE)
    assert all(repr(name) in message for name in THEIRS)
    site.load(EXPORT, *ZONE, *shlex.split(re.search("add: (.*)", message)[1]))
    assert site.traversals() == ROWS


def test_a_file_of_names_and_codes(site):
    columns = "\n".join(f'{theirs.lower()} = "{ours}"' for theirs, ours in zip(THEIRS, COLUMNS, strict=True))
    kept = site.save(
        f'[columns]\n{columns}\nRC = "outcome"\n[outcome]\n0 = "completed"\n4 = "aborted"', "m.toml"
    )
    codes = ["RC", "4", *"0" * 11]
    table = [[*row, code] for row, code in zip(cells(header=THEIRS), codes, strict=True)]
    assert site.load(separated(table), *ZONE, "--map", kept)["warnings"] == []
    assert site.traversals() == ROWS
    assert site.column("outcome", "edge_traversal") == ["aborted"] + ["completed"] * 11


def test_event_kinds(site):
    rows = "".join(f"2026-05-19T08:00:00Z,N1,{kind},1\n" for kind in ("VHL_WAIT", "Zone Busy", "DOOR"))
    summary = site.load(EVENTS + rows, "--map", "vhl_wait=waiting")
    assert site.column("kind", "telemetry_event") == ["DOOR", "waiting", "zone_busy"]
    assert len(summary["warnings"]) == 1 and "--map 'DOOR'=KIND" in summary["warnings"][0]


def test_an_unknown_result_code_is_reported(site):
    summary = site.load(f"{HEADER.rstrip()},outcome\n1,1,A,B,,{TIMES},OK\n")
    assert "--map 'OK'=completed" in summary["warnings"][0]


def test_a_column_left_out_is_reported_with_its_mapping(site):
    summary = site.load(separated(cells(header=[*COLUMNS[:4], "CRANE", *COLUMNS[5:]])), *ZONE)
    assert "--map CRANE=device" in summary["warnings"][0]


def test_an_earlier_time_is_not_left_out(site):
    site.follow(separated(cells(header=[*COLUMNS[:5], "QueueTime", *COLUMNS[6:]])), *ZONE)
    assert site.traversals() == ROWS


def test_entry_and_leave_times_alone(site):
    summary = site.load(separated([row[:4] + row[6:] for row in cells()]), *ZONE)
    assert site.traversals() == [(*row[:4], None, None, *row[6:]) for row in ROWS]
    assert summary["warnings"][0].startswith("12 rows with no queued_at")


def test_telemetry_that_lacks_a_column_is_not_taken_for_nodes(site):
    message = site.refusal("TS,node_id,kind,value\n2026-05-19T08:00:00Z,N1,waiting,1\n")
    assert "--map TS=observed_at" in message


def test_two_columns_of_one_name(site):
    assert "are both to_node" in site.refusal(f"{HEADER.rstrip()},To Node\n1,1,A,B,,{TIMES},C\n")


@pytest.mark.parametrize(
    ("entry", "cause"),
    [
        ("JobNo=comand_id", "Did you mean command_id?"),
        ("command_id=JobNo", "your own name first"),
        ("JobNo=", "a name on each side"),
        ("missing.toml", "No such file"),
        ("0=completed,0=aborted", "two meanings"),
    ],
)
def test_a_wrong_mapping(site, entry, cause):
    assert cause in site.refusal(EXPORT, "--map", entry)


def test_the_mapping_on_the_import_page_serves_two_tables(site):
    page = (Path(__file__).parents[4] / "docs/fab-engineers/import.md").read_text()
    kept = site.save(re.search(r"```toml\n(.*?)```", page, re.DOTALL)[1], "site.toml")
    site.load("LOG_TIME,node_id,kind,value\n260519080000,01,CarrierWaitIn,1\n", *ZONE, "--map", kept)
    site.load("JOB_ID,LOG_TIME,origin,destination,path\n07,260519080000,01,02,01>02\n", *ZONE, "--map", kept)
    assert site.column("kind", "telemetry_event") == ["waiting"]
    assert site.column("decided_at", "transport_command") == site.column("observed_at", "telemetry_event")
