"""A server that has followed every change has the rows and the answers of one that starts afresh."""

import random
from collections import Counter

import pytest

from fabroute.jobs.rebuild.log_loading import load_log
from fabroute.server.calls import Reply
from fabroute.server.live import mirror
from fabroute.server.routing.records import (
    DAY,
    HOUR,
    MINUTE,
    READING_LIFETIME,
    SECOND,
    Closure,
    Event,
    Traversal,
)
from fabroute.server.routing.router import Router
from fabroute.server.routing.settings import PolicySettings
from fabroute.server.routing.state.plant_state import PlantState
from fabroute.server.rpc import requests, responses
from fabroute.storage.connection.bounded import BoundedConnection, NotQuick
from fabroute.storage.ingest.loading import copy_rows
from fabroute.storage.reads import changes
from tests.server.live.test_time import commands, stored_model, traversals
from tests.server.serving import BY_LIFT_A, MOMENT, eventually, insert, peek, select_request, sql

PLACES = [(node, None) for node in BY_LIFT_A[1:3]] + [BY_LIFT_A[1:3]]
STEPS = [0, 1, 20 * SECOND, MINUTE, 3 * MINUTE, 12 * MINUTE, -SECOND, -8 * MINUTE]
OWN_TIMES = {
    "transport_command": "decided_at",
    "edge_traversal": "completed_at",
    "telemetry_event": "observed_at",
    "closure": "starts_at",
}


def from_nothing(engine, at):
    """With no server: every row that is known, in a new state."""
    model, log = stored_model(), load_log(engine, at - READING_LIFETIME - HOUR, at + 1)
    state, rows = PlantState(model.reference), {}
    for index, table in enumerate((log.commands, log.traversals, log.decisions)):
        for row in table:
            rows.setdefault(row.command_id, ([], [], []))[index].append(row)
    for command_id, (command, moves, decisions) in rows.items():
        state.put_command(command_id, next(iter(command), None), moves, decisions)
    state.put_minutes(at - 4 * DAY, at + MINUTE, log.buckets)
    state.put_readings(at - 4 * DAY, at + MINUTE, log.readings)
    state.put_closures(log.closures)
    request = requests.select_call(select_request("onlooker", at, dry_run=True)).request
    answer = Router(model, PolicySettings()).select(request, state)
    return responses.select_response(Reply(answer, at, "1", model.risk_thresholds))


def write_something(engine, chance, t, serial):
    table = chance.choice([*OWN_TIMES, "telemetry_event"])
    at = (
        t - chance.choice([-2 * MINUTE, SECOND, 3 * MINUTE, 20 * MINUTE, 5 * HOUR]) - chance.randrange(MINUTE)
    )
    recorded_at = chance.choice([None, None, t - 1, t + 2 * MINUTE])
    if table == "closure":
        rows = [Closure(at, chance.choice([None, t + 5 * MINUTE]), device="LIFT-A", recorded_at=recorded_at)]
    elif table == "telemetry_event":
        rows = [Event(at, *chance.choice(PLACES), "crane_down", chance.choice([0, 1]), recorded_at)]
    else:
        made = commands(at, recorded_at) if table == "transport_command" else traversals(at, recorded_at)
        rows = [row._replace(command_id=f"{serial}-{row.command_id}") for row in made[:3]]
    insert(engine, table, rows)

    table, own = chance.choice(list(OWN_TIMES.items()))
    change = chance.choice(
        [
            f"DELETE FROM fabroute.{table}",
            f"UPDATE fabroute.{table} SET {own} = {own} - interval '6 minutes'",
            f"UPDATE fabroute.{table} SET recorded_at = fabroute.moment({t + MINUTE})",
        ]
    )
    newest = f"SELECT {own} FROM fabroute.{table} WHERE {own} < fabroute.moment({t}) ORDER BY 1 DESC LIMIT 3"
    sql(engine, f"{change} WHERE {own} IN ({newest})")


@pytest.fixture
def often_interrupted(monkeypatch):
    """A caller's own thread gives up at one read in three, wherever in the mirror that is."""
    chance, value = random.Random(0), BoundedConnection.value

    def interrupted(link, *arguments, **options):
        if link.hurry_until:
            link.hurry_until += 5 if chance.random() < 2 / 3 else -5
        return value(link, *arguments, **options)

    monkeypatch.setattr(BoundedConnection, "value", interrupted)


