"""The contract's rules on time, through SQL and gRPC."""

import random
from functools import cache

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sqlalchemy import text

from fabroute.jobs.rebuild.log_loading import load_log
from fabroute.server.calls import Reply
from fabroute.server.routing.model import Model
from fabroute.server.routing.records import DAY, HOUR, MINUTE, SECOND, Command, Event, Traversal
from fabroute.server.routing.router import Router
from fabroute.server.routing.settings import PolicySettings
from fabroute.server.routing.state.buckets import telemetry_cutoff
from fabroute.server.routing.state.replay import Replay
from fabroute.server.rpc import requests, responses
from fabroute.server.running import local_server
from fabroute.storage.buckets import refresh_buckets
from fabroute.storage.ingest.loading import copy_rows
from fabroute.v1 import routing_pb2 as pb
from tests.conftest import connected
from tests.plants import small_run
from tests.server.serving import (
    BY_LIFT_A,
    DESTINATION,
    MOMENT,
    ORIGIN,
    fill,
    insert,
    model_bytes,
    peek,
    select_request,
    sql,
)

T = MOMENT + 20 * SECOND
CUTOFF = telemetry_cutoff(T)


def commands(decided_at, recorded_at=None, count=12):
    """Enough carriers bound for lift A to change any answer that sees them."""
    return [
        Command(f"extra-{n}", decided_at, "STK-1A", DESTINATION, BY_LIFT_A[1:], recorded_at=recorded_at)
        for n in range(count)
    ]


def traversals(completed_at, recorded_at=None):
    queued_at, started_at = completed_at - 50 * MINUTE, completed_at - 20 * MINUTE
    edge = ("STK-1A", "STK-2A", "LIFT-A", queued_at, started_at, completed_at, "completed", recorded_at)
    return [Traversal(f"extra-{n}", 0, *edge) for n in range(12)]


def events(observed_at, recorded_at=None):
    places = [(node, None) for node in BY_LIFT_A] + [("STK-1A", "STK-2A")]
    kinds = ("waiting", "moving", "zone_busy", "active_carriers", "crane_down")
    return [Event(observed_at, *place, kind, 500, recorded_at) for place in places for kind in kinds]


@cache
def stored_model():
    return Model.from_bytes(model_bytes())


def uncached(engine, at):
    """With no server and no mirror: the rows as training loads them, straight into the router."""
    model = stored_model()
    log = load_log(engine, at - DAY, at + 1)
    request = requests.select_call(select_request("onlooker", at, dry_run=True)).request
    answer = Router(model, PolicySettings()).select(request, Replay(log, model.reference).at(at))
    return responses.select_response(Reply(answer, at, "1", model.risk_thresholds))


@pytest.mark.parametrize(
    ("table", "unknown", "known"),
    [
        ("transport_command", commands(T), commands(T - 1)),
        ("transport_command", commands(T - MINUTE, T), commands(T - MINUTE, T - 1)),
        ("edge_traversal", traversals(T), traversals(T - 1)),
        ("edge_traversal", traversals(T - MINUTE, T), traversals(T - MINUTE, T - 1)),
        ("telemetry_event", events(CUTOFF), events(CUTOFF - 1)),
        ("telemetry_event", events(CUTOFF - 1, T), events(CUTOFF - 1, T - 1)),
    ],
)
def test_a_row_counts_from_exactly_the_microsecond_after_it_is_known(plant, server, table, unknown, known):
    before = peek(server.stub, T)
    assert before.HasField("selected")
    insert(plant, table, unknown)
    assert peek(server.stub, T) == before
    if table != "telemetry_event":
        sql(plant, f"DELETE FROM fabroute.{table} WHERE command_id LIKE 'extra-%'")
    insert(plant, table, known)
    assert peek(server.stub, T) != before


