from contextlib import closing
from datetime import timedelta

import psycopg
import pytest
from sqlalchemy import text

from fabroute.jobs.rebuild.log_loading import LEAD_IN
from fabroute.server.routing.records import DAY, MINUTE, READING_LIFETIME, Command, Event
from fabroute.storage.change_notes import prune_notes
from fabroute.storage.connection.bounded import BoundedConnection
from fabroute.storage.ingest.loading import copy_rows
from fabroute.storage.reads.changes import LONGEST_LOOKBACK, read_changes
from fabroute.storage.retention import delete_before
from tests.sites import count, insert, sql

NOTES = "SELECT command_ids FROM fabroute.change_note ORDER BY noted_at"


def add(engine, *ids):
    insert(engine, "transport_command", [Command(name, 0, "A", "B", ["A", "B"]) for name in ids])


def age_notes(engine, interval="2 days"):
    sql(engine, f"UPDATE fabroute.change_note SET noted_at = noted_at - interval '{interval}'")


@pytest.fixture
def link(engine):
    with closing(BoundedConnection(engine)) as link:
        yield link


def test_each_statement_that_changes_rows_leaves_one_note(engine):
    add(engine, "a", "b")
    sql(engine, "UPDATE fabroute.transport_command SET command_id = 'c' WHERE command_id = 'a'")
    sql(engine, "DELETE FROM fabroute.transport_command WHERE command_id = 'b'")
    sql(engine, "DELETE FROM fabroute.transport_command WHERE false")
    add(engine, *map(str, range(2001)))
    sql(engine, "TRUNCATE fabroute.transport_command")
    noted = [ids and sorted(ids) for (ids,) in sql(engine, NOTES)]
    assert noted == [["a", "b"], ["a", "c"], ["b"], None, None]


def test_only_old_notes_are_pruned_and_they_do_not_pile_up(engine):
    for name in "abc":
        add(engine, name)
        age_notes(engine)
        prune_notes(engine)
    add(engine, "d")
    prune_notes(engine)
    assert sql(engine, NOTES) == [(None,), (["d"],)]


def test_a_server_that_missed_pruned_notes_reads_everything(engine, link):
    behind = read_changes(link, None).position
    add(engine, "a")
    age_notes(engine)
    prune_notes(engine)
    assert read_changes(link, behind).everything


def test_an_open_transaction_does_not_make_servers_read_everything(engine, link):
    with engine.begin() as lingering:
        lingering.execute(text("SELECT pg_current_xact_id()"))
        add(engine, "a")
        current = read_changes(link, None).position
        prune_notes(engine, timedelta(0))
        assert not read_changes(link, current).everything


def test_nor_does_one_in_another_database_that_has_been_open_for_days(engine, link, empty_url):
    with psycopg.connect(empty_url) as lingering:
        lingering.execute("SELECT pg_current_xact_id()")
        for name in "ab":
            add(engine, name)
            current = read_changes(link, None).position
            age_notes(engine)
            prune_notes(engine)
            assert sql(engine, NOTES) == [(None,)]
            assert not read_changes(link, current).everything


def test_a_server_that_missed_the_pruned_note_of_a_long_transaction_reads_everything(engine, link):
    with engine.begin() as lingering:
        copy_rows(lingering, "transport_command", [Command("a", 0, "A", "B", ["A", "B"])])
        add(engine, "b")
        behind = read_changes(link, None).position
    prune_notes(engine, timedelta(0))
    assert read_changes(link, behind).everything


def test_retention_makes_only_a_server_that_holds_the_deleted_rows_read_everything(engine, link):
    old, cutoff = range(0, 6000 * MINUTE, MINUTE), 10 * DAY
    insert(engine, "transport_command", [Command(str(at), at, "A", "B", ["A", "B"]) for at in old])
    insert(engine, "telemetry_event", [Event(at, "A", None, "waiting", 1) for at in old])
    before = read_changes(link, None).position
    assert sum(delete_before(engine, cutoff)) == 2 * len(old)
    live = read_changes(link, before, cutoff + 4 * DAY)
    assert not (live.everything or live.command_ids or live.unread_ids or live.telemetry_minutes)
    assert read_changes(link, before, cutoff + READING_LIFETIME).everything
    assert max(READING_LIFETIME, LEAD_IN) < LONGEST_LOOKBACK


def test_notes_restored_from_another_cluster_are_ignored_and_pruned(engine, link):
    position = read_changes(link, None).position
    sql(engine, "INSERT INTO fabroute.change_note (xid, source) VALUES ('4000000000', 'edge_traversal')")
    assert not read_changes(link, position).everything
    prune_notes(engine, timedelta(0))
    assert count(engine, "change_note") == 0