@pytest.mark.usefixtures("often_interrupted")
def test_rows_that_come_late_or_out_of_order_or_change_or_go_leave_no_trace(plant, server):
    for table, own in list(OWN_TIMES.items())[:3]:
        sql(plant, f"DELETE FROM fabroute.{table} WHERE {own} < fabroute.moment({MOMENT - HOUR})")
    chance, t, routed = random.Random(3), MOMENT, 0
    for serial in range(24):
        t += chance.choice(STEPS)
        server.stub.SelectRoute(select_request(f"own-{chance.randrange(6)}", t), timeout=30)
        write_something(plant, chance, t, serial)
        kept = peek(server.stub, t)
        assert server.flush()
        assert kept == from_nothing(plant, t)
        routed += kept.HasField("selected")
    assert routed > 18


def test_a_read_of_only_the_new_moves_misses_no_change_to_the_old(plant, server):
    """Each write touches traversals alone, of commands that the server holds."""
    held = commands(MOMENT - 5 * MINUTE, count=6)
    insert(plant, "transport_command", held)
    answers = [peek(server.stub)]

    def move(seq, edge, completed_at):
        times = completed_at - MINUTE, completed_at - 30 * SECOND, completed_at
        return [Traversal(command.command_id, seq, *edge, None, *times) for command in held]

    def is_seen():
        answers.append(peek(server.stub))
        return answers[-2] != answers[-1] == from_nothing(plant, MOMENT)

    extras = "command_id ~ '^extra'"
    insert(plant, "edge_traversal", move(0, BY_LIFT_A[:2], MOMENT - 4 * MINUTE))
    assert is_seen()
    with plant.begin() as slow:
        with slow.begin_nested():
            copy_rows(slow, "edge_traversal", move(1, BY_LIFT_A[1:3], MOMENT - 2 * MINUTE))
        insert(plant, "edge_traversal", move(2, BY_LIFT_A[2:], MOMENT - MINUTE))
        assert is_seen()
    assert is_seen()
    with plant.begin() as slow:
        slow.exec_driver_sql(
            f"UPDATE fabroute.edge_traversal SET outcome = 'aborted' WHERE {extras} AND seq = 1"
        )
        # A later transaction ends first, so the next read's snapshot has passed this one's id.
        sql(plant, "SELECT pg_current_xact_id()")
        assert peek(server.stub) == answers[-1]
    assert is_seen()
    for change in (
        f"UPDATE fabroute.edge_traversal SET completed_at = NULL WHERE {extras} AND seq = 2",
        f"UPDATE fabroute.edge_traversal SET command_id = 'new' || command_id WHERE {extras} AND seq = 1",
        f"DELETE FROM fabroute.edge_traversal WHERE {extras}",
    ):
        sql(plant, change)
        assert is_seen(), change


def test_a_closure_counts_in_the_very_next_call_with_no_reload(plant, server, monkeypatch):
    server.stub.SelectRoute(select_request("logged", shadow=True), timeout=60)
    period, given, put = server.advisor.inspect(lambda period: period), [], PlantState.put_closures
    monkeypatch.setattr(
        PlantState, "put_closures", lambda state, rows: (given.append(rows), put(state, rows))
    )
    closure = Closure(MOMENT, None, device="LIFT-A")
    insert(plant, "closure", [closure, Closure(MOMENT - 9 * DAY, MOMENT - 8 * DAY, "STK-1A")])
    peek(server.stub)
    sql(plant, "TRUNCATE fabroute.closure")
    peek(server.stub)
    assert given == [[closure], []]
    assert server.advisor.inspect(lambda now: now is period)


