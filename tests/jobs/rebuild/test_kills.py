"""Each command is held up in the middle of its writes by a lock, and killed there."""

from contextlib import contextmanager

import pytest
from sqlalchemy import text

from fabroute.server.routing.state.buckets import roll_up
from fabroute.storage.connection.database import open_database
from fabroute.storage.connection.locks import Lock, hold
from tests.conftest import connected
from tests.plants import write_run
from tests.sites import (
    active_id,
    count,
    eventually,
    first_hours,
    is_blocked,
    model_ids,
    outcomes,
    process,
    sql,
)


@contextmanager
def killed_when_blocked(engine, *command, **settings):
    """The body takes the lock, on the connection that it is given."""
    with engine.connect() as connection:
        yield connection
        with process(*command, **settings) as doomed:
            eventually(lambda: is_blocked(engine) or doomed.poll() is not None)
            assert doomed.poll() is None


def test_a_killed_migration_leaves_no_table(cli, empty_url, monkeypatch):
    monkeypatch.setenv("FABROUTE_DATABASE_URL", empty_url)
    with connected(empty_url) as engine:
        sql(engine, "CREATE SCHEMA fabroute")
        with killed_when_blocked(engine, "db", "upgrade") as connection:
            connection.execute(text("CREATE TABLE fabroute.job_run ()"))
        assert sql(engine, "SELECT tablename FROM pg_tables WHERE schemaname = 'fabroute'") == []
    assert cli("db", "upgrade", "--json").json["previous_revision"] is None
    assert cli("refresh").code == 0


@pytest.mark.parametrize("embedded", [False, True])
def test_a_killed_refresh_loses_no_minute(cli, database_url, tmp_path, monkeypatch, embedded):
    url = "" if embedded else database_url
    monkeypatch.setenv("FABROUTE_DATABASE_URL", url)
    monkeypatch.setenv("FABROUTE_DATA_DIR", str(tmp_path))
    with open_database(url, tmp_path) as engine:
        write_run(engine, first_hours(1))
        with killed_when_blocked(engine, "refresh") as connection:
            connection.execute(text("LOCK fabroute.bucket IN SHARE MODE"))
    assert cli("refresh").code == 0
    with open_database(url, tmp_path) as engine:
        assert count(engine, "bucket") == len(roll_up(first_hours(1).events))
        assert outcomes(engine, "refresh") == ["interrupted", "succeeded"]


@pytest.mark.system
def test_a_rebuild_killed_between_storing_and_activating_leaves_no_model(site, site_cli):
    with killed_when_blocked(site, "rebuild") as connection:
        hold(connection, Lock.ACTIVATION)
    assert (model_ids(site), active_id(site)) == (["1"], "1")
    assert site_cli("rebuild", "--json").json["activated"]
    assert outcomes(site, "rebuild") == ["succeeded", "interrupted", "succeeded"]
