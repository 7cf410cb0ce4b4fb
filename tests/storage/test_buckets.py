import math
from collections import Counter

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sqlalchemy import event, text

from fabroute.server.routing.records import DAY, MINUTE, SECOND, Bucket, Event
from fabroute.server.routing.state import buckets as method
from fabroute.storage import buckets
from fabroute.storage.buckets import refresh_buckets
from fabroute.storage.ingest.loading import copy_rows
from fabroute.storage.reads.plant_log import stream
from tests.sites import count, insert, sql

START = 1_767_571_200 * SECOND
near_minutes = st.builds(
    lambda minute, offset: START + minute * MINUTE + offset,
    st.integers(0, 4),
    st.sampled_from([-1, 0, 1, 30 * SECOND]),
)
events = st.builds(
    Event,
    near_minutes,
    st.sampled_from(["A", "007"]),
    st.sampled_from([None, "B"]),
    st.sampled_from([*method.KINDS, "door_open"]),
    st.floats() | st.sampled_from([0.1, 1.0, 2.0**-21, 3 * 2.0**-21, math.nan]),
    st.none() | near_minutes,
)
steps = st.one_of(
    st.tuples(st.just("insert"), st.lists(events, min_size=1, max_size=8)),
    st.tuples(st.sampled_from(["delete", "move"]), near_minutes),
    st.tuples(st.sampled_from(["refresh", "refresh", "truncate"]), st.none()),
)


def read(engine):
    with engine.connect() as connection:
        return Counter(map(Bucket._make, stream(connection, "buckets", START - DAY, START + DAY)))


def waiting(value, minute=0):
    return Event(START + minute * MINUTE, "A", None, "waiting", value)


def test_sql_and_the_method_know_the_same_kinds():
    assert buckets.KINDS == method.KINDS


def test_the_read_equals_the_roll_up_whatever_is_written_and_refreshed(engine):
    @settings(max_examples=25)
    @given(st.lists(steps, min_size=2, max_size=8))
    def check(sequence):
        stored = []
        for step, argument in [("truncate", None), *sequence, ("refresh", None)]:
            earlier = "WHERE observed_at < fabroute.moment(:time)"
            if step == "insert":
                insert(engine, "telemetry_event", argument)
                stored += argument
            elif step == "delete":
                sql(engine, f"DELETE FROM fabroute.telemetry_event {earlier}", time=argument)
                stored = [row for row in stored if row.observed_at >= argument]
            elif step == "move":
                later = "observed_at = observed_at + interval '90 seconds'"
                sql(engine, f"UPDATE fabroute.telemetry_event SET {later} {earlier}", time=argument)
                stored = [
                    row._replace(observed_at=row.observed_at + 90 * SECOND * (row.observed_at < argument))
                    for row in stored
                ]
            elif step == "truncate":
                sql(engine, "TRUNCATE fabroute.telemetry_event")
                stored = []
            else:
                refresh_buckets(engine)
                assert count(engine, "pending_minute") == 0
            assert read(engine) == Counter(method.roll_up(stored))

    check()


def test_a_commit_out_of_order_is_not_lost_and_holds_nobody_up(engine):
    with engine.begin() as slow:
        copy_rows(slow, "telemetry_event", [waiting(1)])
        insert(engine, "telemetry_event", [waiting(2)])
        assert refresh_buckets(engine) == 1
        assert [bucket.waiting for bucket in read(engine)] == [2]
    assert [bucket.waiting for bucket in read(engine)] == [3]
    refresh_buckets(engine)
    assert sql(engine, "SELECT waiting FROM fabroute.bucket") == [(3,)]


@pytest.mark.parametrize("after", ["DELETE FROM fabroute.pending_minute", "INSERT INTO fabroute.bucket"])
def test_a_write_in_the_middle_of_a_refresh_goes_through_and_counts(engine, after):
    insert(engine, "telemetry_event", [waiting(1)])
    unwritten = [waiting(2)]

    @event.listens_for(engine, "after_cursor_execute")
    def write(connection, cursor, statement, *_):
        if after in statement and unwritten:
            with engine.begin() as writer:
                writer.execute(text("SET LOCAL lock_timeout = '5s'"))
                copy_rows(writer, "telemetry_event", [unwritten.pop()])

    refresh_buckets(engine)
    assert [bucket.waiting for bucket in read(engine)] == [3]
    refresh_buckets(engine)
    assert sql(engine, "SELECT waiting FROM fabroute.bucket") == [(3,)]


def test_a_minutes_refresh_reads_only_that_minute(engine):
    insert(engine, "telemetry_event", [waiting(1, minute) for minute in range(1000) for _ in range(5)])
    assert refresh_buckets(engine) == 1000
    sql(engine, "ANALYZE fabroute.telemetry_event, fabroute.bucket")
    insert(engine, "telemetry_event", [waiting(1, 500)])
    tally = """SELECT sum(seq_tup_read + idx_tup_fetch) FROM pg_stat_xact_user_tables
        WHERE relname IN ('telemetry_event', 'bucket')"""
    tallies = []

    @event.listens_for(engine, "after_cursor_execute")
    def note(connection, *_):
        tallies.append(connection.connection.driver_connection.execute(tally).fetchone()[0])

    assert refresh_buckets(engine) == 1
    assert 6 <= tallies[-1] - tallies[0] <= 10


def test_impossible_times_are_stored_and_left_out(engine):
    for time in ("infinity", "-infinity", "0001-01-01 BC", "99999-01-01"):
        sql(engine, f"INSERT INTO fabroute.telemetry_event VALUES ('{time}', 'A', NULL, 'waiting', 1)")
    assert refresh_buckets(engine) == 0
    assert count(engine, "telemetry_event") == 4


def test_a_bulk_loader_in_replica_mode_is_noted(engine):
    with engine.begin() as connection:
        connection.execute(text("SET LOCAL session_replication_role = replica"))
        copy_rows(connection, "telemetry_event", [waiting(4)])
    assert [bucket.waiting for bucket in read(engine)] == [4]


def test_refresh_all_mends_a_load_past_the_triggers(cli, engine):
    insert(engine, "telemetry_event", [waiting(1)])
    assert cli("refresh", "--json").json == {"minutes": 1}
    sql(
        engine, "ALTER TABLE fabroute.telemetry_event DISABLE TRIGGER USER; TRUNCATE fabroute.telemetry_event"
    )
    insert(engine, "telemetry_event", [waiting(2, 1)])
    assert cli("refresh", "--json").json == {"minutes": 0}
    assert cli("refresh", "--all", "--json").json == {"minutes": 2}
    assert read(engine) == Counter(method.roll_up([waiting(2, 1)]))
