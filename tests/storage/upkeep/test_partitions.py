"""Partitioned tables, made as docs/dbas/partitioning.md says."""

import re
from collections import Counter
from contextlib import closing
from datetime import timedelta

import pytest

from fabroute.server.routing.records import DAY, MINUTE, SECOND, Command, Event, Traversal
from fabroute.server.routing.state.buckets import roll_up
from fabroute.storage import schema
from fabroute.storage.buckets import refresh_buckets
from fabroute.storage.change_notes import prune_notes
from fabroute.storage.connection.bounded import BoundedConnection
from fabroute.storage.reads.changes import read_changes
from fabroute.storage.retention import delete_before
from tests.conftest import connected
from tests.sites import (
    as_of_buckets,
    count,
    create_released_schema,
    insert,
    partitioning_sql,
    run_script,
    sql,
)

JANUARY = 1_767_571_200 * SECOND
FEBRUARY, MARCH = JANUARY + 31 * DAY, JANUARY + 62 * DAY
RECIPE = partitioning_sql()
ATTACH_FEBRUARY = """ALTER TABLE fabroute.telemetry_event ATTACH PARTITION february
    FOR VALUES FROM ('2026-02-01 00:00Z') TO ('2026-03-01 00:00Z')"""


def events(*times):
    return [Event(time, "A", None, "waiting", 1) for time in times]


def event_at(time):
    return f"VALUES (fabroute.moment({time}), 'A', NULL, 'waiting', 1)"


def assert_buckets_follow(engine):
    """Before the refresh and after it. Returns how many minutes that summed."""
    stored = sql(
        engine,
        "SELECT fabroute.micros(observed_at), node_id, to_node, kind, value FROM fabroute.telemetry_event",
    )
    right = Counter(roll_up([Event(*row) for row in stored]))
    assert as_of_buckets(engine) == right
    minutes = refresh_buckets(engine)
    assert as_of_buckets(engine) == right
    assert count(engine, "bucket") == right.total()
    return minutes


@pytest.fixture
def partitioned(engine, database_url):
    insert(engine, "telemetry_event", events(JANUARY, MARCH))
    run_script(database_url, RECIPE)
    assert assert_buckets_follow(engine) == 2
    return engine


def test_retention_deletes_only_old_rows(partitioned):
    times = [start + n for start in (JANUARY, MARCH) for n in range(700)]
    insert(partitioned, "telemetry_event", events(*times))
    insert(partitioned, "edge_traversal", [Traversal(str(t), 1, "A", "B", None, t, t, t) for t in times])
    assert sum(delete_before(partitioned, FEBRUARY)) == 701 + 700
    assert count(partitioned, "telemetry_event") == count(partitioned, "telemetry_other") == 701
    assert count(partitioned, "edge_traversal") == count(partitioned, "traversal_other") == 700


def test_pruning_keeps_new_notes_in_another_partition(engine):
    sql(
        engine,
        """ALTER TABLE fabroute.change_note RENAME TO plain;
        CREATE TABLE fabroute.change_note (LIKE fabroute.plain INCLUDING ALL) PARTITION BY LIST (source);
        CREATE TABLE fabroute.old PARTITION OF fabroute.change_note FOR VALUES IN ('old');
        CREATE TABLE fabroute.new PARTITION OF fabroute.change_note DEFAULT;
        INSERT INTO fabroute.change_note (source, noted_at) VALUES ('old', '2020-01-01'), ('new', now())""",
    )
    prune_notes(engine, timedelta(hours=1))
    assert sorted(sql(engine, "SELECT source FROM fabroute.change_note")) == [("new",), ("pruned",)]