def test_ended_at_counts_only_once_it_has_passed(plant, server):
    empty = peek(server.stub, T)
    insert(plant, "transport_command", commands(T - MINUTE))
    loaded = peek(server.stub, T)
    end = "UPDATE fabroute.transport_command SET ended_at = fabroute.moment(:t) WHERE command_id ~ '^extra'"
    sql(plant, end, t=T + 1)
    assert peek(server.stub, T) == loaded != empty
    sql(plant, end, t=T - 1)
    assert peek(server.stub, T) == empty


OWN_TIMES = {
    "transport_command": "decided_at",
    "edge_traversal": "completed_at",
    "telemetry_event": "observed_at",
}
ROWS = {"transport_command": commands, "edge_traversal": traversals, "telemetry_event": events}
offsets = st.sampled_from([0, 1, SECOND, MINUTE]) | st.integers(0, HOUR)


def test_no_change_to_unknown_rows_changes_an_answer(plant, server):
    @settings(max_examples=20)
    @given(
        st.sampled_from([0, 1, MINUTE - 1]) | st.integers(0, 5 * MINUTE),
        st.lists(
            st.tuples(
                st.sampled_from(list(ROWS)),
                st.sampled_from(["add", "add late", "change", "delete"]),
                offsets,
            ),
            min_size=1,
            max_size=4,
        ),
    )
    def holds(after_moment, edits):
        t = MOMENT + after_moment
        before = peek(server.stub, t)
        assert before.HasField("selected")
        for table, edit, offset in edits:
            own, first_unknown = OWN_TIMES[table], telemetry_cutoff(t) if table == "telemetry_event" else t
            unknown = f"""({own} >= fabroute.moment({first_unknown + offset})
                AND {own} < fabroute.moment({first_unknown + offset + 30 * SECOND})
                OR recorded_at >= fabroute.moment({t}))"""
            if edit == "delete":
                sql(plant, f"DELETE FROM fabroute.{table} WHERE {unknown}")
            elif edit == "change":
                change = {
                    "transport_command": "path = '{STK-1A,STK-2A}'",
                    "edge_traversal": "device = 'LIFT-A'",
                }
                sql(plant, f"UPDATE fabroute.{table} SET {change.get(table, 'value = 99')} WHERE {unknown}")
            else:
                late = edit == "add late"
                rows = (
                    ROWS[table](t - 3 * MINUTE, t + offset) if late else ROWS[table](first_unknown + offset)
                )
                if table != "telemetry_event":
                    rows = [row._replace(command_id=f"{next(serials)}") for row in rows]
                insert(plant, table, rows)
            assert peek(server.stub, t) == before
        # A jump makes the server read everything again.
        peek(server.stub, t - DAY)
        assert peek(server.stub, t) == before

    serials = iter(range(10**6))
    holds()


def test_a_live_feed_gives_the_answers_of_tables_that_hold_the_whole_future(server, engine):
    run = small_run()
    fill(engine, run.before(MOMENT))
    with local_server(engine) as fed:
        last = MOMENT
        for t in range(MOMENT + 47 * SECOND, MOMENT + 25 * MINUTE, 47 * SECOND):
            with engine.begin() as connection:
                for (table, own), rows in zip(
                    OWN_TIMES.items(), (run.commands, run.traversals, run.events), strict=True
                ):
                    copy_rows(connection, table, (row for row in rows if last <= getattr(row, own) < t))
            answer, last = peek(fed.stub, t), t
            assert answer.HasField("selected")
            assert answer == peek(server.stub, t)


