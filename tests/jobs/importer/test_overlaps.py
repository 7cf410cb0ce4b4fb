"""Nothing lost, nothing doubled."""

import signal
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fabroute.jobs.importer.import_run import import_file
from fabroute.jobs.importer.options import ImportOptions
from tests.jobs.importer.exports import COMMANDS, EVENTS, HEADER, ROWS, TIMES, ZONE, cells, separated
from tests.sites import eventually, process, sql

AT = "2026-05-19T08:00:00Z"
WAITING = (
    "SELECT count(*) FROM pg_stat_activity WHERE datname = current_database() AND wait_event_type = 'Lock'"
)


def waiters(site):
    return sql(site.engine, WAITING)[0][0]


def test_overlapping_exports_in_different_forms(site):
    site.load(separated(cells(rows=ROWS[:8])), *ZONE)
    summary = site.load(separated(cells("%y%m%d%H%M%S", ROWS[5:]), "\t"), *ZONE)
    assert (summary["added"], summary["updated"], summary["unchanged"]) == (4, 0, 3)
    assert site.traversals() == ROWS


EXPORTED_EVENTS = st.lists(
    st.tuples(st.integers(0, 2), st.sampled_from([None, "B"]), st.integers(1, 2)), max_size=9
)


@settings(max_examples=15)
@given(st.lists(EXPORTED_EVENTS, min_size=2, max_size=3))
def test_an_event_is_stored_as_often_as_any_one_export_has_it(site, exports):
    site.clear()
    expected = Counter()
    for export in exports:
        rows = (f"2026-05-19T08:00:0{second}Z,A,waiting,{value},{to or ''}\n" for second, to, value in export)
        site.load(f"{EVENTS.rstrip()},to_node\n{''.join(rows)}")
        expected |= Counter(export)
    stored = site.rows("observed_at, to_node, value", "telemetry_event")
    assert Counter((time.second, to, value) for time, to, value in stored) == expected


UNFINISHED = "1,1,A,B,,2026-05-19 08:00:00+08,,\n"
FINISHED = f"1,1,A,B,LIFT,{TIMES}\n"


@pytest.mark.parametrize(
    "exports", [[UNFINISHED, FINISHED], [FINISHED, UNFINISHED], [UNFINISHED + FINISHED * 2 + UNFINISHED]]
)
def test_a_move_that_was_under_way_ends_up_finished(site, exports):
    site.load(HEADER + FINISHED)
    expected = site.everything()
    site.clear()
    for export in exports:
        site.load(HEADER + export)
    assert site.everything() == expected


def test_a_later_export_ends_a_command_but_keeps_its_plan(site):
    site.load(f"{COMMANDS}1,{AT},A,B,A>B\n")
    summary = site.load(f"{COMMANDS.rstrip()},ended_at\n1,{AT},A,B,A>C>B,2026-05-19T08:05:00Z\n")
    ((path, ended_at),) = site.rows("path, ended_at", "transport_command")
    assert (path, ended_at.minute) == (["A", "B"], 5)
    assert "The stored plan was kept" in summary["warnings"][0]


def test_a_key_with_two_meanings_in_one_file(site):
    message = site.refusal(f"{HEADER}1,1,A,B,,{TIMES}\n1,1,A,C,,{TIMES}\n")
    assert "line 3, column to_node: 'C' contradicts 'B' on line 2" in message


def test_a_row_that_contradicts_a_stored_one(site):
    export = separated(cells())
    site.load(export, "--timezone", "UTC")
    assert "--replace" in site.refusal(export, *ZONE)
    assert site.load(export, *ZONE, "--replace")["updated"] == 12
    assert site.traversals() == ROWS


def test_a_copy_that_lost_its_leading_zeros_is_not_loaded_again(site):
    site.load(f"{HEADER}007,1,A,B,,{TIMES}\n")
    assert "leading zeros" in site.refusal(f"{HEADER}7,1,A,B,,{TIMES}\n")
    assert site.load(f"{HEADER}7,1,A,B,,{TIMES}\n", "--replace")["added"] == 1


def test_two_imports_at_once_double_nothing(site):
    path = site.save(EVENTS + f"{AT},A,waiting,1\n" * 3)
    with ThreadPoolExecutor() as pool:
        with site.engine.begin() as holder:
            holder.exec_driver_sql("LOCK fabroute.telemetry_event IN SHARE MODE")
            loads = [pool.submit(import_file, site.engine, path, ImportOptions()) for _ in range(2)]
            eventually(lambda: waiters(site) == 2)
        assert sorted(load.result()[0].added for load in loads) == [0, 3]


def hold_the_last_key(connection):
    """An import of ROWS then stops in the middle of its INSERT, with the other rows written."""
    connection.exec_driver_sql(
        "INSERT INTO fabroute.edge_traversal (command_id, seq, from_node, to_node) VALUES (%s, %s, %s, %s)",
        ROWS[-1][:4],
    )


def test_a_row_that_the_feed_adds_meanwhile(site):
    path = site.save(separated(cells(lambda time: time.isoformat())))
    with ThreadPoolExecutor() as pool:
        with site.engine.begin() as feed:
            hold_the_last_key(feed)
            load = pool.submit(import_file, site.engine, path, ImportOptions())
            eventually(lambda: waiters(site))
        assert load.result()[0].added == 11


def test_kill_9_leaves_nothing_and_the_next_run_succeeds(site):
    path = site.save(separated([*cells(), ["9", "bad", *cells()[1][2:]]]))
    arguments = ["import", path, *ZONE, "--skip-bad-rows"]
    with site.engine.connect() as feed:
        hold_the_last_key(feed)
        with process(*arguments) as importing:
            eventually(lambda: waiters(site))
    assert importing.returncode == -signal.SIGKILL
    assert site.traversals() == [] and list(site.folder.iterdir()) == [path]
    assert site.cli(*arguments, "--json").json["loaded"][0]["added"] == 12
    assert site.traversals() == ROWS
