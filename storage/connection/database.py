"""Reaching the database: the one named by a URL, or else the embedded one."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import psycopg
from psycopg.conninfo import conninfo_to_dict
from sqlalchemy import Connection, Engine, create_engine, event
from sqlalchemy.exc import DisconnectionError

from fabroute.storage import schema
from fabroute.storage.connection.sessions import Connector, fixed_settings, is_standby, set_sql
from fabroute.storage.errors import FabrouteError

# A URL's own parameters win. Left to itself, libpq waits minutes on a host that has gone.
_CONNECTION_DEFAULTS = {
    "application_name": "fabroute",
    "connect_timeout": 5,
    "keepalives_idle": 10,
    "keepalives_interval": 5,
    "keepalives_count": 3,
}


def connection_arguments(url: str) -> dict[str, Any]:
    """Keywords for `psycopg.connect`, from a libpq or SQLAlchemy URL or a `key=value` string."""
    try:
        given = conninfo_to_dict(re.sub(r"^postgres(ql)?\+\w+://", "postgresql://", url.strip()))
    except (psycopg.Error, UnicodeError):
        given = None
    # An unescaped @ or / spills the password into other parts, which error messages would then show.
    if (
        given is None
        or "@" in f"{str(given.get('host', ''))[1:]}{given.get('dbname', '')}"
        or not re.fullmatch(r"[\d,]*", str(given.get("port", "")))
    ):
        raise FabrouteError(
            "FABROUTE_DATABASE_URL is not a PostgreSQL URL. Write it as "
            "postgresql://USER:PASSWORD@HOST:5432/DATABASE, with any @, / or % in the password "
            "as %40, %2F or %25."
        )
    # No prepared statements: PgBouncer in transaction mode may not carry them.
    return _CONNECTION_DEFAULTS | given | {"client_encoding": "utf8", "prepare_threshold": None}


def make_engine(url: str) -> Engine:
    """It connects on first use."""
    engine = create_engine(
        "postgresql+psycopg://",
        connect_args=connection_arguments(url),
        # The refresh and the locks rely on it, whatever the database's default is.
        isolation_level="READ COMMITTED",
        pool_pre_ping=True,
        pool_timeout=10,
        hide_parameters=True,
        execution_options={"fabroute_url": url},
    )
    connector = Connector()
    event.listen(engine, "do_connect", lambda dialect, record, _, arguments: connector.connect(arguments))
    event.listen(engine, "checkout", _leave_standby)
    event.listen(engine, "begin", _fix_settings)
    return engine


def _leave_standby(connection: psycopg.Connection[Any], record: Any, proxy: Any) -> None:
    """A standby's session is used only once, so that the next use looks for a primary again."""
    if "used" in record.info and is_standby(connection):
        raise DisconnectionError
    record.info["used"] = True


def _fix_settings(connection: Connection) -> None:
    """Apply the fixed settings in each transaction, since behind a pooler each may use another session."""
    session = connection.connection.driver_connection
    assert isinstance(session, psycopg.Connection)
    idle_seconds = connection.get_execution_options().get("fabroute_idle_seconds")
    connection.exec_driver_sql(set_sql(fixed_settings(session, idle_seconds), local=True))


def url_of(engine: Engine) -> str:
    """The engine's URL, to pass to a child process. It may hold a password."""
    return str(engine.get_execution_options()["fabroute_url"])


def limit_lock_waits(engine: Engine, seconds: int) -> None:
    """From now on, a statement fails where it would wait longer for a locked table."""
    limit = f"SET LOCAL lock_timeout = '{seconds}s'"
    event.listen(engine, "begin", lambda connection: connection.connection.cursor().execute(limit))


@contextmanager
def locate(url: str | None, data_dir: Path | None = None) -> Iterator[str]:
    """Yield `url` without connecting.

    If it is None, start and migrate the embedded database, and yield its URL.
    """
    if url:
        yield url
        return
    from platformdirs import user_data_path

    from fabroute.storage.embedded.server import EmbeddedServer

    with EmbeddedServer(data_dir or user_data_path("fabroute")) as server:
        engine = make_engine(server.url)
        try:
            schema.upgrade(engine)
        finally:
            engine.dispose()
        yield server.url


@contextmanager
def open_database(url: str | None, data_dir: Path | None = None, *, create: bool = False) -> Iterator[Engine]:
    """An engine on a database whose schema fits. `create` makes the schema where there is none yet."""
    with locate(url, data_dir) as located:
        engine = make_engine(located)
        try:
            with engine.connect() as connection:
                creating = create and schema.current_revision(connection) is None
                if not creating:
                    schema.require_usable(schema.asking(connection))
            if creating:
                schema.upgrade(engine)
            yield engine
        finally:
            engine.dispose()


def describe_failure(error: BaseException) -> str | None:
    """A plain message for an error that came from the database, and None for any other."""
    cause = getattr(error, "orig", error)
    if not isinstance(cause, psycopg.Error):
        return None
    said = (cause.diag.message_primary or str(cause).strip().partition("\n")[0]).rstrip(".")
    if isinstance(cause, psycopg.errors.InsufficientPrivilege):
        return f"The database refused: {said}. `fabroute db roles` prints the rights that each role needs."
    if isinstance(cause, psycopg.errors.UndefinedTable | psycopg.errors.InvalidSchemaName):
        return f"The database's schema is incomplete: {said}. Run `fabroute db upgrade`."
    if isinstance(cause, psycopg.errors.LockNotAvailable):
        return "A table is locked by another session. pg_stat_activity and pg_locks show which."
    if isinstance(cause, psycopg.errors.ReadOnlySqlTransaction):
        return (
            f"The database is read-only: {said}. Name the primary in FABROUTE_DATABASE_URL, "
            "and check that default_transaction_read_only is off."
        )
    if isinstance(cause, psycopg.OperationalError) and (cause.sqlstate or "08").startswith(("08", "57P")):
        return f"Cannot reach the database: {said}. Check that it is running, and FABROUTE_DATABASE_URL."
    return f"The database reported an error: {said}."