def test_cached_answers_equal_uncached_ones_whatever_the_order_of_times_and_writes(plant, server):
    chance, t = random.Random(1), MOMENT
    writes = [
        "DELETE FROM fabroute.edge_traversal WHERE completed_at BETWEEN {start} AND {end}",
        "DELETE FROM fabroute.transport_command WHERE decided_at BETWEEN {start} AND {end}",
        """UPDATE fabroute.transport_command SET decided_at = decided_at - interval '5 hours'
           WHERE decided_at BETWEEN {start} AND {end}""",
        """UPDATE fabroute.edge_traversal SET recorded_at = completed_at + interval '4 minutes'
           WHERE completed_at BETWEEN {start} AND {end}""",
        """UPDATE fabroute.telemetry_event SET observed_at = observed_at - interval '7 minutes', value = 40
           WHERE observed_at BETWEEN {start} AND {end}""",
    ]
    steps = [1, 20 * SECOND, MINUTE, 4 * MINUTE, 30 * MINUTE, -SECOND, -9 * MINUTE, -40 * MINUTE, 3 * HOUR]
    routed = 0
    for number in range(18):
        t = MOMENT - 5 * HOUR + (t + steps[number % len(steps)] - MOMENT + 5 * HOUR) % (7 * HOUR)
        start = t + chance.randrange(-6 * MINUTE, 2 * MINUTE)
        between = {"start": f"fabroute.moment({start})", "end": f"fabroute.moment({start + 2 * MINUTE})"}
        sql(plant, chance.choice(writes).format(**between))
        server.stub.SelectRoute(select_request(f"own-{chance.randrange(8)}", t))
        cached = peek(server.stub, t)
        assert server.flush()
        assert cached == uncached(plant, t)
        routed += cached.HasField("selected")
    assert routed > 12


def test_a_command_asked_about_over_and_over_counts_by_its_standing_calls(plant, server):
    chance = random.Random(2)
    for _ in range(60):
        at, origin = T + chance.randrange(-12, 3) * MINUTE, chance.choice([ORIGIN, "STK-1A", "STK-1C"])
        server.stub.SelectRoute(select_request(f"stuck-{chance.randrange(3)}", at, origin))
    assert server.flush()
    for at in range(T - 13 * MINUTE, T + 15 * MINUTE, 4 * MINUTE):
        peek(server.stub, at - DAY)
        assert peek(server.stub, at) == uncached(plant, at)


def test_a_transaction_that_commits_after_a_later_one_is_seen(plant, server):
    before = peek(server.stub, T)
    with plant.begin() as slow:
        copy_rows(slow, "transport_command", commands(T - MINUTE))
        insert(plant, "transport_command", [Command("quick", T + HOUR, ORIGIN, DESTINATION, BY_LIFT_A)])
        assert peek(server.stub, T) == before
    assert before != peek(server.stub, T) == uncached(plant, T)


def test_answers_are_the_same_before_and_after_a_refresh(plant, server):
    def settled(earlier):
        answer = peek(server.stub, T)
        assert answer != earlier
        with local_server(plant) as before_refresh:
            assert peek(before_refresh.stub, T) == answer
        assert refresh_buckets(plant) > 0
        with local_server(plant) as after_refresh:
            assert peek(after_refresh.stub, T) == answer == peek(server.stub, T)
        return answer

    answer = settled(None)
    insert(plant, "telemetry_event", events(CUTOFF - 3 * MINUTE, T - 1))
    answer = settled(answer)
    sql(plant, "DELETE FROM fabroute.telemetry_event WHERE value = 500")
    answer = settled(answer)
    with plant.begin() as slow:
        copy_rows(slow, "telemetry_event", events(CUTOFF - SECOND))
        insert(plant, "telemetry_event", [Event(CUTOFF - SECOND, "STK-2C", None, "waiting", 1)])
        refresh_buckets(plant)
        answer = peek(server.stub, T)
    settled(answer)


def test_a_flood_of_late_telemetry_counts_from_the_next_minute_at_the_latest(plant, server, monkeypatch):
    monkeypatch.setattr("fabroute.server.live.mirror._REREAD_BUCKETS", 1)
    for minutes in range(3):
        peek(server.stub, T)
        insert(plant, "telemetry_event", events(CUTOFF - SECOND - minutes * MINUTE))
    assert peek(server.stub, T + MINUTE) == uncached(plant, T + MINUTE)


