"""A column that changes what a row means is mapped, or asked about."""

import pytest

from tests.jobs.importer.exports import COMMANDS, EVENTS, HEADER, timed

LEGS = "command_id,seq,from_node,to_node,queued_at,started_at,completed_at"


def legs_with(name, *codes):
    return timed(f"{LEGS},{name}", *(f"K{at},1,A,B,@0,@5,@60,{code}" for at, code in enumerate(codes)))


def outcomes(site):
    return [outcome for _, outcome in site.rows("command_id, outcome", "edge_traversal")]


@pytest.mark.parametrize(
    ("name", "good", "bad", "outcome"),
    [
        ("X7", "OK", "Aborted by host", "aborted"),
        ("备注", "完成", "取消", "cancelled"),
        ("結果", "正常終了", "異常終了", "aborted"),
        ("Vermerk", "erledigt", "abgebrochen", "aborted"),
        ("비고", "완료", "미완료", "aborted"),
        ("is_cancelled", "0", "1", "cancelled"),
        ("success", "Y", "N", "aborted"),
        ("ERROR_CODE", "", "E17", "aborted"),
        ("RESULT", "0", "64", "aborted"),
    ],
)
def test_a_status_in_any_language(site, name, good, bad, outcome):
    site.follow(legs_with(name, good, good, bad))
    assert outcomes(site) == ["completed", "completed", outcome]


def test_a_history_with_an_earlier_time_and_states_that_only_its_moves_explain(site):
    rows = "1,9,A,B,@0,@20,@120", "2,9,B,C,@60,@100,@240", "3,4,C,A,@180,,@185", "4,6,A,B,@200,@210,@214"
    export = timed("CMD_ID,TS9,SOURCE,DEST,INS_TM,START_TIME,FINISH_TIME", *rows)
    assert "1 waited 20 s at A, then took 100 s to B." in site.refusal(export)
    site.follow(export)
    assert site.legs()["1"] == [("A", "B", 0, 20, 120)]
    assert outcomes(site) == ["completed", "completed", "aborted", "aborted"]


def test_the_first_abort_may_come_late(site):
    rows = [f"K{at:04},1,A,B,@0,@5,@60,2" for at in range(700)]
    site.follow(timed(f"{LEGS},F", *rows, "L,1,A,B,@0,@5,@6,5"))
    assert outcomes(site) == ["completed"] * 700 + ["aborted"]


def test_states_that_nothing_explains_are_asked_about_until_they_are_answered(site):
    export = legs_with("status", 3, 3, 7)
    flags = site.offer(export)
    assert "mean completed?" in site.refusal(export, *flags, "--skip-bad-rows")
    assert site.load(export, "--ignore", "status", "--preview")["added"] == 3
    site.load(export, "--map", "status=outcome,outcome:7=completed")
    assert outcomes(site) == ["3", "3", "completed"]


@pytest.mark.parametrize(
    ("table", "lines"),
    [
        ("closure", ("device,starts_at,ends_at,estado", "L1,@0,@60,confirmado", "L2,@0,@60,cancelado")),
        ("telemetry_event", (f"{EVENTS.strip()},quality", "@0,A,waiting,1,GOOD", "@1,A,waiting,999,BAD")),
        ("transport_command", (f"{COMMANDS.strip()},s", "1,@0,A,B,A>B,DONE", "2,@0,A,B,A>B,CANCELED")),
        ("edge_traversal", (f"{LEGS},cancel_time", "1,1,A,B,@0,@5,@60,", "2,1,A,B,@0,@5,@60,@60")),
        ("node", ("node_id,deleted", "A,N", "B,Y")),
    ],
)
def test_undone_rows_are_left_out_of_a_table_with_no_outcome(site, table, lines):
    assert any("1 row left out by" in warning for warning in site.follow(timed(*lines))["warnings"])
    site.load(timed(*lines[:2]), "--ignore", lines[0].rpartition(",")[2])
    assert [name for name, _ in site.everything()] == [table]


def test_a_time_of_cancellation(site):
    header = "command_id,origin,destination,decided_at,started_at,completed_at,Storniert"
    site.follow(timed(header, "1,A,B,@0,@5,@60,", "2,A,B,@0,@5,@60,@60"))
    assert outcomes(site) == ["completed", "aborted"]


def test_a_visits_status_is_that_of_the_leg_that_reaches_it(site):
    site.follow(timed("command_id,node_id,arrived_at,state", "1,A,@0,OK", "1,B,@60,OK", "1,C,@70,ABORT"))
    assert site.rows("to_node, outcome", "edge_traversal") == [("B", "completed"), ("C", "aborted")]


@pytest.mark.parametrize(
    ("lines", "column"),
    [
        (("device,starts_at,Loppu", "L1,@0,@600"), "ends_at"),
        (("command_id,node_id,arrived_at,Lahto", "1,A,@0,@10", "1,B,@60,@70"), "departed_at"),
        (("command_id,from_node,to_node,completed_at,Alku", "1,A,B,@60,@0"), "started_at"),
    ],
)
def test_a_time_that_falls_where_one_is_lacking(site, lines, column):
    assert site.follow(timed(*lines))["columns"][column] == lines[0].rpartition(",")[2]


def test_a_commands_creation_is_not_suggested_as_each_legs_queue_time(site):
    header = "command_id,from_node,to_node,created,started_at,completed_at"
    assert site.offer(timed(header, "1,A,B,@0,@10,@60", "1,B,C,@0,@70,@130")) == ["--ignore", "created"]


@pytest.mark.parametrize(
    "lines",
    [
        (
            f"{HEADER.strip()},status,shift,lot,exported,direction,note",
            *(
                "1,1,A,B,,@0,@5,@60,OK,day,L1,@9000,inbound,",
                "2,1,A,B,,@0,@5,@60,OK,night,L2,@9000,outbound,slow",
            ),
        ),
        (f"{LEGS},type", "1,1,A,B,@0,@0,@3,CNV", "1,2,B,C,@3,@5,@60,OHT", "1,3,C,D,@60,@65,@130,OHT"),
        ("device,starts_at,ends_at,type,status", "L1,@0,@60,failure,active", "L2,@0,@60,upkeep,planned"),
        ("from_node,to_node,curve,from_x,to_x,slope", "A,B,0,0,10,UP", "B,C,1,10,20,DOWN", "C,D,0,20,30,UP"),
        (f"{LEGS},on_time", "1,1,A,B,@0,@5,@60,Y", "2,1,A,B,@0,@5,@60,N"),
        ("command_id,node_id,arrived_at,logged", "1,A,@0,@2", "1,B,@60,@62", "1,C,@120,@122"),
        ("from_node,to_node,block", "A,B,0", "B,C,1", "C,D,2"),
        ("device,starts_at,planned", "L1,@0,Y", "L2,@0,N"),
        ("device_id,state", "L1,UP", "L2,DOWN"),
    ],
)
def test_columns_that_change_nothing_raise_no_question(site, lines):
    assert site.load(timed(*lines))["rows"] == len(lines) - 1
