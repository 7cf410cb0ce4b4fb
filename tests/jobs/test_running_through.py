"""Servers and jobs that stay up through an upgrade or a restore, as docs/dbas/upgrading.md says."""

import subprocess
import threading
from contextlib import ExitStack, closing

import pytest

from fabroute.jobs.scheduling.scheduler import scheduled_jobs
from fabroute.server.rpc.client import open_channel
from fabroute.server.running import local_server
from fabroute.storage import schema
from fabroute.storage.embedded.programs import program_folder
from fabroute.v1 import routing_pb2 as pb
from tests.conftest import connected
from tests.jobs.test_deployments import OLD, devices_of, pgbouncer, select_route
from tests.released.recorded import COMMITS, FORMATS, RELEASES
from tests.released.release import unpacked
from tests.server.processes import ServeProcess
from tests.server.serving import is_serving
from tests.sites import eventually, migrate_to, quick, run_psql, run_script, sql
from tests.tools import missing

LATER = f"{int(schema.REVISION) + 1:04}"


def migrate_later(url, oldest_served):
    """As the next release's migration will."""
    run_script(
        url,
        f"""ALTER TABLE fabroute.decision ADD later text; ALTER TABLE fabroute.edge_traversal ADD later text;
        ALTER TABLE fabroute.change_note ADD later text;
        CREATE OR REPLACE FUNCTION fabroute.oldest_served(revision text) RETURNS text LANGUAGE sql
            AS $$ SELECT CASE revision WHEN '{LATER}' THEN '{oldest_served}' END $$;
        UPDATE fabroute.alembic_version SET version_num = '{LATER}'""",
    )


def peek(server):
    return select_route(server, "asked", OLD.end, dry_run=True)


def refresh_job(engine):
    return scheduled_jobs(engine, quick(), threading.Event())[0]


def test_everything_goes_on_with_a_later_schema_that_serves_it(site, site_url, site_cli):
    with local_server(site) as server:
        before = peek(server)
        period = server.advisor.inspect(lambda period: period)
        migrate_later(site_url, schema.REVISION)
        assert peek(server) == before and before.HasField("selected")
        assert server.advisor.inspect(lambda period: period) is period, "It read everything again."
        select_route(server, "logged", OLD.end)
        assert server.flush()
    with local_server(site) as restarted:
        assert peek(restarted).HasField("selected")
    assert refresh_job(site).run_if_due().outcome == "succeeded"
    assert site_cli("status", "--json").json["schema_revision"] == LATER
    assert site_cli("db", "upgrade", "--json").json["revision"] == LATER
    assert site_cli("doctor").code == 0


def test_a_server_says_at_once_that_it_cannot_use_a_later_schema(site, site_url, site_cli):
    with local_server(site) as server, open_channel(server.address) as channel:
        assert peek(server).HasField("selected")
        migrate_later(site_url, LATER)
        answer = peek(server)
        assert answer.fallback_reason == pb.FALLBACK_REASON_DATABASE_UNAVAILABLE
        assert "Install a newer fabroute" in answer.detail
        eventually(lambda: not is_serving(channel))
    with pytest.raises(schema.SchemaMismatch):
        refresh_job(site).run_if_due()
    assert site_cli("status").code == site_cli("doctor").code == site_cli("db", "upgrade").code == 1


@pytest.mark.system
@pytest.mark.parametrize(
    ("release", "way"),
    [
        *((release, "command") for release in RELEASES),
        *(("0.2.0", way) for way in ("script", "pooled", "kept")),
    ],
)
def test_a_released_server_is_stopped_or_named(cli, empty_url, monkeypatch, tmp_path, release, way):
    start = FORMATS[release]["schema"]
    migrate_to(empty_url, start)
    monkeypatch.setenv("FABROUTE_DATABASE_URL", empty_url)
    with ExitStack() as stack:
        try:
            code = stack.enter_context(unpacked(COMMITS[release]))
        except (OSError, subprocess.CalledProcessError):
            missing("git, and the repository's history")
        url = stack.enter_context(pgbouncer(empty_url, tmp_path)) if way == "pooled" else empty_url
        old = stack.enter_context(closing(ServeProcess(url, "--no-jobs", release=code)))
        assert is_serving(old.channel)
        if way == "script":
            assert run_psql(empty_url, cli("db", "upgrade", "--sql", "--from", start).out) == ""
        else:
            assert cli("db", "upgrade", *["--keep-old-servers"] * (way == "kept")).code == 0
        if way == "kept":
            eventually(lambda: peek(old).fallback_reason == pb.FALLBACK_REASON_NO_MODEL)
        else:
            eventually(lambda: "Install a newer fabroute" in peek(old).detail, 10)
        eventually(lambda: is_serving(old.channel) == (way == "kept"))
        select_route(old, "logged")
        eventually(lambda: f":{old.process.pid} ran a release before 0.3.0" in cli("status").out, 10)
        assert "ran a release before 0.3.0" in cli("doctor").out


def test_a_restore_beside_a_running_server(site, site_url, tmp_path):
    """pg_restore fills the tables in the order of their names, so `trial` comes long after `model`."""
    programs, dump = program_folder(), tmp_path / "dump"
    with local_server(site) as server, connected(site_url) as engine:
        sql(
            engine,
            f"""INSERT INTO fabroute.trial (starts_at, ends_at, seed, block_seconds, washout_seconds, design)
            VALUES (fabroute.moment({OLD.start}), fabroute.moment({OLD.end - 1}), 1, 3600, 0, :design)""",
            design='{"guarded": true}',
        )
        held = peek(server)
        assert "The guard ended trial" in held.detail
        subprocess.run([programs / "pg_dump", "-Fc", "--schema=fabroute", "-f", dump, site_url], check=True)
        script = subprocess.check_output([programs / "pg_restore", "--clean", "-f-", dump], text=True)
        # Newer programs write these, and older ones or a part of the script cannot use them.
        unwanted = ("SET transaction_timeout", "\\restrict", "\\unrestrict")
        script = "".join(line for line in script.splitlines(True) if not line.startswith(unwanted))
        early, copy, late = script.partition("COPY fabroute.trial ")

        assert run_psql(site_url, early) == ""
        eventually(lambda: "If a restore is under way" in peek(server).detail)
        assert not peek(server).HasField("selected")
        with pytest.raises(schema.SchemaMismatch):
            refresh_job(engine).run_if_due()
        assert run_psql(site_url, copy + late) == ""
        eventually(lambda: peek(server) == held, 10)


def test_a_server_sees_rows_that_came_while_the_triggers_were_off(site):
    with local_server(site) as server:
        lift = devices_of(peek(server))[1]
        sql(site, "ALTER TABLE fabroute.closure DISABLE TRIGGER USER")
        assert lift in devices_of(peek(server))
        sql(site, "INSERT INTO fabroute.closure (starts_at, device) VALUES ('2000-01-01Z', :lift)", lift=lift)
        sql(site, "ALTER TABLE fabroute.closure ENABLE TRIGGER USER")
        assert lift not in devices_of(peek(server))
