"""The jobs and the upgrade never make a site's transaction die of a deadlock."""

import uuid
from concurrent.futures import ThreadPoolExecutor

import pytest
from sqlalchemy.exc import OperationalError

from fabroute.server.routing.records import Event
from fabroute.storage import schema
from fabroute.storage.buckets import note_every_minute, refresh_buckets
from fabroute.storage.errors import FabrouteError
from fabroute.storage.retention import delete_before
from tests.conftest import connected
from tests.sites import create_released_schema, eventually, insert, is_blocked, sql


def beside_a_site(engine, work, first, second):
    """The site takes one table, and once the work waits for that, must get the other at once."""
    with ThreadPoolExecutor() as pool:
        with engine.begin() as site:
            site.exec_driver_sql(f"LOCK fabroute.{first}")
            working = pool.submit(work, engine)
            eventually(lambda: is_blocked(engine))
            site.exec_driver_sql(f"LOCK fabroute.{second} NOWAIT")
        return working.result()


@pytest.mark.parametrize(
    ("work", "tables"),
    [
        (refresh_buckets, ("telemetry_event", "bucket")),
        (note_every_minute, ("telemetry_event", "bucket")),
        (lambda engine: sum(delete_before(engine, 1)), ("edge_traversal", "transport_command")),
    ],
    ids=["refresh", "refresh all", "retention"],
)
def test_a_job_gives_way_in_either_order(engine, work, tables):
    for order in (tables, tables[::-1]):
        insert(engine, "telemetry_event", [Event(0, "A", None, "waiting", 1)])
        beside_a_site(engine, work, *order)


def test_the_upgrade_gives_way_and_gives_up_on_a_table_that_stays_busy(empty_url, monkeypatch):
    create_released_schema(empty_url)
    with connected(empty_url) as engine:
        with monkeypatch.context() as patch, engine.begin() as site:
            patch.setattr(schema, "_LOCK_SECONDS", 0.1)
            site.exec_driver_sql("SELECT FROM fabroute.telemetry_event")
            with pytest.raises(OperationalError, match="lock timeout"):
                schema.upgrade(engine)
        assert beside_a_site(engine, schema.upgrade, "telemetry_event", "node") == "0001"


def test_set_up_refuses_an_encoding_that_cannot_work(databases):
    name = f"test_{uuid.uuid4().hex}"
    databases.execute(f"CREATE DATABASE {name} ENCODING 'EUC_TW' LOCALE 'C' TEMPLATE template0")
    with connected(databases.url(name)) as engine:
        with pytest.raises(FabrouteError, match="EUC_TW"):
            schema.upgrade(engine)
        assert sql(engine, "SELECT to_regnamespace('fabroute')") == [(None,)]
    databases.execute(f"DROP DATABASE {name} WITH (FORCE)")
