from concurrent.futures import ThreadPoolExecutor

import psycopg
import pytest
from alembic.script import ScriptDirectory

from fabroute.migrations import __path__ as migrations_path
from fabroute.storage import schema
from fabroute.storage.connection.database import connection_arguments, open_database
from fabroute.storage.errors import FabrouteError
from fabroute.storage.tables import metadata
from tests.conftest import connected
from tests.sites import sql

CATALOGUE = (
    """SELECT table_name, column_name, udt_name, is_nullable, column_default, is_identity,
              rank() OVER (PARTITION BY table_name ORDER BY ordinal_position)
       FROM information_schema.columns WHERE table_schema = 'fabroute' AND table_name <> 'alembic_version'""",
    "SELECT indexdef FROM pg_indexes WHERE schemaname = 'fabroute' AND tablename <> 'alembic_version'",
)


def catalogue(engine):
    return [sorted(sql(engine, query), key=str) for query in CATALOGUE]


def test_migrations_build_the_declared_schema(engine, empty_url):
    with connected(empty_url) as declared:
        sql(declared, "CREATE SCHEMA fabroute; CREATE SEQUENCE fabroute.model_number")
        metadata.create_all(declared)
        assert catalogue(engine) == catalogue(declared)
    assert len(catalogue(engine)[0]) == sum(len(table.columns) for table in metadata.tables.values())


def test_the_stated_revision_is_the_newest_migration():
    assert ScriptDirectory(migrations_path[0]).get_heads() == [schema.REVISION]


def test_printed_sql_builds_the_same_schema_without_a_database(cli, engine, empty_url, monkeypatch):
    monkeypatch.setenv("FABROUTE_DATABASE_URL", "postgresql:///nowhere?host=/no/such/folder")
    with psycopg.connect(empty_url, autocommit=True) as connection:
        connection.execute(cli("db", "upgrade", "--sql").out)
    with open_database(empty_url) as built:
        assert catalogue(built) == catalogue(engine)


def test_upgrade_creates_the_schema_once(cli, empty_url, monkeypatch):
    monkeypatch.setenv("FABROUTE_DATABASE_URL", empty_url)
    created = {"previous_revision": None, "revision": schema.REVISION, "triggers_restored": []}
    assert cli("db", "upgrade", "--json").json == created
    assert "up to date" in cli("db", "upgrade").out


def test_of_two_upgrades_at_once_one_migrates(empty_url):
    with connected(empty_url) as engine, ThreadPoolExecutor() as pool:
        assert set(pool.map(schema.upgrade, [engine, engine])) == {None, schema.REVISION}


@pytest.mark.parametrize("command", ["refresh", "rebuild", "status", "models"])
def test_other_commands_name_the_upgrade_and_do_not_migrate(cli, empty_url, monkeypatch, command):
    monkeypatch.setenv("FABROUTE_DATABASE_URL", empty_url)
    finished = cli(command)
    assert finished.code == 1
    assert "fabroute db upgrade" in finished.err
    with connected(empty_url) as engine:
        assert sql(engine, "SELECT to_regnamespace('fabroute')") == [(None,)]


def test_a_newer_schema_is_refused(cli, engine):
    sql(engine, "UPDATE fabroute.alembic_version SET version_num = '9999'")
    for command in (["db", "upgrade"], ["refresh"]):
        finished = cli(*command)
        assert finished.code == 1
        assert "newer fabroute" in finished.err


@pytest.mark.parametrize("scheme", ["postgres", "postgresql", "postgresql+psycopg", "postgresql+psycopg2"])
def test_usual_forms_of_url(scheme):
    arguments = connection_arguments(f"{scheme}://mcs:p%40ss@db:5433/fab?connect_timeout=9")
    given = [arguments[key] for key in ("user", "password", "host", "port", "dbname", "connect_timeout")]
    assert given == ["mcs", "p@ss", "db", "5433", "fab", "9"]


@pytest.mark.parametrize(
    "url",
    ["mysql://u:hunter2@h/d", "postgresql://u:a@hunter2@h/d", "postgresql://u:hunter2/x@h/d", "hunter2"],
)
def test_a_bad_url_is_refused_without_showing_its_password(url):
    with pytest.raises(FabrouteError, match="FABROUTE_DATABASE_URL") as refusal:
        connection_arguments(url)
    assert "hunter2" not in str(refusal.value)
