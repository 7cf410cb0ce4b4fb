"""Locks. Each lasts for one transaction, so it works behind PgBouncer and is released if its holder dies.

fabroute never waits for one table while it holds another. So it cannot deadlock with a site's transaction, in
whatever order that takes its tables. Only an upgrade waits while holding locks, and it lets go before
PostgreSQL would detect a deadlock.
"""

import time
from collections.abc import Iterable, Sequence
from enum import IntEnum

from psycopg.errors import LockNotAvailable
from sqlalchemy import Connection, text
from sqlalchemy.exc import DBAPIError

_FIRST_PAUSE_SECONDS = 0.005
_LONGEST_PAUSE_SECONDS = 1.0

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
    TRIAL_GUARD_JOB = 8


def hold(connection: Connection, lock: Lock) -> None:
    """Wait for the lock, and keep it until the transaction ends."""
    connection.execute(text(hold_sql(lock)))


def hold_sql(lock: Lock) -> str:
    return f"SELECT pg_advisory_xact_lock({_NAMESPACE}, {lock.value})"


def try_hold(connection: Connection, lock: Lock) -> bool:
    """Like `hold`, without waiting. Return False if another transaction has the lock."""
    return bool(connection.scalar(text(f"SELECT pg_try_advisory_xact_lock({_NAMESPACE}, {lock.value})")))


def is_held(connection: Connection, lock: Lock) -> bool:
    query = f"""SELECT EXISTS (
        SELECT FROM pg_locks JOIN pg_database ON database = pg_database.oid AND datname = current_database()
        WHERE locktype = 'advisory' AND granted AND classid = {_NAMESPACE} AND objid = {lock.value}
    )"""
    return bool(connection.scalar(text(query)))


def lock_tables(connection: Connection, tables: Sequence[str], mode: str = "ACCESS SHARE") -> None:
    """Take all the tables that a transaction will use, before it touches any. `lock_timeout` limits the wait.

    It takes no snapshot. TRUNCATE hides rows from older snapshots, and cannot do so to one taken afterwards.
    """
    run = connection.exec_driver_sql
    started, pause, busy = time.monotonic(), _FIRST_PAUSE_SECONDS, None
    run("SAVEPOINT locking")
    while True:
        if busy:
            # Wait for the parent only. Waiting for its partitions too would mean waiting while holding a
            # lock.
            run(f"LOCK ONLY fabroute.{busy} IN {mode} MODE")
        try:
            for table in tables:
                busy = table
                run(f"LOCK fabroute.{table} IN {mode} MODE NOWAIT")
            break
        except DBAPIError as error:
            if not isinstance(error.orig, LockNotAvailable):
                raise
            run("ROLLBACK TO locking")
            if 0 < _seconds(run("SHOW lock_timeout").scalar_one()) < time.monotonic() - started:
                raise
        time.sleep(pause)
        pause = min(2 * pause, _LONGEST_PAUSE_SECONDS)
    run("RELEASE locking")


def take_tables_sql(tables: Iterable[str], seconds: float) -> str:
    """A statement that takes the tables and their partitions for itself, or fails after so many seconds.

    Busy feeds are never all idle at once, so unlike `lock_tables` it waits while it holds some.
    """
    return f"""-- Take every table before altering any. A transaction that waits for this one is aborted
-- as a deadlock only after deadlock_timeout, so each attempt ends sooner, or waits while holding nothing.
DO $$
DECLARE
    wanted regclass[] := ARRAY(
        WITH RECURSIVE tree (member) AS (
            SELECT to_regclass('fabroute.' || name) FROM unnest('{{{",".join(tables)}}}'::text[]) AS name
            UNION ALL SELECT inhrelid::regclass FROM tree JOIN pg_inherits ON inhparent = member
        )
        SELECT member FROM tree WHERE member IS NOT NULL
    );
    give_up_at timestamptz := clock_timestamp() + interval '{seconds} s';
    -- Most often one wait is enough, so the first attempt does not wait while it holds a table.
    let_go_at timestamptz := clock_timestamp();
    wait_ms integer;
    busy regclass;
BEGIN
    LOOP
        BEGIN
            FOREACH busy IN ARRAY wanted LOOP
                wait_ms := 1000 * extract(
                    epoch FROM CASE busy WHEN wanted[1] THEN give_up_at ELSE let_go_at END - clock_timestamp()
                );
                PERFORM set_config('lock_timeout', greatest(1, wait_ms)::text, true);
                EXECUTE 'LOCK ONLY ' || busy
                    || CASE WHEN wait_ms > 0 OR busy = wanted[1] THEN '' ELSE ' NOWAIT' END;
            END LOOP;
            EXIT;
        EXCEPTION WHEN lock_not_available OR deadlock_detected THEN
            IF clock_timestamp() >= give_up_at THEN
                RAISE;
            END IF;
        END;
        -- The table that was in the way comes first, which soon gives the order of the site's transactions.
        wanted := busy || array_remove(wanted, busy);
        PERFORM pg_sleep(0.05);
        let_go_at := clock_timestamp() + 0.8 * current_setting('deadlock_timeout')::interval;
    END LOOP;
    PERFORM set_config('lock_timeout', '{round(1000 * seconds)}', true);
END
$$"""


def _seconds(setting: str) -> float:
    unit = setting.lstrip("0123456789")
    return int(setting.removesuffix(unit)) * {"s": 1, "min": 60, "h": 3600, "d": 86_400}.get(unit, 0.001)


def wait_for_tables_sql(tables: Sequence[str], writes: bool) -> str:
    """SQL to run after a lock timeout. It holds no lock, and returns when one blocking table is free."""
    names = ", ".join(f"to_regclass('fabroute.{table}')" for table in tables)
    in_the_way = "^(AccessExclusive|Exclusive|Share|ShareRowExclusive)Lock" if writes else "^AccessExclusive"
    return f"""DO $$
        DECLARE busy regclass := (
            SELECT relation FROM pg_locks
            WHERE database = (SELECT oid FROM pg_database WHERE datname = current_database())
              AND locktype = 'relation' AND mode ~ '{in_the_way}'
              AND coalesce(pg_partition_root(relation), relation::regclass) IN ({names})
            LIMIT 1
        );
        BEGIN
            IF busy IS NOT NULL THEN
                SET LOCAL lock_timeout = 0;
                EXECUTE format('LOCK ONLY %s IN {"ROW EXCLUSIVE" if writes else "ACCESS SHARE"} MODE', busy);
            END IF;
        EXCEPTION WHEN insufficient_privilege OR undefined_table OR syntax_error THEN
            -- A partition that this role may not name, or one that has just been dropped.
            PERFORM pg_sleep(0.1);
        END
    $$"""