@pytest.mark.parametrize("count", [600, 2100])
def test_a_bulk_load_counts_in_the_next_call(plant, server, count):
    before = peek(server.stub, T)
    insert(plant, "transport_command", commands(T - MINUTE, count=count))
    assert before != peek(server.stub, T) == uncached(plant, T)


def test_a_transaction_of_countless_statements_counts_in_the_next_call(plant, server):
    before = peek(server.stub, T)
    with plant.begin() as connection:
        notes = "SELECT 'decision', '{other}' FROM generate_series(1, 6000)"
        connection.execute(text(f"INSERT INTO fabroute.change_note (source, command_ids) {notes}"))
        copy_rows(connection, "transport_command", commands(T - MINUTE))
    assert before != peek(server.stub, T) == uncached(plant, T)


def test_an_emptied_table_is_a_stale_feed(plant, server):
    assert peek(server.stub, T).HasField("selected")
    sql(plant, "TRUNCATE fabroute.telemetry_event")
    assert peek(server.stub, T).fallback_reason == pb.FALLBACK_REASON_STALE_DATA


def test_a_server_whose_notes_were_pruned_reads_everything_again(plant, server):
    before = peek(server.stub, T)
    with plant.begin() as connection:
        copy_rows(connection, "transport_command", commands(T - MINUTE))
        connection.execute(text("DELETE FROM fabroute.change_note"))
        connection.execute(
            text("""INSERT INTO fabroute.change_note (source, pruned_through)
                    VALUES ('pruned', pg_current_xact_id())""")
        )
    assert before != peek(server.stub, T) == uncached(plant, T)


def test_a_stalled_feed_is_stale_even_with_a_row_dated_next_year(plant, server):
    end = small_run().end
    insert(plant, "transport_command", commands(end + 365 * DAY))
    insert(plant, "edge_traversal", traversals(end + 365 * DAY))
    insert(plant, "telemetry_event", events(end + 365 * DAY))
    assert peek(server.stub, end).HasField("selected")
    assert peek(server.stub, end + 2 * HOUR).fallback_reason == pb.FALLBACK_REASON_STALE_DATA


def test_odd_rows_stop_no_answer(plant, server):
    peek(server.stub, T)
    sql(
        plant,
        """INSERT INTO fabroute.transport_command
               (command_id, decided_at, origin, destination, path, ended_at)
           VALUES ('empty', fabroute.moment(:t), '', '', '{}', 'infinity'),
                  ('nulls', fabroute.moment(:t), 'a', 'b', '{a,NULL,"b\\"\\\\"}', '-infinity'),
                  ('square', fabroute.moment(:t), 'a', 'b', '{{a,b},{c,d}}', NULL),
                  ('never', '-infinity', 'a', 'b', '{a,b}', NULL)""",
        t=T - SECOND,
    )
    sql(
        plant,
        """INSERT INTO fabroute.edge_traversal VALUES
           ('never', 1, 'STK-1A', 'STK-2A', NULL, '-infinity', 'infinity', fabroute.moment(:t), NULL, NULL),
           ('never', 2, 'a', 'a', '', NULL, NULL, 'infinity', 'odd', '-infinity'),
           ('never', 3, 'a', 'b', NULL, NULL, NULL, NULL, NULL, NULL)""",
        t=T - SECOND,
    )
    odd_values = (float("nan"), float("inf"), 1e308)
    insert(plant, "telemetry_event", [Event(CUTOFF - 1, ORIGIN, None, "waiting", v) for v in odd_values])
    answer = peek(server.stub, T)
    assert answer.HasField("selected")
    assert answer == uncached(plant, T)


def test_the_session_time_zone_does_not_matter(databases, plant, server):
    zoned = databases.url(sql(plant, "SELECT current_database()")[0][0], options="-cTimeZone=Asia/Kathmandu")
    with connected(zoned) as engine, local_server(engine) as elsewhere:
        assert sql(engine, "SHOW TimeZone")[0][0] == "Asia/Kathmandu"
        assert peek(elsewhere.stub, T) == peek(server.stub, T)
