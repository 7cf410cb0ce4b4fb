"""Which revision the database is at, and bringing it up to date."""

import io
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from sqlalchemy import Connection, Engine, text

from fabroute.migrations.safeguards import safeguards
from fabroute.storage.connection.encodings import REQUIRE_USABLE_ENCODING, require_usable_encoding
from fabroute.storage.connection.locks import Lock, hold, take_tables_sql
from fabroute.storage.connection.sessions import script_settings, set_sql, with_idle_limit
from fabroute.storage.errors import FabrouteError
from fabroute.storage.tables import metadata

if TYPE_CHECKING:
    from alembic.config import Config

# The newest migration. Stated here because loading Alembic would slow every command.
REVISION = "0003"
OLDEST_POSTGRESQL = 14
# While a migration waits for a table, the site's feed waits behind it.
_LOCK_SECONDS = 10

# Runs a query on any kind of connection, and gives its first value as text, or None.
Ask = Callable[[str], str | None]

# The tables whose writes leave notes, as SQL.
WATCHED_TABLES = ", ".join(
    f"'fabroute.{table}'::regclass"
    for table in ("transport_command", "edge_traversal", "telemetry_event", "decision", "closure", "trial")
)
_WITHOUT_TRIGGERS = f"""
    SELECT string_agg(relname, ', ' ORDER BY relname) FROM pg_class WHERE oid IN ({WATCHED_TABLES})
    AND NOT EXISTS (SELECT FROM pg_trigger WHERE tgrelid = pg_class.oid AND tgname = 'note_insert')
"""
_OLDEST_SERVED = "SELECT fabroute.oldest_served(version_num) FROM fabroute.alembic_version"


class SchemaMismatch(FabrouteError):
    """The database is reachable, but its schema is not the one that this release uses."""


def asking(connection: Connection) -> Ask:
    return lambda query: connection.scalar(text(query))


def current_revision(connection: Connection) -> str | None:
    return _revision(asking(connection))


def _revision(ask: Ask) -> str | None:
    if ask("SELECT to_regclass('fabroute.alembic_version')::text") is None:
        return None
    return ask("SELECT version_num FROM fabroute.alembic_version")


def require_usable(ask: Ask) -> str | None:
    """Return the schema's revision if this release can work with it. Otherwise raise SchemaMismatch."""
    revision = _revision(ask)
    if not _is_later_and_serves(ask, revision):
        require_revision(revision)
    return revision


def require_whole(ask: Ask) -> None:
    """As `require_usable`, and also require the triggers. A restore creates them last, after the data."""
    require_usable(ask)
    if tables := ask(_WITHOUT_TRIGGERS):
        raise SchemaMismatch(
            f"There are no triggers on {tables}, so changes would go unnoticed. If a restore is under way, "
            "wait for it to end. Otherwise run `fabroute db upgrade`."
        )


def _is_later_and_serves(ask: Ask, revision: str | None) -> bool:
    if revision is None or revision <= REVISION or not _has_function(ask, "oldest_served"):
        return False
    oldest = ask(_OLDEST_SERVED)
    return oldest is not None and oldest <= REVISION


def _has_function(ask: Ask, name: str) -> bool:
    return ask(f"SELECT to_regproc('fabroute.{name}')::text") is not None


def is_publisher(ask: Ask) -> bool:
    """Whether these tables only feed another database, so that the triggers' functions were dropped."""
    return not _has_function(ask, "note_commands")


def require_revision(revision: str | None) -> None:
    """Raise SchemaMismatch, naming the fix, unless that is this release's own revision."""
    if revision is None:
        raise SchemaMismatch("The database has no fabroute schema. Create it with `fabroute db upgrade`.")
    _refuse_unknown(revision)
    if revision != REVISION:
        raise SchemaMismatch(
            f"The database's schema is at revision {revision}, and this fabroute needs {REVISION}. "
            "Run `fabroute db upgrade`."
        )


def upgrade(engine: Engine, keep_old_servers: bool = False) -> str | None:
    """Migrate in one transaction, and return the revision that was found.

    Running servers of a release before 0.3.0 give no more routes afterwards, unless they are to be kept.
    """
    with engine.begin() as connection:
        major = int(connection.scalar(text("SHOW server_version_num"))) // 10_000
        if major < OLDEST_POSTGRESQL:
            raise FabrouteError(f"This is PostgreSQL {major}; fabroute needs {OLDEST_POSTGRESQL} or newer.")
        hold(connection, Lock.MIGRATION)
        found = current_revision(connection)
        if found != REVISION and not _is_later_and_serves(asking(connection), found):
            _refuse_unknown(found)
            if found is None:
                require_usable_encoding(connection)
            first = _safeguards(found, keep_old_servers)
            _run_alembic("head", attributes={"connection": connection, "first": first})
        return found


def unwatched_tables(connection: Connection) -> set[str]:
    """The tables with a trigger that is missing or disabled."""
    return set(connection.scalars(text("SELECT source FROM fabroute.faulty_triggers()")))


def restore_triggers(engine: Engine) -> list[str]:
    """Put back triggers that were lost with a replaced table, or switched off. Returns the tables mended."""
    with with_idle_limit(engine).begin() as connection:
        # Looking needs no right, so any role may run an upgrade that has nothing to do.
        faulty = unwatched_tables(connection)
        if not faulty or is_publisher(asking(connection)):
            return []
        hold(connection, Lock.MIGRATION)
        connection.execute(text(take_tables_sql(sorted(faulty), _LOCK_SECONDS)))
        return list(connection.scalars(text("SELECT fabroute.restore_triggers()")))


def upgrade_sql(start: str | None = None, keep_old_servers: bool = False) -> str:
    """The SQL that `upgrade` would run on a database at revision `start`. It needs no database."""
    _refuse_unknown(start)
    first = [
        "SET TRANSACTION ISOLATION LEVEL READ COMMITTED",
        *(set_sql({name: value}, local=True) for name, value in script_settings().items()),
        *([] if start else [REQUIRE_USABLE_ENCODING]),
        *_safeguards(start, keep_old_servers),
    ]
    script = io.StringIO()
    target = f"{start}:head" if start else "head"
    _run_alembic(target, sql=True, output_buffer=script, attributes={"first": first})
    return script.getvalue()


def _safeguards(start: str | None, keep_old_servers: bool) -> list[str]:
    """The statements to run before migrating. A migration that does not list its tables locks them all."""
    from alembic.script import ScriptDirectory

    every = [table.name for table in metadata.sorted_tables]
    to_run = ScriptDirectory.from_config(_config()).iterate_revisions("head", start)
    altered = {name for script in to_run for name in getattr(script.module, "alters", every)}
    return list(safeguards(start, sorted(altered), _LOCK_SECONDS, keep_old_servers))


def _refuse_unknown(revision: str | None) -> None:
    if revision is not None and not (len(revision) == len(REVISION) and "0001" <= revision <= REVISION):
        raise SchemaMismatch(
            f"The database's schema is at revision {revision}, which this fabroute does not know: "
            f"`fabroute db upgrade` goes only up to {REVISION}. Install a newer fabroute."
        )


def _config(**options: Any) -> "Config":
    from alembic.config import Config

    config = Config(**options)
    config.set_main_option("script_location", "fabroute.migrations:.")
    return config


def _run_alembic(target: str, sql: bool = False, **options: Any) -> None:
    from alembic import command

    command.upgrade(_config(**options), target, sql=sql)
