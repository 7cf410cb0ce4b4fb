"""A URL that lists a standby first, and a failover under a running server."""

import subprocess
import tempfile
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

import psycopg
import pytest
from psycopg.conninfo import conninfo_to_dict, make_conninfo

from fabroute.server.routing.records import MINUTE
from fabroute.server.running import local_server
from fabroute.v1 import routing_pb2 as pb
from tests.conftest import connected
from tests.plants import small_run
from tests.server.live.test_time import commands
from tests.server.processes import Postgres, own_postgres
from tests.server.serving import MOMENT, eventually, fill, insert, peek, select_request, sql


def in_recovery(url):
    with suppress(psycopg.OperationalError), psycopg.connect(url) as connection:
        return connection.execute("SELECT pg_is_in_recovery()").fetchone()[0]


@pytest.mark.system
def test_the_server_finds_the_primary_and_follows_a_failover():
    with (
        own_postgres() as primary,
        tempfile.TemporaryDirectory(prefix="fabroute-", dir="/tmp") as folder,
        ThreadPoolExecutor(1) as thread,
    ):
        with connected(primary.url) as engine:
            fill(engine, small_run().before(MOMENT))
        standby = Postgres(Path(folder))
        with primary.stopped():
            subprocess.run(["cp", "-a", primary.cluster.folder, standby.cluster.folder], check=True)
        (standby.cluster.folder / "standby.signal").touch()
        # It returns only once the standby is promoted.
        thread.submit(standby.cluster.start)
        try:
            eventually(lambda: in_recovery(standby.url), 60)
            hosts = ",".join(conninfo_to_dict(each.url)["host"] for each in (standby, primary))
            with connected(make_conninfo(primary.url, host=hosts)) as engine, local_server(engine) as server:
                before = peek(server.stub)
                insert(engine, "transport_command", commands(MOMENT - MINUTE))
                loaded = peek(server.stub)
                assert loaded.HasField("selected")
                assert loaded != before

                primary.cluster.stop()
                eventually(lambda: "standby" in (server.advisor.outage() or ""))
                meanwhile = server.stub.SelectRoute(select_request())
                assert meanwhile.fallback_reason == pb.FALLBACK_REASON_DATABASE_UNAVAILABLE
                # Commands that only read can still use a standby.
                assert sql(engine, "SELECT pg_is_in_recovery()") == [(True,)]

                standby.execute("SELECT pg_promote()")
                eventually(lambda: peek(server.stub) == before)
                insert(engine, "transport_command", commands(MOMENT - MINUTE))
                assert peek(server.stub) == loaded
                assert server.flush()
                assert sql(engine, "SELECT command_id FROM fabroute.decision") == [("asked",)]
        finally:
            standby.cluster.stop()
