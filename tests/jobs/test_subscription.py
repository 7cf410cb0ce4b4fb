"""Tables that are fed by a real subscription, set up as docs/dbas/replication.md says."""

import uuid
from collections import Counter
from contextlib import contextmanager
from types import SimpleNamespace

import pytest
from psycopg.conninfo import conninfo_to_dict

from fabroute.jobs.scheduling.refresh import refresh
from fabroute.server.routing.state.buckets import roll_up
from fabroute.server.running import local_server
from fabroute.storage import schema
from fabroute.storage.embedded.server import EmbeddedServer
from fabroute.storage.models import active_model, model_content, save_model
from fabroute.storage.reads.plant_log import FEEDS
from fabroute.storage.roles import roles_sql
from fabroute.storage.tables import INPUT_TABLES
from fabroute.v1 import routing_pb2 as pb
from tests.conftest import Databases, connected
from tests.jobs.test_deployments import ALL, NEXT_HALF_HOUR, OLD, select_route
from tests.plants import write_run
from tests.sites import (
    as_of_buckets,
    count,
    documented_sql,
    eventually,
    migrate_to,
    partitioning_sql,
    run_psql,
    run_script,
    sql,
)

PUBLISH, SUBSCRIBE, ADD_PUBLICATIONS, DROP_LOGS = documented_sql("dbas/replication.md")
PARTITION_EVENTS, _, PAUSE, MOVES_BY_HASH, RESUME = documented_sql("dbas/partitioning.md")
DROP_TRIGGERS, _, *PUBLISH_LOGS, _ = PUBLISH.split(";")
# As the page of release 0.2.0 had it.
PUBLISH_ALL = (
    f"{DROP_TRIGGERS}; CREATE PUBLICATION plant FOR TABLE {', '.join(t.fullname for t in INPUT_TABLES)}"
)
SUBSCRIBE_TO_ONE = SUBSCRIBE.replace(", plant_moves, plant_events", "")


@pytest.fixture(scope="module")
def logical(tmp_path_factory):
    """A server of its own, as the level of its log needs a restart."""
    folder = tmp_path_factory.mktemp("logical")
    with EmbeddedServer(folder) as server:
        for setting in ("wal_level = logical", "fsync = off", "wal_retrieve_retry_interval = 50"):
            run_script(server.url, f"ALTER SYSTEM SET {setting}")
    with EmbeddedServer(folder) as server:
        yield Databases(server.url)


def subscribe(source_url, url, statement=SUBSCRIBE):
    # Within one server, a subscription that makes its own slot would wait for itself.
    source = conninfo_to_dict(source_url)
    run_script(source_url, f"SELECT pg_create_logical_replication_slot('{source['dbname']}', 'pgoutput')")
    own_socket = f"host=/proc/self/cwd port={source['port']} dbname={source['dbname']} user={source['user']}"
    statement = statement.replace("host=mcs.example dbname=mcs user=replicator", own_socket)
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
            run_script(url, partitioning_sql().replace("UNIQUE", "PRIMARY KEY"))
        run_script(source_url, PUBLISH_ALL)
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
            subscribe(source_url, url, SUBSCRIBE_TO_ONE)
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


@contextmanager
def replicating(logical, publish=PUBLISH, statement=SUBSCRIBE):
    """A publisher with the first hours, and a subscriber that has copied them."""
    with (
        logical.copy_of(None) as source_url,
        logical.copy_of(None) as url,
        connected(source_url) as source,
        connected(url) as engine,
    ):
        schema.upgrade(source)
        schema.upgrade(engine)
        run_script(source_url, publish)
        write_run(source, OLD)
        subscribe(source_url, url, statement)
        slot = conninfo_to_dict(source_url)["dbname"]
        try:
            eventually(lambda: not sql(engine, "SELECT FROM pg_subscription_rel WHERE srsubstate <> 'r'"))
            yield SimpleNamespace(source_url=source_url, source=source, url=url, engine=engine, slot=slot)
        finally:
            run_script(url, f"ALTER SUBSCRIPTION plant SET (slot_name = {slot})")
            run_script(url, "DROP SUBSCRIPTION plant")


def catch_up(pair):
    marker = uuid.uuid4().hex
    sql(pair.source, "INSERT INTO fabroute.device VALUES (:marker)", marker=marker)
    eventually(lambda: count(pair.engine, "device", f"device_id = '{marker}'"))


def logs(engine):
    return [count(engine, table) for table in FEEDS]


ALL_ROWS = [len(ALL.commands), len(ALL.traversals), len(ALL.events)]


