import time
import uuid

import pytest
from psycopg.conninfo import conninfo_to_dict, make_conninfo

from fabroute.storage import schema
from fabroute.storage.embedded.server import EmbeddedServer
from fabroute.storage.roles import roles_sql
from tests.sites import create_released_schema, run_script, sql


@pytest.fixture
def doctor(cli, monkeypatch, database_url):
    """What is not well: each check's grade, finding and fix."""

    def run(url=database_url):
        monkeypatch.setenv("FABROUTE_DATABASE_URL", url)
        finished, shown = cli("doctor", "--json"), cli("doctor")
        unwell = [check for check in finished.json["checks"] if check["grade"] != "ok"]
        assert finished.code == shown.code == any(check["grade"] == "fault" for check in unwell)
        assert all(check["fix"] and check["fix"] in shown.out for check in unwell)
        return {check["check"]: "{grade}: {found} {fix}".format(**check) for check in unwell}

    return run


def test_a_sound_database(doctor, cli):
    assert doctor() == {}
    checks = {check["check"] for check in cli("doctor", "--json").json["checks"]}
    assert checks >= {"version", "encoding", "role", "triggers", "clock", "recovery"}


def test_no_schema_an_old_one_and_a_newer_one(doctor, empty_url):
    assert "fabroute db upgrade" in doctor(empty_url)["schema"]
    create_released_schema(empty_url)
    assert "revision 0001" in doctor(empty_url)["schema"]
    run_script(empty_url, "UPDATE fabroute.alembic_version SET version_num = '9999'")
    assert "newer fabroute" in doctor(empty_url)["schema"]


def test_it_loads_the_active_model(doctor, site, site_url):
    assert doctor(site_url) == {}
    sql(site, "UPDATE fabroute.model SET content = 'x'")
    assert "Model 1 is corrupt" in doctor(site_url)["model"]
    sql(site, "UPDATE fabroute.model SET format_version = 99")
    assert "Upgrade fabroute" in doctor(site_url)["model"]


def test_no_database(doctor, tmp_path):
    found = doctor(f"postgresql://mcs:hunter2@/fab?host={tmp_path}")
    assert "FABROUTE_DATABASE_URL" in found["connection"]
    assert "hunter2" not in str(found)


def test_the_fixes_that_it_names_work(doctor, cli, engine):
    sql(
        engine,
        """ALTER TABLE fabroute.edge_traversal DISABLE TRIGGER note_update;
        DROP TRIGGER note_row ON fabroute.closure; DROP INDEX fabroute.telemetry_event_observed_at""",
    )
    found = doctor()
    assert "closure, edge_traversal" in found["triggers"]
    cli("db", "upgrade")
    sql(engine, found["indexes"][found["indexes"].index("CREATE") :])
    assert doctor() == {}
    sql(engine, "CREATE TABLE child () INHERITS (fabroute.telemetry_event)")
    assert "PARTITION BY" in doctor()["triggers"]
    sql(engine, "DROP TABLE fabroute.device; ALTER TABLE fabroute.node DROP x")
    assert "Missing: device, node.x." in doctor()["schema"]


def test_a_locked_table_does_not_hold_it_up(doctor, engine):
    with engine.begin() as connection:
        connection.exec_driver_sql("LOCK fabroute.edge_traversal, fabroute.telemetry_event")
        assert doctor() == {}


def test_roles(doctor, database_url, monkeypatch):
    names = [f"r{uuid.uuid4().hex}" for _ in range(3)]
    run_script(database_url, roles_sql(*names, retention=False))
    run_script(database_url, "".join(f"ALTER ROLE {name} PASSWORD 'test';" for name in names))
    feed, server, owner = (make_conninfo(database_url, user=name, password="test") for name in names)
    try:
        assert doctor(feed) == doctor(server) == doctor(owner) == {}
        monkeypatch.setenv("FABROUTE_RETENTION_DAYS", "40")
        run_script(database_url, f"REVOKE INSERT ON fabroute.decision FROM {names[1]}")
        found = doctor(server)["role"]
        assert "lacks INSERT on decision, DELETE on transport_command" in found
        assert "db roles --retention" in found
        run_script(database_url, f"REVOKE USAGE ON SCHEMA fabroute FROM {names[0]}")
        assert "fabroute db roles" in doctor(feed)["role"]
    finally:
        run_script(database_url, f"DROP OWNED BY {', '.join(names)} CASCADE; DROP ROLE {', '.join(names)}")


@pytest.mark.parametrize(("encoding", "grade"), [("SQL_ASCII", "warning"), ("EUC_TW", "fault")])
def test_encodings(doctor, databases, encoding, grade):
    name = f"test_{uuid.uuid4().hex}"
    databases.execute(f"CREATE DATABASE {name} ENCODING '{encoding}' LOCALE 'C' TEMPLATE template0")
    found = doctor(databases.url(name))["encoding"]
    databases.execute(f"DROP DATABASE {name} WITH (FORCE)")
    assert found.startswith(grade)
    assert encoding in found


def test_a_clock_that_is_out_a_version_that_is_too_old_and_a_read_only_default(
    doctor, databases, database_url, monkeypatch
):
    name, now = conninfo_to_dict(database_url)["dbname"], time.time
    databases.execute(f"ALTER DATABASE {name} SET default_transaction_read_only = on")
    monkeypatch.setattr(time, "time", lambda: now() + 600)
    monkeypatch.setattr(schema, "OLDEST_POSTGRESQL", 99)
    found = doctor()
    assert "min behind this host's" in found["clock"]
    assert "PostgreSQL 99 or newer" in found["version"]
    assert "default_transaction_read_only" in found["recovery"]


@pytest.mark.system
def test_a_standby(doctor, tmp_path):
    with EmbeddedServer(tmp_path):
        pass
    (tmp_path / "postgres" / "standby.signal").touch()
    with EmbeddedServer(tmp_path) as standby:
        assert "promote" in doctor(standby.url)["recovery"]
