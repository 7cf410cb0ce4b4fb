"""Advisory locks. They last one transaction, so they hold behind PgBouncer and die with their holder."""

from enum import IntEnum

from sqlalchemy import Connection, text

# "fabr": keeps these apart from other programs' locks in the same database.
_NAMESPACE = 0x66616272


class Lock(IntEnum):
    MIGRATION = 1
    REFRESH = 2
    ACTIVATION = 3
    IMPORT = 4
    REFRESH_JOB = 5
    REBUILD_JOB = 6
    RETENTION_JOB = 7


def hold(connection: Connection, lock: Lock) -> None:
    """Wait for the lock, and keep it until the transaction ends."""
    connection.execute(text(f"SELECT pg_advisory_xact_lock({_NAMESPACE}, {lock.value})"))


def try_hold(connection: Connection, lock: Lock) -> bool:
    """The same without waiting. False where another transaction has it."""
    return bool(connection.scalar(text(f"SELECT pg_try_advisory_xact_lock({_NAMESPACE}, {lock.value})")))


def is_held(connection: Connection, lock: Lock) -> bool:
    query = f"""SELECT EXISTS (
        SELECT FROM pg_locks JOIN pg_database ON database = pg_database.oid AND datname = current_database()
        WHERE locktype = 'advisory' AND granted AND classid = {_NAMESPACE} AND objid = {lock.value}
    )"""
    return bool(connection.scalar(text(query)))
