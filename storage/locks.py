"""Advisory locks. They last one transaction, so they hold behind PgBouncer and die with their holder."""

from enum import IntEnum

from sqlalchemy import Connection, text

# "fabr": keeps these apart from other programs' locks in the same database.
_NAMESPACE = 0x66616272


class Lock(IntEnum):
    MIGRATION = 1
    REFRESH = 2
    ACTIVATION = 3
    JOB_CLAIM = 4


def hold(connection: Connection, lock: Lock) -> None:
    """Wait for the lock, and keep it until the transaction ends."""
    connection.execute(text(f"SELECT pg_advisory_xact_lock({_NAMESPACE}, {lock.value})"))
