"""No setting of a database, a role or a session changes a result."""

from contextlib import nullcontext
from datetime import timedelta

import pytest
from psycopg.conninfo import conninfo_to_dict

from fabroute.jobs.rebuild.log_loading import load_log
from fabroute.server.routing.records import HOUR
from fabroute.server.running import local_server
from fabroute.storage.buckets import refresh_buckets
from fabroute.storage.models import list_models
from fabroute.v1 import routing_pb2 as pb
from tests.conftest import connected
from tests.jobs.test_deployments import pgbouncer
from tests.server.serving import MOMENT, eventually, peek, select_request, sql

ODD = {
    "DateStyle": "SQL, DMY",
    "IntervalStyle": "iso_8601",
    "TimeZone": "Asia/Kathmandu",
    "extra_float_digits": "-12",
    "bytea_output": "escape",
    "standard_conforming_strings": "off",
    "array_nulls": "off",
    "transform_null_equals": "on",
    "client_encoding": "BIG5",
    "search_path": "",
    "default_transaction_isolation": "serializable",
    "exit_on_error": "on",
    "statement_timeout": "300ms",
    "lock_timeout": "1ms",
}
PROBE = (
    r"SELECT '01/02/2026'::timestamptz::text, interval '1 day', '\n', '{NULL}'::text[], pg_sleep(:seconds)"
)


def results(url, seconds):
    with connected(url) as engine, local_server(engine) as server:
        server.stub.SelectRoute(select_request(), timeout=30)
        assert server.flush()
        refresh_buckets(engine)
        with engine.connect() as connection:
            models = list_models(connection)
        assert models[0].built_at.utcoffset() == timedelta(0)
        answer = peek(server.stub)
        with engine.begin() as locker:
            locker.exec_driver_sql("LOCK fabroute.edge_traversal")
            locked_out = server.stub.SelectRoute(select_request(dry_run=True))
            assert locked_out.fallback_reason == pb.FALLBACK_REASON_DATABASE_UNAVAILABLE
        eventually(lambda: peek(server.stub) == answer)
        sql(engine, "DELETE FROM fabroute.decision")
        return answer, models, load_log(engine, MOMENT - HOUR, MOMENT), sql(engine, PROBE, seconds=seconds)


@pytest.mark.parametrize("pooled", [False, pytest.param(True, marks=pytest.mark.system)])
def test_odd_settings_change_nothing(databases, plant_url, tmp_path, pooled):
    expected = results(plant_url, 0)
    assert expected[0].HasField("selected")
    for name, value in ODD.items():
        databases.execute(f"ALTER DATABASE {conninfo_to_dict(plant_url)['dbname']} SET {name} = '{value}'")
    with pgbouncer(plant_url, tmp_path) if pooled else nullcontext(plant_url) as url:
        assert results(url, 0.35) == expected


def test_the_url_may_set_a_limit_of_its_own(databases, database_url):
    name = conninfo_to_dict(database_url)["dbname"]
    with connected(databases.url(name, options="--statement_timeout=7s")) as engine:
        assert sql(engine, "SHOW statement_timeout") == [("7s",)]
