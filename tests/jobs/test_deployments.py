"""The whole cycle under least-privilege roles, after a dump and restore, and behind PgBouncer."""

import os
import socket
import subprocess
import threading
import uuid
from contextlib import contextmanager
from pathlib import Path

import psycopg
import pytest
from psycopg.conninfo import conninfo_to_dict, make_conninfo

from fabroute.jobs.moments import show_time
from fabroute.jobs.scheduling.refresh import refresh
from fabroute.jobs.scheduling.retention import apply_retention
from fabroute.jobs.simulation.engine.run import Run
from fabroute.server.routing.state.buckets import roll_up
from fabroute.server.running import local_server
from fabroute.storage import schema
from fabroute.storage.embedded.programs import program_folder
from fabroute.storage.job_runs import claim
from fabroute.storage.roles import roles_sql
from fabroute.storage.tables import INPUT_TABLES
from fabroute.v1 import routing_pb2 as pb
from tests.conftest import connected
from tests.plants import write_run
from tests.sites import (
    active_id,
    count,
    create_released_schema,
    eventually,
    first_hours,
    partitioning_sql,
    quick,
    run_script,
    sql,
)
from tests.tools import need

RELEASED_ROLES = Path(__file__).with_name("released_roles.sql").read_text()
OLD, ALL = first_hours(), first_hours(6.5)
NEXT_HALF_HOUR = Run(
    OLD.end,
    ALL.end,
    [],
    [row for row in ALL.commands if row.decided_at >= OLD.end],
    [row for row in ALL.traversals if row.completed_at >= OLD.end],
    [row for row in ALL.events if row.observed_at >= OLD.end],
)


def select_route(server, command_id, time=ALL.end, **options):
    request = pb.SelectRouteRequest(
        command=pb.Command(command_id=command_id, origin="ETCH-1", destination="LITHO-1"), **options
    )
    request.decision_time.FromMicroseconds(time)
    return server.stub.SelectRoute(request, timeout=60)


def devices_of(answer):
    assert not answer.fallback_reason
    return [edge.device for edge in answer.selected.edges]


@pytest.fixture
def cycle(site_cli, monkeypatch):
    """Serve, feed, refresh, rebuild, close, open, roll back and ask for the status."""

    def run(url, feed_url=None):
        monkeypatch.setenv("FABROUTE_DATABASE_URL", url)
        with connected(url) as engine, connected(feed_url or url) as feed:
            with local_server(engine) as server:
                assert select_route(server, "early").fallback_reason == pb.FALLBACK_REASON_STALE_DATA
                write_run(feed, NEXT_HALF_HOUR)
                assert not select_route(server, "fed").fallback_reason
                for command in ("refresh --all", "rebuild"):
                    assert site_cli(*command.split()).code == 0
                eventually(lambda: select_route(server, "rebuilt").basis.model_id == "2")
                assert server.flush()
                # Closures are the server role's to write, and a running server follows them.
                lift = devices_of(select_route(server, "open", dry_run=True))[1]
                assert site_cli("close", "--device", lift, "--from", show_time(OLD.end)).code == 0
                assert lift not in devices_of(select_route(server, "closed", dry_run=True))
                assert site_cli("open", "--device", lift, "--at", show_time(ALL.end - 1)).code == 0
                assert lift in devices_of(select_route(server, "opened", dry_run=True))
            assert count(engine, "decision", "command_id = 'fed'") == 1
            assert count(engine, "bucket") == len(roll_up(ALL.events))
            for command in ("models rollback", "models prune", "status"):
                assert site_cli(*command.split()).code == 0
            assert active_id(engine) == "1"

    return run


@pytest.fixture
def roles(databases, site_url, site_cli):
    """Applies `db roles` with any options, and returns each role's URL."""
    names = {role: f"{role}-{uuid.uuid4().hex}" for role in ("feed", "server", "migrations")}

    def apply(*options):
        script = site_cli("db", "roles", *(f"--{role}={name}" for role, name in names.items()), *options).out
        with psycopg.connect(site_url, autocommit=True) as connection:
            connection.execute(script)
            for name in names.values():
                connection.execute(f"""ALTER ROLE "{name}" PASSWORD 'test'""")
        return {role: make_conninfo(site_url, user=name, password="test") for role, name in names.items()}

    yield apply
    listed = ", ".join(f'"{name}"' for name in names.values())
    with psycopg.connect(site_url, autocommit=True) as connection:
        connection.execute(f"DROP OWNED BY {listed} CASCADE; DROP ROLE {listed}")


