"""One real PostgreSQL for the session, and a fresh database for each test that asks.

Set FABROUTE_TEST_SERVER to a superuser's URL to test on another server than the embedded one.
"""

import json
import os
import uuid
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any
from urllib.parse import urlencode

import psycopg
import pytest
from hypothesis import HealthCheck, settings
from psycopg.conninfo import conninfo_to_dict
from sqlalchemy import Engine

from fabroute.jobs.cli.main import run
from fabroute.storage import schema
from fabroute.storage.connection.database import make_engine
from fabroute.storage.embedded.server import EmbeddedServer

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")

_TEST_SERVER = os.environ.get("FABROUTE_TEST_SERVER")
for _name in [name for name in os.environ if name.startswith("FABROUTE_")]:
    del os.environ[_name]


class Databases:
    """Makes databases on the session's server."""

    def __init__(self, admin_url: str) -> None:
        self.admin_url = admin_url

    def url(self, name: str, **changes: str) -> str:
        return "postgresql://?" + urlencode(conninfo_to_dict(self.admin_url) | {"dbname": name} | changes)

    def execute(self, statement: str) -> None:
        with psycopg.connect(self.admin_url, autocommit=True) as connection:
            connection.execute(statement)

    @contextmanager
    def copy_of(self, url: str | None) -> Iterator[str]:
        """A copy of a database that nobody is connected to, or an empty one. Yields its URL."""
        name = f"test_{uuid.uuid4().hex}"
        template = conninfo_to_dict(url)["dbname"] if url else "template0"
        self.execute(f"CREATE DATABASE {name} TEMPLATE {template}")
        try:
            yield self.url(name)
        finally:
            self.execute(f"DROP DATABASE {name} WITH (FORCE)")


@contextmanager
def connected(url: str) -> Iterator[Engine]:
    engine = make_engine(url)
    try:
        yield engine
    finally:
        engine.dispose()


@pytest.fixture(scope="session")
def databases(tmp_path_factory: pytest.TempPathFactory) -> Iterator[Databases]:
    # A test that forgets to name a database must not reach the user's own.
    os.environ["FABROUTE_DATA_DIR"] = str(tmp_path_factory.mktemp("data"))
    if _TEST_SERVER:
        yield Databases(_TEST_SERVER)
        return
    with EmbeddedServer(tmp_path_factory.mktemp("server")) as server:
        made = Databases(server.url)
        made.execute("ALTER SYSTEM SET fsync = off")
        made.execute("SELECT pg_reload_conf()")
        yield made


@pytest.fixture(scope="session")
def migrated_template(databases: Databases) -> Iterator[str]:
    with databases.copy_of(None) as url:
        with connected(url) as engine:
            schema.upgrade(engine)
        yield url


@pytest.fixture
def empty_url(databases: Databases) -> Iterator[str]:
    """A database with no schema."""
    with databases.copy_of(None) as url:
        yield url


@pytest.fixture
def database_url(databases: Databases, migrated_template: str) -> Iterator[str]:
    """A fresh, migrated database."""
    with databases.copy_of(migrated_template) as url:
        yield url


@pytest.fixture
def engine(database_url: str) -> Iterator[Engine]:
    with connected(database_url) as engine:
        yield engine


@pytest.fixture(scope="module")
def new_database(databases: Databases, migrated_template: str) -> Iterator[Callable[[], tuple[str, Engine]]]:
    """Each call gives another migrated database, as (URL, engine), that lasts to the module's end."""
    with ExitStack() as stack:

        def make() -> tuple[str, Engine]:
            url = stack.enter_context(databases.copy_of(migrated_template))
            return url, stack.enter_context(connected(url))

        yield make


@dataclass
class Finished:
    code: int
    out: str
    err: str

    @property
    def json(self) -> Any:
        return json.loads(self.out)


@pytest.fixture
def cli(
    database_url: str, monkeypatch: pytest.MonkeyPatch, capsys: pytest.CaptureFixture[str]
) -> Callable[..., Finished]:
    """Runs a `fabroute` command line in this process, on the test's database."""
    monkeypatch.setenv("FABROUTE_DATABASE_URL", database_url)

    def run_command(*arguments: object) -> Finished:
        capsys.readouterr()
        code = run([str(argument) for argument in arguments])
        return Finished(code, *capsys.readouterr())

    return run_command
