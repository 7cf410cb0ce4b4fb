"""A site's transaction that takes tables in any order never dies of a read, nor hides rows from it."""

import time
from concurrent.futures import ThreadPoolExecutor

import psycopg
import pytest

from fabroute.jobs.rebuild.log_loading import load_log
from fabroute.server.routing.records import HOUR
from fabroute.server.running import local_server
from fabroute.storage.connection.database import describe_failure, limit_lock_waits
from fabroute.storage.connection.locks import lock_tables
from fabroute.v1 import routing_pb2 as pb
from tests.server.serving import MOMENT, eventually, peek, select_request, sql
from tests.sites import is_blocked

DEADLOCK_SECONDS = 0.2


@pytest.fixture
def site(plant_url, databases):
    """Its sessions, and fabroute's, look for deadlocks sooner than usual."""
    name = psycopg.conninfo.conninfo_to_dict(plant_url)["dbname"]
    databases.execute(f"ALTER DATABASE {name} SET deadlock_timeout = '{DEADLOCK_SECONDS}s'")
    with psycopg.connect(plant_url) as connection:
        yield connection


def truncate_slowly(site, plant, first, *others):
    """The others come after fabroute's session has looked for a deadlock, so the site's would find it."""
    site.execute(f"TRUNCATE fabroute.{first}")
    eventually(lambda: is_blocked(plant))
    time.sleep(1.5 * DEADLOCK_SECONDS)
    for table in others:
        site.execute(f"TRUNCATE fabroute.{table}")


@pytest.mark.parametrize(
    "tables",
    [
        ("edge_traversal", "transport_command", "decision"),
        ("telemetry_event", "edge_traversal", "transport_command"),
        ("change_note", "decision"),
    ],
)
def test_the_server_gives_way_and_answers_as_soon_as_the_site_is_done(site, plant, tables):
    with local_server(plant) as server:
        before = peek(server.stub)
        site.execute(f"LOCK fabroute.{tables[0]}")
        # Its fallback has the decision log waiting too.
        locked_out = server.stub.SelectRoute(select_request(at=MOMENT + 2 * HOUR))
        assert locked_out.fallback_reason == pb.FALLBACK_REASON_DATABASE_UNAVAILABLE
        truncate_slowly(site, plant, *tables)
        site.rollback()
        assert eventually(lambda: peek(server.stub) == before, seconds=2)
        assert server.flush()
    assert sql(plant, "SELECT count(*) FROM fabroute.decision") == [(1,)]


@pytest.mark.parametrize(
    "tables",
    [
        ("node", "edge", "edge_traversal"),
        ("telemetry_event", "device", "transport_command", "closure", "node"),
    ],
)
def test_a_rebuild_gives_way_and_sees_the_reloaded_rows(site, plant, tables):
    site.execute("INSERT INTO fabroute.node (node_id, relay) VALUES ('A', false)")
    site.execute("INSERT INTO fabroute.edge (from_node, to_node) VALUES ('A', 'B')")
    site.execute("INSERT INTO fabroute.device VALUES ('LIFT')")
    site.execute("INSERT INTO fabroute.closure (starts_at, device) VALUES ('2000-01-01Z', 'LIFT')")
    for table in tables:
        site.execute(f"CREATE TEMP TABLE kept_{table} AS TABLE fabroute.{table}")
    site.commit()
    before = load_log(plant, MOMENT - HOUR, MOMENT)
    with ThreadPoolExecutor(1) as thread, site.transaction():
        site.execute(f"LOCK fabroute.{tables[0]}")
        loading = thread.submit(load_log, plant, MOMENT - HOUR, MOMENT)
        # Leaving commits first, and then waits for the thread.
        truncate_slowly(site, plant, *tables)
        for table in tables:
            site.execute(f"INSERT INTO fabroute.{table} TABLE kept_{table}")
    assert loading.result() == before


def test_a_locked_partition_is_waited_for_without_holding_its_table(site, plant):
    site.execute("CREATE TABLE fabroute.parted (n int) PARTITION BY LIST (n)")
    site.execute("CREATE TABLE fabroute.part PARTITION OF fabroute.parted DEFAULT")
    site.commit()
    site.execute("TRUNCATE fabroute.part")
    with ThreadPoolExecutor(1) as thread, plant.connect() as connection:
        locking = thread.submit(lock_tables, connection, ["node", "parted"])
        time.sleep(1.5 * DEADLOCK_SECONDS)
        assert not locking.done()
        site.execute("TRUNCATE fabroute.parted, fabroute.node")
        site.commit()
        locking.result()


def test_a_reader_with_a_limit_says_that_a_table_is_locked(site, plant):
    limit_lock_waits(plant, 1)
    site.execute("LOCK fabroute.device")
    with pytest.raises(Exception, match="lock") as raised:
        load_log(plant, MOMENT - HOUR, MOMENT)
    assert "locked by another session" in describe_failure(raised.value)
