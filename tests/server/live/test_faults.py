"""A database that is stopped, crashed, frozen, locked or out of connections, and callers that never wait."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor

import grpc
import pytest

from fabroute.server.live import turns
from fabroute.server.routing.records import DAY, HOUR
from fabroute.server.rpc.client import open_channel
from fabroute.server.running import local_server
from fabroute.server.settings import ServerSettings
from fabroute.storage.connection.bounded import BoundedConnection
from fabroute.storage.schema import SchemaMismatch
from fabroute.v1 import routing_pb2 as pb
from tests.conftest import connected
from tests.server.processes import FAULTS, own_postgres
from tests.server.serving import (
    MOMENT,
    eventually,
    failure,
    fill,
    is_serving,
    peek,
    score_request,
    select_request,
    sql,
)

UNAVAILABLE = pb.FALLBACK_REASON_DATABASE_UNAVAILABLE


@pytest.fixture(scope="module")
def postgres():
    with own_postgres() as postgres:
        with connected(postgres.url) as engine:
            fill(engine)
        yield postgres


@pytest.fixture
def plant_url(postgres):
    return postgres.url


@pytest.mark.parametrize("fault", FAULTS)
def test_an_outage_gives_fallbacks_in_time_and_service_resumes(postgres, plant, server, fault):
    before = peek(server.stub)
    # Far from MOMENT, so that these decisions are no load there.
    request = select_request(fault, MOMENT + 2 * HOUR)
    with open_channel(server.address) as channel:
        with getattr(postgres, fault)():
            started = time.monotonic()
            assert server.stub.SelectRoute(request).fallback_reason == UNAVAILABLE
            # Loosely, for a busy machine. The next time limit in the server is 2 s.
            assert time.monotonic() - started < 1.5
            assert server.stub.SelectRoute(request, timeout=1).fallback_reason == UNAVAILABLE
            code, _ = failure(lambda: server.stub.ScoreCandidates(score_request(), timeout=5))
            assert code == grpc.StatusCode.UNAVAILABLE
            eventually(lambda: not is_serving(channel))
        eventually(lambda: is_serving(channel))
    assert eventually(lambda: peek(server.stub) == before)
    assert server.flush()
    logged = sql(plant, "SELECT fallback_reason FROM fabroute.decision WHERE command_id = :id", id=fault)
    assert logged == [("database_unavailable",)] * 2


@pytest.mark.parametrize("table", ["telemetry_event", "model"])
def test_a_lock_on_any_table_gives_a_fallback_even_after_a_jump_in_time(postgres, server, table):
    peek(server.stub)
    with postgres.locked(table):
        answer = server.stub.SelectRoute(select_request(at=MOMENT - 7 * HOUR, dry_run=True))
    assert answer.fallback_reason == UNAVAILABLE


@pytest.fixture
def slow_reload(monkeypatch):
    """Makes the next reload's long read take a second and a half. Gives whether that read has begun."""
    begun, run = threading.Event(), BoundedConnection.value

    def slowed(link, statement, parameters=(), patient=False, **options):
        if patient and not begun.is_set():
            begun.set()
            run(link, "SELECT pg_sleep(1.5)", patient=True)
        return run(link, statement, parameters, patient, **options)

    def slow_down():
        monkeypatch.setattr(BoundedConnection, "value", slowed)
        return begun

    return slow_down


def test_a_database_that_freezes_during_a_reload_holds_no_call(postgres, server, slow_reload):
    begun = slow_reload()
    request = select_request(at=MOMENT - 7 * HOUR, dry_run=True)
    call = server.stub.SelectRoute.future(request)
    assert begun.wait(10)
    with postgres.frozen():
        # Loosely, for a busy machine: the bound is a second.
        assert call.result(2.5).fallback_reason == UNAVAILABLE
    eventually(lambda: server.stub.SelectRoute(request).HasField("selected"))


def test_a_long_read_of_a_living_database_is_waited_for_up_to_a_bound(server, slow_reload, monkeypatch):
    begun = slow_reload()
    assert server.stub.SelectRoute(select_request(at=MOMENT - 7 * HOUR, dry_run=True)).HasField("selected")
    assert begun.is_set()
    begun.clear()
    monkeypatch.setattr("fabroute.server.live.advisor._LONGEST_WAIT_SECONDS", 0.3)
    assert server.stub.SelectRoute(select_request(dry_run=True)).fallback_reason == UNAVAILABLE


