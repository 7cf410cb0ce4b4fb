"""Which revision the database is at, and bringing it up to date."""

import io
from typing import Any

from sqlalchemy import Connection, Engine, text

from fabroute.storage.connection.encodings import require_usable_encoding
from fabroute.storage.connection.locks import Lock, hold, lock_tables
from fabroute.storage.errors import FabrouteError
from fabroute.storage.tables import metadata

# The newest migration. Stated here because loading Alembic would slow every command.
REVISION = "0003"
OLDEST_POSTGRESQL = 14
# While a migration waits for a table, the site's feed waits behind it.
_LOCK_SECONDS = 10


class SchemaMismatch(FabrouteError):
    """The database is reachable, but its schema is not the one that this release uses."""


def current_revision(connection: Connection) -> str | None:
    if connection.scalar(text("SELECT to_regclass('fabroute.alembic_version')")) is None:
        return None
    revision: str | None = connection.scalar(text("SELECT version_num FROM fabroute.alembic_version"))
    return revision


def require_revision(revision: str | None) -> None:
    """Raise SchemaMismatch, naming the fix, unless this release can use that revision."""
    if revision is None:
        raise SchemaMismatch("The database has no fabroute schema. Create it with `fabroute db upgrade`.")
    _refuse_unknown(revision)
    if revision != REVISION:
        raise SchemaMismatch(
            f"The database's schema is at revision {revision}, and this fabroute needs {REVISION}. "
            "Run `fabroute db upgrade`."
        )


def upgrade(engine: Engine) -> str | None:
    """Migrate in one transaction, and return the revision that was found."""
    with engine.begin() as connection:
        major = int(connection.scalar(text("SHOW server_version_num"))) // 10_000
        if major < OLDEST_POSTGRESQL:
            raise FabrouteError(f"This is PostgreSQL {major}; fabroute needs {OLDEST_POSTGRESQL} or newer.")
        hold(connection, Lock.MIGRATION)
        found = current_revision(connection)
        if found != REVISION:
            _refuse_unknown(found)
            if found is None:
                require_usable_encoding(connection)
            else:
                existing = "SELECT tablename FROM pg_tables WHERE schemaname = 'fabroute'"
                _take_tables(connection, set(connection.scalars(text(existing))))
            _run_alembic("head", attributes={"connection": connection})
        return found


def unwatched_tables(connection: Connection) -> set[str]:
    """Those with a trigger that is missing or switched off."""
    return set(connection.scalars(text("SELECT source FROM fabroute.faulty_triggers()")))


def restore_triggers(engine: Engine) -> list[str]:
    """Put back triggers that were lost with a replaced table, or switched off. Returns the tables mended."""
    with engine.begin() as connection:
        # Looking needs no right, so any role may run an upgrade that has nothing to do.
        faulty = unwatched_tables(connection)
        if not faulty:
            return []
        hold(connection, Lock.MIGRATION)
        _take_tables(connection, faulty)
        return list(connection.scalars(text("SELECT fabroute.restore_triggers()")))


def upgrade_sql(start: str | None = None) -> str:
    """The DDL that `upgrade` would run on a database at revision `start`. It needs no database."""
    _refuse_unknown(start)
    script = io.StringIO()
    _run_alembic(f"{start}:head" if start else "head", sql=True, output_buffer=script)
    return script.getvalue()


def _take_tables(connection: Connection, names: set[str]) -> None:
    """All at once, as taking them one by one could deadlock a site's transaction."""
    connection.execute(text(f"SET LOCAL lock_timeout = '{_LOCK_SECONDS}s'"))
    lock_tables(
        connection,
        [table.name for table in metadata.sorted_tables if table.name in names],
        "ACCESS EXCLUSIVE",
    )


def _refuse_unknown(revision: str | None) -> None:
    if revision is not None and not (len(revision) == len(REVISION) and "0001" <= revision <= REVISION):
        raise SchemaMismatch(
            f"The database's schema is at revision {revision}, which this fabroute does not know: "
            f"`fabroute db upgrade` goes only up to {REVISION}. Install a newer fabroute."
        )


def _run_alembic(target: str, sql: bool = False, **options: Any) -> None:
    from alembic import command
    from alembic.config import Config

    config = Config(**options)
    config.set_main_option("script_location", "fabroute.migrations:.")
    command.upgrade(config, target, sql=sql)