def test_of_old_readings_the_newest_known_is_held_and_deleting_it_uncovers_the_next(
    plant, server, monkeypatch
):
    held, put = set(), PlantState.put_readings

    def watched(state, start, end, readings):
        held.difference_update([event for event in held if start <= event.observed_at < end])
        held.update(event for event in readings if event.kind == "stored")
        put(state, start, end, readings)

    older, old, late, too_old, _ = rows = [
        Event(MOMENT - 2 * DAY, "A", None, "stored", 1),
        Event(MOMENT - DAY, "A", None, "stored", 2),
        Event(MOMENT - DAY + 1, "A", None, "stored", 3, MOMENT + HOUR),
        Event(MOMENT - 4 * DAY, "B", None, "stored", 4),
        Event(MOMENT - DAY + 2, "A", None, "stored", float("nan")),
    ]
    peek(server.stub)
    monkeypatch.setattr(PlantState, "put_readings", watched)
    insert(plant, "telemetry_event", rows)
    peek(server.stub)
    assert {event for event in held if event.node_id in (old.node_id, too_old.node_id)} == {old, late}
    sql(plant, "DELETE FROM fabroute.telemetry_event WHERE node_id = 'A' AND value = 2")
    peek(server.stub)
    assert {event for event in held if event.node_id == "A"} == {older, late}


def test_the_cheap_question_sees_any_commit_and_any_row_of_a_named_command(plant):
    link = BoundedConnection(plant)
    with plant.connect() as slow:
        slow.exec_driver_sql("DELETE FROM fabroute.model")
        sql(plant, "INSERT INTO fabroute.device VALUES ('later')")
        [(known,)] = sql(plant, "SELECT min(command_id) FROM fabroute.edge_traversal")
        # Any commit in the cluster changes the answer, such as another test's.
        seen = Counter()
        for _ in range(50):
            position = changes.read_changes(link, None).position
            seen["new"] += changes.is_unchanged(link, position, ["new"])
            seen["known"] += changes.is_unchanged(link, position, [known])
        assert (seen["new"] > 0, seen["known"]) == (True, 0)
        slow.commit()
    assert not changes.is_unchanged(link, position)
    link.close()


def test_an_abandoned_read_is_not_taken_for_the_next_ones_answer(engine):
    link, slow = BoundedConnection(engine), "SELECT $1::text FROM pg_sleep(0.05)"
    assert link.value(slow, ["first"]) == b"first"
    link.hurry_until = 1
    with pytest.raises(NotQuick):
        link.value(slow, ["abandoned"])
    link.hurry_until = None
    assert link.value(slow, ["next"]) == b"next"
    link.close()


def test_work_is_done_while_the_database_runs_the_statement(engine):
    def see_its_lock():
        with engine.connect() as other:
            held = "SELECT count(*) FROM pg_locks WHERE locktype = 'advisory' AND objid = 424242"
            eventually(lambda: other.exec_driver_sql(held).scalar())
            seen.append(True)

    link, seen = BoundedConnection(engine), []
    assert link.value("SELECT pg_try_advisory_lock(424242)", meanwhile=see_its_lock) == b"t"
    assert seen == [True]
    link.close()


def test_the_next_minute_is_read_between_calls_and_its_late_events_still_count(plant, server, monkeypatch):
    peek(server.stub, MOMENT)
    peek(server.stub, MOMENT + 30 * SECOND)
    eventually(lambda: not server.advisor.has_reading_to_do)
    read = []
    monkeypatch.setattr(
        mirror, "read_minutes", lambda *given: read.append(given[1]) or changes.read_minutes(*given)
    )

    assert peek(server.stub, MOMENT + MINUTE).candidates == from_nothing(plant, MOMENT + MINUTE).candidates
    assert MOMENT - MINUTE not in read

    peek(server.stub, MOMENT + 90 * SECOND)
    eventually(lambda: not server.advisor.has_reading_to_do)
    insert(plant, "telemetry_event", [Event(MOMENT + 50 * SECOND, *BY_LIFT_A[1:3], "crane_down", 1)])
    for at in (MOMENT + 91 * SECOND, MOMENT + 2 * MINUTE):
        assert peek(server.stub, at).candidates == from_nothing(plant, at).candidates


def test_a_closure_far_ahead_is_not_held_until_it_is_near(plant, server):
    def held(at):
        server.stub.SelectRoute(select_request("logged", at, shadow=True), timeout=60)
        return server.advisor.inspect(lambda period: len(period.state.closures))

    insert(plant, "closure", [Closure(MOMENT + DAY + 15 * MINUTE, None, device="LIFT-A")])

    assert [held(MOMENT + minutes * MINUTE) for minutes in (0, 4, 8, 12, 15)][::4] == [0, 1]
