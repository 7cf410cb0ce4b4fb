"""The upgrade beside a busy site, by the command and by its printed script."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import psycopg
import pytest

from fabroute.storage import schema
from fabroute.storage.connection.database import describe_failure
from tests.conftest import connected
from tests.released.recorded import FORMATS, RELEASES
from tests.sites import create_released_schema, eventually, is_blocked, migrate_to, run_psql, run_script, sql

WRITES = {
    "transport_command": "(gen_random_uuid(), now(), 'A', 'B', '{A,B}')",
    "edge_traversal": "(gen_random_uuid(), 1, 'A', 'B')",
    "telemetry_event": "(now(), 'A', NULL, 'waiting', 1)",
    "node": "(gen_random_uuid())",
}
READINGS_INDEX = """CREATE INDEX CONCURRENTLY telemetry_event_readings
    ON fabroute.telemetry_event (observed_at) WHERE kind IN ('stored', 'crane_down')"""


def revision(url):
    with connected(url) as engine, engine.connect() as connection:
        return schema.current_revision(connection)


@pytest.fixture(params=["command", "script"])
def upgrade(request):
    """Returns why it failed, or an empty text. No old server runs, so it need not wait for any."""

    def run(url):
        if request.param == "script":
            return run_psql(url, schema.upgrade_sql(revision(url), keep_old_servers=True))
        with connected(url) as engine:
            try:
                schema.upgrade(engine, keep_old_servers=True)
            except Exception as error:
                return describe_failure(error)
        return ""

    return run


def write(connection, table):
    connection.execute(f"INSERT INTO fabroute.{table} VALUES {WRITES[table]}")


@contextmanager
def feeding(url, *feeders):
    """Each feeder writes its tables in turn, in back-to-back transactions of 0.2 s. None may fail."""
    stopping, started = threading.Event(), threading.Barrier(len(feeders) + 1)

    def feed(place, tables):
        with psycopg.connect(url) as connection:
            started.wait()
            time.sleep(0.2 * place / len(feeders))
            while not stopping.is_set():
                for table in tables:
                    write(connection, table)
                    time.sleep(0.2 / len(tables))
                connection.commit()

    with ThreadPoolExecutor(len(feeders)) as pool:
        running = [pool.submit(feed, *each) for each in enumerate(feeders)]
        try:
            started.wait(30)
            time.sleep(0.2)
            yield
        finally:
            stopping.set()
    for each in running:
        each.result()


@pytest.mark.parametrize(
    "feeders",
    [
        [["transport_command"], ["edge_traversal"], ["telemetry_event"]],
        [["telemetry_event", "node"], ["transport_command", "edge_traversal"]],
    ],
    ids=["one table each", "two tables each"],
)
def test_it_gets_through_busy_feeds_and_fails_none(empty_url, upgrade, feeders):
    create_released_schema(empty_url)
    with feeding(empty_url, *feeders):
        assert upgrade(empty_url) == ""
    assert revision(empty_url) == schema.REVISION


@pytest.mark.parametrize("tables", [("telemetry_event", "node"), ("node", "telemetry_event")])
def test_it_deadlocks_no_transaction_that_writes_two_tables(empty_url, upgrade, tables):
    create_released_schema(empty_url)
    with ThreadPoolExecutor() as pool, connected(empty_url) as engine, psycopg.connect(empty_url) as site:
        write(site, tables[0])
        upgrading = pool.submit(upgrade, empty_url)
        eventually(lambda: is_blocked(engine))
        write(site, tables[1])
        site.commit()
        assert upgrading.result() == ""
    assert revision(empty_url) == schema.REVISION


def test_the_newest_migration_does_not_wait_for_the_feed(empty_url, upgrade):
    migrate_to(empty_url, "0002")
    with psycopg.connect(empty_url) as site:
        for table in WRITES:
            write(site, table)
        assert upgrade(empty_url) == ""
    assert revision(empty_url) == schema.REVISION


def test_a_script_for_another_revision_or_encoding_changes_nothing(databases, empty_url):
    create_released_schema(empty_url)
    for start in (None, "0002"):
        assert "the schema's revision is 0001" in run_psql(empty_url, schema.upgrade_sql(start))
    assert revision(empty_url) == "0001"
    name = f"{psycopg.conninfo.conninfo_to_dict(empty_url)['dbname']}_tw"
    databases.execute(f"CREATE DATABASE {name} ENCODING 'EUC_TW' LOCALE 'C' TEMPLATE template0")
    said = run_psql(databases.url(name), schema.upgrade_sql())
    databases.execute(f"DROP DATABASE {name} WITH (FORCE)")
    assert "encoding is EUC_TW" in said


def cancel_while_building(url, statement):
    with psycopg.connect(url) as site, psycopg.connect(url, autocommit=True) as builder:
        write(site, "telemetry_event")
        builder.execute("SET lock_timeout = 50")
        with pytest.raises(psycopg.errors.LockNotAvailable):
            builder.execute(statement)


def test_an_index_whose_build_was_cancelled_stops_it_until_that_is_mended(empty_url, upgrade):
    create_released_schema(empty_url)
    cancel_while_building(empty_url, READINGS_INDEX)
    fix = "REINDEX INDEX CONCURRENTLY fabroute.telemetry_event_readings"
    assert fix in upgrade(empty_url)
    assert revision(empty_url) == "0001"
    run_script(empty_url, fix)
    assert upgrade(empty_url) == ""


def test_doctor_finds_such_an_index_and_its_fix_works(cli, database_url):
    def fix():
        checks = cli("doctor", "--json").json["checks"]
        return next(check["fix"] for check in checks if check["check"] == "indexes")

    for dropped, cancelled in (
        (False, "REINDEX INDEX CONCURRENTLY fabroute.telemetry_event_readings"),
        (True, READINGS_INDEX),
        (True, None),
    ):
        if dropped:
            run_script(database_url, "DROP INDEX fabroute.telemetry_event_readings")
        if cancelled:
            cancel_while_building(database_url, cancelled)
        assert cli("doctor").code == 1
        run_script(database_url, fix())
        assert fix() is None


def test_the_newest_migration_serves_the_last_release_that_can_ask(engine):
    ((oldest,),) = sql(engine, "SELECT fabroute.oldest_served(:revision)", revision=schema.REVISION)
    assert oldest <= max(FORMATS[RELEASES[-1]]["schema"], "0003")
