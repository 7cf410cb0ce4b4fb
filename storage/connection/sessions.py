"""Opening a session: on the primary, and with settings that no database or role can change."""

import re
from contextlib import suppress
from typing import Any

import psycopg
from sqlalchemy import Engine

from fabroute.storage.connection.encodings import adapt_text, server_encoding

# How SQL is read and how values are written.
_MEANINGS = {
    "DateStyle": "ISO, MDY",
    "IntervalStyle": "postgres",
    "extra_float_digits": "1",
    "bytea_output": "hex",
    "standard_conforming_strings": "on",
    "array_nulls": "on",
    "transform_null_equals": "off",
    "quote_all_identifiers": "off",
    "exit_on_error": "off",
}
# As in pg_dump, limits that were meant for other work are lifted. The URL's own `options` may set these.
_UNLESS_IN_URL = {
    "TimeZone": "UTC",
    "statement_timeout": "0",
    "lock_timeout": "0",
    "idle_in_transaction_session_timeout": "0",
}
_SINCE_17 = {"transaction_timeout": "0"}
# A frozen process keeps its locks, a site's TRUNCATE waits for those, and the feed waits behind that.
# So the database ends a job's transaction that has been silent for this long.
IDLE_SECONDS = 15
_HOST_LISTS = ("host", "hostaddr", "port")


def fixed_settings(connection: psycopg.Connection[Any], idle_seconds: float | None = None) -> dict[str, str]:
    limits = _UNLESS_IN_URL | (_SINCE_17 if connection.pgconn.server_version >= 170_000 else {})
    if idle_seconds:
        # The second is for a client that stops in the middle of a long answer.
        silences = ("idle_in_transaction_session_timeout", "tcp_user_timeout")
        limits |= dict.fromkeys(silences, f"{1000 * idle_seconds:.0f}")
    options = connection.pgconn.options.decode(errors="replace").lower()
    in_url = re.findall(r"(?:-c\s*|--)(\w+)=", options)
    return _MEANINGS | {name: value for name, value in limits.items() if name.lower() not in in_url}


def script_settings() -> dict[str, str]:
    """For SQL that a DBA runs, on any version of PostgreSQL."""
    return _MEANINGS | _UNLESS_IN_URL


def with_idle_limit(engine: Engine, seconds: float = IDLE_SECONDS) -> Engine:
    """The same pool, for work whose transactions never pause that long unless the process is frozen."""
    return engine.execution_options(fabroute_idle_seconds=seconds)


def set_sql(settings: dict[str, str], local: bool) -> str:
    """SET takes no snapshot, so tables can still be locked before the transaction's first."""
    verb = "SET LOCAL" if local else "SET"
    return "; ".join(f"{verb} {name} = '{value}'" for name, value in settings.items())


def is_standby(connection: psycopg.Connection[Any]) -> bool:
    if (reported := connection.pgconn.parameter_status(b"in_hot_standby")) is not None:
        return reported == b"on"
    # A pooler may not pass that on.
    with connection.transaction():
        return connection.execute("SELECT pg_is_in_recovery()").fetchone() == (True,)


class Connector:
    """Connects to the primary among a URL's hosts, or to a standby where there is nothing else."""

    def __init__(self) -> None:
        # The host order and encoding that worked last time, so that the next connection tries them first.
        self._learned: dict[str, Any] = {}

    def connect(self, arguments: dict[str, Any]) -> psycopg.Connection[Any]:
        connection = psycopg.connect(**(arguments | self._learned))
        try:
            if "target_session_attrs" not in arguments and is_standby(connection):
                with suppress(psycopg.OperationalError):
                    primary = psycopg.connect(**(arguments | self._learned), target_session_attrs="primary")
                    connection.close()
                    connection = primary
            # Asked for UTF-8, a SQL_ASCII database fails any statement that meets a stray byte.
            wanted = "SQL_ASCII" if server_encoding(connection) == "SQL_ASCII" else "UTF8"
            self._learned = _answering_host_first(arguments, connection) | {"client_encoding": wanted}
            if connection.pgconn.parameter_status(b"client_encoding") != wanted.encode():
                connection.close()
                connection = psycopg.connect(**(arguments | self._learned))
            adapt_text(connection)
        except BaseException:
            connection.close()
            raise
        return connection


def _answering_host_first(arguments: dict[str, Any], connection: psycopg.Connection[Any]) -> dict[str, str]:
    """Put the host that answered first, so that new connections do not wait for a failed host's timeout."""
    lists = {key: str(arguments[key]).split(",") for key in _HOST_LISTS if "," in str(arguments.get(key, ""))}
    reached = {key: getattr(connection.pgconn, key).decode() for key in lists}
    for index, entry in enumerate(zip(*lists.values(), strict=False)):
        if all(value in ("", reached[key]) for key, value in zip(lists, entry, strict=True)):
            return {key: ",".join(values[index:] + values[:index]) for key, values in lists.items()}
    return {}
