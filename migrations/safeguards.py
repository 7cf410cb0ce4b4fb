"""What runs before the migrations, in their transaction. The command and its printed script share it."""

from collections.abc import Iterable, Iterator

from fabroute.storage.connection.locks import Lock, hold_sql, take_tables_sql
from fabroute.storage.connection.sessions import IDLE_SECONDS
from fabroute.storage.tables import metadata

# From this revision on, a running server notices by itself that the schema has changed.
SELF_CHECKING = "0003"


def safeguards(
    start: str | None, tables: Iterable[str], lock_seconds: float, keep_old_servers: bool
) -> Iterator[str]:
    """For a database at revision `start`, of which the migrations will alter `tables`."""
    yield f"SET LOCAL idle_in_transaction_session_timeout = '{IDLE_SECONDS}s'"
    yield hold_sql(Lock.MIGRATION)
    yield _is_at(start)
    if start is None:
        return
    yield _NO_INVALID_INDEX
    if start < SELF_CHECKING and not keep_old_servers:
        yield take_tables_sql(["model", "alembic_version"], lock_seconds)
        yield _UNTIL_OLD_SERVERS_GIVE_UP
    yield take_tables_sql(tables, lock_seconds)


def _is_at(revision: str | None) -> str:
    return f"""DO $$
DECLARE
    present text := 'none';
BEGIN
    IF to_regclass('fabroute.alembic_version') IS NOT NULL THEN
        present := coalesce((SELECT version_num FROM fabroute.alembic_version), present);
    END IF;
    IF present <> '{revision or "none"}' THEN
        RAISE 'This script starts from revision {revision or "none"}, but the schema''s revision is %. '
            'Print it again, and give the right one with --from', present;
    END IF;
END
$$"""


_DECLARED_INDEXES = sorted(str(index.name) for table in metadata.sorted_tables for index in table.indexes)
# A migration skips an index that the site built beforehand. Building it here would hold up the feed.
_NO_INVALID_INDEX = f"""DO $$
DECLARE
    broken text := (
        SELECT min(relname) FROM pg_index JOIN pg_class ON oid = indexrelid
        WHERE relnamespace = 'fabroute'::regnamespace AND relkind = 'i' AND NOT indisvalid
          AND relname = ANY ('{{{",".join(_DECLARED_INDEXES)}}}')
    );
BEGIN
    IF broken IS NOT NULL THEN
        RAISE 'The index % is not valid, because its build was cancelled or has not ended. Wait for it, '
            'or run REINDEX INDEX CONCURRENTLY fabroute.%, and then upgrade again', broken, broken;
    END IF;
END
$$"""

_UNTIL_OLD_SERVERS_GIVE_UP = """-- A server of release 0.1.0 or 0.2.0 reads `model` five times a second.
-- It looks at the revision only after a read has failed, which takes five seconds of waiting. Then it
-- waits for `alembic_version`, finds the new revision, and gives no more routes. The feed goes on meanwhile.
DO $$
DECLARE
    began timestamptz := clock_timestamp();
    last_waiter timestamptz := began;
BEGIN
    IF (SELECT numbackends FROM pg_stat_database WHERE datname = current_database()) = 1 THEN
        RETURN;
    END IF;
    WHILE clock_timestamp() < least(last_waiter + interval '1 s', began + interval '8 s') LOOP
        PERFORM pg_sleep(0.05);
        IF EXISTS (
            SELECT FROM pg_locks JOIN pg_database ON oid = database AND datname = current_database()
            WHERE relation = 'fabroute.model'::regclass AND NOT granted
        ) THEN
            last_waiter := clock_timestamp();
        END IF;
    END LOOP;
END
$$"""