@pytest.fixture
def unwell(cli, monkeypatch):
    def run(url):
        monkeypatch.setenv("FABROUTE_DATABASE_URL", url)
        checks = cli("doctor", "--json").json["checks"]
        return {check["check"]: check for check in checks if check["grade"] != "ok"}

    return run


def purge(pair):
    sql(pair.source, "".join(f"DELETE FROM fabroute.{table}; TRUNCATE fabroute.{table};" for table in FEEDS))
    catch_up(pair)


@pytest.mark.system
def test_a_purge_on_the_publisher_leaves_the_history_but_other_changes_arrive(logical, unwell):
    with replicating(logical) as pair:
        write_run(pair.source, NEXT_HALF_HOUR)
        sql(pair.source, "UPDATE fabroute.transport_command SET priority = 77; DELETE FROM fabroute.node")
        purge(pair)
        assert logs(pair.engine) == ALL_ROWS
        assert count(pair.engine, "transport_command", "priority <> 77") == count(pair.engine, "node") == 0
        assert unwell(pair.url) == unwell(pair.source_url) == {}


@pytest.mark.system
def test_doctor_warns_of_one_publication_and_the_page_mends_it(logical, unwell):
    with replicating(logical, PUBLISH_ALL, SUBSCRIBE_TO_ONE) as pair:
        assert list(unwell(pair.url)) == list(unwell(pair.source_url)) == ["publication"]
        run_script(pair.source_url, ";".join(PUBLISH_LOGS))
        catch_up(pair)
        run_script(pair.url, ADD_PUBLICATIONS)
        write_run(pair.source, NEXT_HALF_HOUR)
        eventually(lambda: not unwell(pair.url))
        run_script(pair.source_url, DROP_LOGS)
        purge(pair)
        assert logs(pair.engine) == ALL_ROWS
        assert unwell(pair.source_url) == {}


@pytest.mark.system
def test_partitioning_a_subscribed_table_loses_and_doubles_nothing(logical, unwell):
    with replicating(logical) as pair:
        assert "Pause it first" in run_psql(pair.url, PARTITION_EVENTS)
        run_script(pair.url, PAUSE)
        write_run(pair.source, NEXT_HALF_HOUR)
        eventually(lambda: run_psql(pair.url, PARTITION_EVENTS) == "")
        run_script(pair.url, MOVES_BY_HASH)
        sql(pair.source, "UPDATE fabroute.edge_traversal SET outcome = 'aborted'")
        assert "replication" in unwell(pair.url)
        assert run_psql(pair.url, RESUME.replace("'plant'", pair.slot)) == ""
        catch_up(pair)
        assert logs(pair.engine) == ALL_ROWS
        assert count(pair.engine, "edge_traversal", "outcome <> 'aborted'") == 0
        assert as_of_buckets(pair.engine) == Counter(roll_up(ALL.events))
        assert unwell(pair.url) == {}


@pytest.mark.system
def test_doctor_finds_a_table_that_left_its_subscription(logical, unwell):
    with replicating(logical) as pair:
        run_script(pair.url, PARTITION_EVENTS.replace("SELECT fabroute.require_replaceable", "-- "))
        found = unwell(pair.url)["replication"]
        assert found["grade"] == "fault" and "telemetry_event" in found["found"]
        run_script(pair.url, "COMMENT ON TABLE fabroute.telemetry_event IS 'Not replicated'")
        assert unwell(pair.url) == {}
        run_script(pair.url, "COMMENT ON TABLE fabroute.telemetry_event IS NULL")
        assert "REFRESH PUBLICATION WITH (copy_data = false)" in found["fix"]
        run_script(pair.url, "ALTER SUBSCRIPTION plant REFRESH PUBLICATION WITH (copy_data = false)")
        write_run(pair.source, NEXT_HALF_HOUR)
        catch_up(pair)
        assert (logs(pair.engine), unwell(pair.url)) == (ALL_ROWS, {})


def test_a_publisher_upgrades_and_stays_without_triggers(cli, empty_url, unwell):
    migrate_to(empty_url, "0002")
    run_script(empty_url, DROP_TRIGGERS)
    assert "fabroute db upgrade" in unwell(empty_url)["schema"]["fix"]
    assert [cli("db", "upgrade", "--json").json["triggers_restored"] for _ in range(2)] == [[], []]
    assert "no table is published" in unwell(empty_url)["triggers"]["found"]
    run_script(empty_url, ";".join(PUBLISH_LOGS))
    assert unwell(empty_url) == {}
    names = [f"r{uuid.uuid4().hex}" for _ in range(3)]
    run_script(empty_url, roles_sql(*names, retention=False).replace("COMMIT", "ROLLBACK"))
    with connected(empty_url) as source:
        write_run(source, NEXT_HALF_HOUR)
        assert count(source, "change_note") == 0