def test_each_role_can_do_its_work(roles, cycle, site_cli, monkeypatch, tmp_path):
    urls = roles()
    cycle(urls["server"], urls["feed"])
    monkeypatch.setenv("FABROUTE_DATABASE_URL", urls["feed"])
    (tmp_path / "events.csv").write_text("observed_at,node_id,kind,value\n2026-01-05T01:00:00Z,A,waiting,1\n")
    assert site_cli("import", tmp_path / "events.csv").code == 0

    # The migrations' role needs no more than the schema, also to build everything in it.
    monkeypatch.setenv("FABROUTE_DATABASE_URL", urls["migrations"])
    with connected(urls["migrations"]) as owner:
        for (table,) in sql(owner, "SELECT tablename FROM pg_tables WHERE schemaname = 'fabroute'"):
            sql(owner, f"DROP TABLE fabroute.{table}")
        for (name,) in sql(
            owner, "SELECT proname FROM pg_proc WHERE pronamespace = 'fabroute'::regnamespace"
        ):
            sql(owner, f"DROP FUNCTION fabroute.{name}")
    assert site_cli("db", "upgrade", "--json").json["previous_revision"] is None


def test_the_feed_can_truncate_and_the_server_can_dump_even_a_later_partition(roles, site_url):
    run_script(site_url, partitioning_sql())
    urls = roles()
    run_script(
        urls["migrations"],
        """CREATE TABLE fabroute.later PARTITION OF fabroute.telemetry_event
            FOR VALUES FROM ('2030-01-01') TO ('2031-01-01');
        ALTER TABLE fabroute.telemetry_event DISABLE TRIGGER USER; SELECT fabroute.restore_triggers()""",
    )
    run_script(urls["feed"], f"TRUNCATE {', '.join(table.fullname for table in INPUT_TABLES)}")
    with connected(urls["server"]) as engine:
        assert refresh(engine) > 0
    dump = subprocess.run(
        [program_folder() / "pg_dump", "--schema=fabroute", urls["server"]], capture_output=True
    )
    assert (dump.returncode, dump.stderr) == (0, b"")
    assert b"COPY fabroute.later" in dump.stdout


@pytest.mark.parametrize("upgrader", ["migrations", "superuser"])
def test_an_upgrade_gives_the_released_roles_what_the_script_would(empty_url, upgrader):
    prefix = f"r{uuid.uuid4().hex}_"
    names = [prefix + role for role in ("feed", "server", "migrations")]
    rights = f"""
        SELECT name, relname, relowner::regrole::text, privilege
        FROM pg_class, unnest(ARRAY{names}) AS name,
            unnest(ARRAY['SELECT', 'INSERT', 'UPDATE', 'DELETE']) AS privilege
        WHERE relnamespace = 'fabroute'::regnamespace AND relkind = 'r'
            AND has_table_privilege(name, oid, privilege)
        UNION SELECT name, proname, proowner::regrole::text, 'EXECUTE'
        FROM pg_proc, unnest(ARRAY{names}) AS name
        WHERE pronamespace = 'fabroute'::regnamespace AND has_function_privilege(name, oid, 'EXECUTE')"""
    create_released_schema(empty_url)
    run_script(empty_url, RELEASED_ROLES.replace('"fabroute_', f'"{prefix}'))
    try:
        run_script(empty_url, f"ALTER ROLE {names[2]} PASSWORD 'test'")
        account = {"user": names[2], "password": "test"} if upgrader == "migrations" else {}
        with connected(make_conninfo(empty_url, **account)) as engine:
            assert schema.upgrade(engine) == "0001"
            carried_over = set(sql(engine, rights))
            run_script(empty_url, roles_sql(*names, retention=True))
            assert carried_over == set(sql(engine, rights))
    finally:
        run_script(empty_url, f"DROP OWNED BY {', '.join(names)} CASCADE; DROP ROLE {', '.join(names)}")