def test_buckets_follow_whatever_is_done_to_a_partition(partitioned):
    # Each step, and the minutes that it makes the refresh sum.
    steps = [
        (f"INSERT INTO fabroute.telemetry_2026_01 {event_at(JANUARY + MINUTE)}", 1),
        ("UPDATE fabroute.telemetry_2026_01 SET observed_at = observed_at + interval '1 hour'", 4),
        ("CREATE TABLE february (LIKE fabroute.telemetry_event)", 0),
        (
            f"INSERT INTO february {event_at(FEBRUARY)}",
            0,
        ),
        (ATTACH_FEBRUARY, 1),
        (f"INSERT INTO february {event_at(FEBRUARY + MINUTE)}", 1),
        (
            "ALTER TABLE fabroute.telemetry_event DETACH PARTITION february; UPDATE february SET value = 5;"
            + ATTACH_FEBRUARY,
            2,
        ),
        ("ALTER TABLE fabroute.telemetry_event DETACH PARTITION february", 2),
        ("TRUNCATE fabroute.telemetry_2026_01", 2),
        (
            f"INSERT INTO fabroute.telemetry_event {event_at(JANUARY)}; DELETE FROM fabroute.telemetry_other",
            2,
        ),
        ("DROP TABLE fabroute.telemetry_2026_01", 1),
    ]
    for step, minutes in steps:
        sql(partitioned, step)
        assert assert_buckets_follow(partitioned) == minutes, step


def test_servers_follow_whatever_is_done_to_a_partition(partitioned):
    move = "VALUES ('{}', 1, 'A', 'B', NULL, NULL, NULL, '2026-01-09')"
    with closing(BoundedConnection(partitioned)) as link:

        def changes_after(statement):
            before = read_changes(link, None).position
            sql(partitioned, statement)
            return read_changes(link, before)

        for table in ("edge_traversal", "traversal_2026_01"):
            changes = changes_after(f"INSERT INTO fabroute.{table} {move.format(table)}")
            assert (changes.everything, [row[0] for row in changes.traversals]) == (False, [table])
        assert len(changes_after("DELETE FROM fabroute.traversal_2026_01").command_ids) == 2
        for statement in (
            "TRUNCATE fabroute.traversal_2026_01",
            "ALTER TABLE fabroute.edge_traversal DETACH PARTITION fabroute.traversal_other",
            "ALTER TABLE fabroute.edge_traversal ATTACH PARTITION fabroute.traversal_other DEFAULT",
            "DROP TABLE fabroute.telemetry_other",
        ):
            assert changes_after(statement).everything, statement


@pytest.mark.parametrize("role", ["origin", "replica"])
def test_a_bulk_load_leaves_one_note_on_any_table_in_any_role(partitioned, role):
    before = count(partitioned, "change_note")
    ((name,),) = sql(partitioned, "SELECT current_database()")
    sql(partitioned, f"ALTER DATABASE {name} SET session_replication_role = {role}")
    partitioned.dispose()
    insert(partitioned, "telemetry_event", events(*range(JANUARY, MARCH, DAY)))
    insert(partitioned, "transport_command", [Command(str(n), n, "A", "B", ["A", "B"]) for n in range(50)])
    assert count(partitioned, "change_note") == before + 2


def test_a_site_that_partitioned_the_released_tables_upgrades(empty_url):
    create_released_schema(empty_url)
    with connected(empty_url) as engine:
        insert(engine, "telemetry_event", events(JANUARY, MARCH))
        run_script(empty_url, re.sub(r"SELECT fabroute\..*", "", RECIPE))
        insert(engine, "telemetry_event", events(JANUARY + DAY))
        assert schema.upgrade(engine) == "0001"
        assert schema.restore_triggers(engine) == []
        assert assert_buckets_follow(engine) == 3
        sql(engine, f"INSERT INTO fabroute.telemetry_other {event_at(FEBRUARY)}")
        assert assert_buckets_follow(engine) == 1


def test_upgrade_puts_triggers_back_and_makes_up_for_what_they_missed(cli, engine):
    sql(engine, "ALTER TABLE fabroute.telemetry_event DISABLE TRIGGER USER")
    insert(engine, "telemetry_event", events(JANUARY))
    assert "triggers of telemetry_event" in cli("db", "upgrade").out
    assert assert_buckets_follow(engine) == 1
    assert "up to date" in cli("db", "upgrade").out
