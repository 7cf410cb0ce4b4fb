"""Tables that are fed by a real subscription, set up as docs/replication.md says."""

from collections import Counter

import pytest
from psycopg.conninfo import conninfo_to_dict

from fabroute.jobs.scheduling.refresh import refresh
from fabroute.server.routing.state.buckets import roll_up
from fabroute.server.running import local_server
from fabroute.storage import schema
from fabroute.storage.embedded.server import EmbeddedServer
from fabroute.storage.models import active_model, model_content, save_model
from fabroute.v1 import routing_pb2 as pb
from tests.conftest import Databases, connected
from tests.jobs.test_deployments import ALL, NEXT_HALF_HOUR, OLD, select_route
from tests.plants import write_run
from tests.sites import as_of_buckets, count, documented_sql, eventually, run_script, sql

PUBLISH, SUBSCRIBE = documented_sql("replication.md")


@pytest.fixture(scope="module")
def logical(tmp_path_factory):
    """A server of its own, as the level of its log needs a restart."""
    folder = tmp_path_factory.mktemp("logical")
    with EmbeddedServer(folder) as server:
        for setting in ("wal_level = logical", "fsync = off", "wal_retrieve_retry_interval = 50"):
            run_script(server.url, f"ALTER SYSTEM SET {setting}")
    with EmbeddedServer(folder) as server:
        yield Databases(server.url)


def subscribe(source_url, url):
    # Within one server, a subscription that makes its own slot would wait for itself.
    source = conninfo_to_dict(source_url)
    run_script(source_url, f"SELECT pg_create_logical_replication_slot('{source['dbname']}', 'pgoutput')")
    own_socket = f"host=/proc/self/cwd port={source['port']} dbname={source['dbname']} user={source['user']}"
    statement = SUBSCRIBE.replace("host=mcs.example dbname=mcs user=replicator", own_socket)
    run_script(url, statement.replace(";", f" WITH (create_slot = false, slot_name = {source['dbname']})"))


def copy_model(site, engine):
    with site.connect() as connection:
        version = active_model(connection)
        content = model_content(connection, version.model_id)
    save_model(engine, content, format_version=version.format_version, until=OLD.end)


@pytest.mark.system
@pytest.mark.parametrize("layout", ["plain", "partitioned"])
def test_servers_and_buckets_follow_a_subscription(logical, site, layout):
    source_url, url = (logical.url(f"{name}_{layout}") for name in ("mcs", "fab"))
    for name in ("mcs", "fab"):
        logical.execute(f"CREATE DATABASE {name}_{layout}")
    with connected(source_url) as source, connected(url) as engine:
        schema.upgrade(source)
        schema.upgrade(engine)
        if layout == "partitioned":
            run_script(url, "".join(documented_sql("partitioning.md")).replace("UNIQUE", "PRIMARY KEY"))
        run_script(source_url, PUBLISH)
        write_run(source, OLD)
        copy_model(site, engine)
        sql(engine, "DELETE FROM fabroute.change_note")

        def stale_at(time):
            return (
                select_route(server, "asked", time, dry_run=True).fallback_reason
                == pb.FALLBACK_REASON_STALE_DATA
            )

        with local_server(engine) as server:
            assert stale_at(OLD.end)
            subscribe(source_url, url)
            eventually(lambda: not sql(engine, "SELECT FROM pg_subscription_rel WHERE srsubstate <> 'r'"))
            assert not stale_at(OLD.end)
            assert as_of_buckets(engine) == Counter(roll_up(OLD.events))
            # The initial copy is noted once for each table, not row by row.
            assert count(engine, "change_note") == 4
            refresh(engine)

            assert stale_at(ALL.end)
            write_run(source, NEXT_HALF_HOUR)
            eventually(lambda: count(engine, "telemetry_event") == len(ALL.events))
            assert not stale_at(ALL.end)
            refresh(engine)
            assert as_of_buckets(engine) == Counter(roll_up(ALL.events))

            sql(
                source,
                f"""DELETE FROM fabroute.telemetry_event WHERE observed_at >= fabroute.moment({OLD.end});
                UPDATE fabroute.telemetry_event SET value = 9 WHERE kind = 'crane_down';
                INSERT INTO fabroute.closure (starts_at, node_id) VALUES (now(), 'ETCH-1')""",
            )
            eventually(lambda: count(engine, "closure"))
            assert count(engine, "change_note", "source = 'closure'") == 2
            assert stale_at(ALL.end)
            edited = [row._replace(value=9) if row.kind == "crane_down" else row for row in OLD.events]
            assert as_of_buckets(engine) == Counter(roll_up(edited))

            sql(source, "TRUNCATE fabroute.telemetry_event")
            eventually(lambda: not as_of_buckets(engine))


@pytest.mark.system
def test_the_jobs_run_in_a_database_that_publishes_every_table(logical):
    with logical.copy_of(None) as url, connected(url) as engine:
        schema.upgrade(engine)
        sql(engine, "CREATE PUBLICATION everything FOR ALL TABLES")
        write_run(engine, NEXT_HALF_HOUR)
        assert refresh(engine) > 0
        for (table,) in sql(engine, "SELECT tablename FROM pg_tables WHERE schemaname = 'fabroute'"):
            sql(engine, f"DELETE FROM fabroute.{table}")