def test_no_role_can_do_more(roles, site_cli, monkeypatch):
    urls = roles()
    refused = {
        "feed": [
            "SELECT FROM fabroute.model",
            "SELECT FROM fabroute.decision",
            "DELETE FROM fabroute.change_note",
            "DROP TABLE fabroute.node",
        ],
        "server": [
            "INSERT INTO fabroute.node VALUES ('A')",
            "UPDATE fabroute.edge_traversal SET seq = 0",
            "DELETE FROM fabroute.telemetry_event",
            "UPDATE fabroute.decision SET shadow = true",
            "DELETE FROM fabroute.decision",
            "CREATE TABLE fabroute.extra ()",
        ],
        "migrations": ["CREATE SCHEMA extra"],
    }
    for role, statements in refused.items():
        with psycopg.connect(urls[role], autocommit=True) as connection:
            for statement in statements:
                with pytest.raises(psycopg.errors.InsufficientPrivilege):
                    connection.execute(statement)
    monkeypatch.setenv("FABROUTE_DATABASE_URL", urls["feed"])
    assert "fabroute db roles" in site_cli("refresh").err


def test_retention_has_its_own_grant(roles):
    roles()
    with connected(roles("--retention")["server"]) as engine:
        assert "Deleted 0 rows" in apply_retention(engine, quick(retention_days=1), threading.Event()).detail


def test_a_role_name_cannot_carry_sql(cli):
    finished = cli("db", "roles", "--feed", 'x"; DROP SCHEMA fabroute; --')
    assert (finished.code, finished.out) == (1, "")


@pytest.mark.system
def test_a_restored_dump_carries_on(site, site_url, empty_url, cycle):
    sql(site, "UPDATE fabroute.telemetry_event SET value = value + 1")
    dump = subprocess.run([program_folder() / "pg_dump", site_url], check=True, capture_output=True).stdout
    # Newer programs set this, and older servers do not know it.
    dump = dump.replace(b"SET transaction_timeout = 0;", b"")
    restore = [program_folder() / "psql", "--quiet", "--set=ON_ERROR_STOP=1", empty_url]
    subprocess.run(restore, input=dump, check=True, stdout=subprocess.DEVNULL)
    with connected(empty_url) as restored:
        assert refresh(restored) == refresh(site) > 0
        total = "SELECT sum(waiting) FROM fabroute.bucket"
        assert sql(restored, total) == sql(site, total)
    cycle(empty_url)


@contextmanager
def pgbouncer(url, folder):
    """In transaction mode. It runs as the owner of the server's socket, as it refuses root."""
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    target, account, start_in = conninfo_to_dict(url), {}, folder
    if target["host"].startswith("/"):
        start_in, target["host"] = target["host"], "/proc/self/cwd"
    if os.geteuid() == 0:
        account = {"user": Path(start_in).stat().st_uid or 65534, "extra_groups": []}
    settings = f"""
        [databases]
        fab = {" ".join(f"{key}={value}" for key, value in target.items())}
        [pgbouncer]
        listen_addr = 127.0.0.1
        listen_port = {port}
        unix_socket_dir =
        auth_type = any
        pool_mode = transaction
        default_pool_size = 5
        server_round_robin = 1
        server_reset_query_always = 1
    """
    (folder / "pgbouncer.ini").write_text("\n".join(line.strip() for line in settings.splitlines()))
    pooled = f"postgresql://any@127.0.0.1:{port}/fab"

    def listens():
        assert bouncer.poll() is None
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    with (
        (folder / "pgbouncer.ini").open() as file,
        subprocess.Popen(
            [need("pgbouncer"), "-q", "/dev/stdin"], stdin=file, cwd=start_in, **account
        ) as bouncer,
    ):
        try:
            eventually(listens)
            yield pooled
        finally:
            bouncer.kill()


@pytest.mark.system
def test_behind_pgbouncer(site_url, empty_url, cycle, site_cli, tmp_path, monkeypatch):
    with pgbouncer(site_url, tmp_path) as url, connected(url) as engine:
        cycle(url)
        with claim(engine, "rebuild") as first, claim(engine, "rebuild") as second:
            assert (first, second) == (True, False)
        with claim(engine, "rebuild") as afterwards:
            assert afterwards
    with pgbouncer(empty_url, tmp_path) as url:
        monkeypatch.setenv("FABROUTE_DATABASE_URL", url)
        (tmp_path / "nodes.csv").write_text("node_id,relay\nA,true\n")
        assert [
            site_cli(*command).code for command in (("db", "upgrade"), ("import", tmp_path / "nodes.csv"))
        ] == [0, 0]