def test_a_dropped_session_is_no_outage(postgres, server):
    before = peek(server.stub)
    postgres.drop_sessions()
    assert peek(server.stub) == before


def test_the_server_starts_while_the_database_is_down(postgres, plant):
    postgres.cluster.stop()
    try:
        with local_server(plant) as server, open_channel(server.address) as channel:
            assert not is_serving(channel)
            assert peek(server.stub).fallback_reason == UNAVAILABLE
            postgres.cluster.start()
            eventually(lambda: peek(server.stub).HasField("selected"))
            eventually(lambda: is_serving(channel))
    finally:
        postgres.cluster.start()


def test_a_slow_reload_from_a_healthy_database_is_waited_for(plant, server):
    """With no deadline set: a first call, jumps of years, and a bulk load just before a call."""
    assert server.stub.SelectRoute(select_request(dry_run=True)).HasField("selected")
    far = server.stub.SelectRoute(select_request(at=MOMENT - 3000 * DAY, dry_run=True))
    assert far.fallback_reason == pb.FALLBACK_REASON_STALE_DATA
    sql(
        plant,
        f"""INSERT INTO fabroute.telemetry_event
            SELECT fabroute.moment({MOMENT - 6 * HOUR} + n), 'N' || n, NULL, 'waiting', 0
            FROM generate_series(1::bigint, 30000) AS n""",
    )
    assert server.stub.SelectRoute(select_request(at=MOMENT - 7 * HOUR, dry_run=True)).HasField("selected")


def test_calls_beyond_the_bound_are_refused_and_the_others_answered(postgres, plant):
    with local_server(plant, ServerSettings(max_calls=2)) as server:
        with postgres.locked():
            calls = [server.stub.SelectRoute.future(select_request(dry_run=True), 30) for _ in range(10)]
            eventually(lambda: sum(call.done() for call in calls) >= 8)
        codes = [call.code() for call in calls]
        assert (codes.count(grpc.StatusCode.RESOURCE_EXHAUSTED), codes.count(grpc.StatusCode.OK)) == (8, 2)
        eventually(lambda: peek(server.stub).HasField("selected"))


def test_a_hot_lot_is_served_first_and_a_less_urgent_call_is_shed_for_it(plant, monkeypatch):
    # So slow that there is not time for every call.
    monkeypatch.setattr(turns, "_SECONDS_A_CALL", 60)

    def send(name, priority):
        request = select_request(name)
        request.command.priority = priority
        return server.stub.SelectRoute.future(request, 30)

    with local_server(plant, ServerSettings(max_calls=4)) as server:
        peek(server.stub)
        # While the test holds the state, every call has to wait.
        with server.advisor._working:
            calls = {f"lot{priority}": send(f"lot{priority}", priority) for priority in (3, 1, 2, 4)}
            eventually(lambda: len(server.advisor._turns.in_order()) == 4)
            assert send("lot0", 0).code() == grpc.StatusCode.RESOURCE_EXHAUSTED
            calls["hot"] = send("hot", 99)
            assert calls.pop("lot1").code() == grpc.StatusCode.RESOURCE_EXHAUSTED
            eventually(lambda: len(server.advisor._turns.in_order()) == 4)
        assert all(call.result().HasField("selected") for call in calls.values())
        server.flush()
    served = sql(
        plant, "SELECT priority FROM fabroute.decision WHERE priority IS NOT NULL ORDER BY called_at"
    )
    assert served == [(99,), (4,), (3,), (2,)]


def test_concurrent_callers_at_scattered_times_each_get_their_own_answer(server):
    times = [MOMENT - hours * HOUR for hours in (0, 7, 1, 4)]
    alone = {at: peek(server.stub, at) for at in times}
    with ThreadPoolExecutor(8) as threads:
        together = list(threads.map(lambda at: peek(server.stub, at), times * 4))
    assert together == [alone[at] for at in times * 4]


def test_a_database_without_the_schema_is_not_migrated(empty_url):
    with connected(empty_url) as engine:
        with pytest.raises(SchemaMismatch, match="fabroute db upgrade"), local_server(engine):
            pass
        assert sql(engine, "SELECT to_regnamespace('fabroute')") == [(None,)]
