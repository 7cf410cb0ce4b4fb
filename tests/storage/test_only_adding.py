"""Migrations after 0002 only add, so a server of the release before can go on using the schema."""

from alembic.script import ScriptDirectory

from fabroute.migrations import __path__ as migrations_path
from tests.conftest import connected
from tests.sites import migrate_to, sql

LAST_FREE_REVISION = "0002"
# What kind of thing it is, its table, its name, and all of it that a program can rely on.
CATALOGUE = """
    WITH own AS (
        SELECT oid, relname::text, relkind FROM pg_class WHERE relnamespace = 'fabroute'::regnamespace
    )
    SELECT 'relation', relname, '', relkind::text FROM own WHERE relkind NOT IN ('i', 'I')
    UNION ALL
    SELECT
        CASE WHEN attnotnull AND NOT atthasdef AND attidentity = '' THEN 'required column' ELSE 'column' END,
        relname, attname::text,
        concat_ws(' ', attnum, format_type(atttypid, atttypmod), attnotnull, pg_get_expr(adbin, adrelid))
    FROM own JOIN pg_attribute ON attrelid = own.oid
    LEFT JOIN pg_attrdef ON (adrelid, adnum) = (own.oid, attnum)
    WHERE relkind NOT IN ('i', 'I') AND attnum > 0 AND NOT attisdropped
    UNION ALL
    SELECT CASE WHEN indisunique THEN 'constraint' ELSE 'index' END, relname, '', pg_get_indexdef(indexrelid)
    FROM own JOIN pg_index ON indrelid = own.oid
    UNION ALL
    SELECT 'constraint', relname, conname::text, pg_get_constraintdef(pg_constraint.oid)
    FROM own JOIN pg_constraint ON conrelid = own.oid WHERE contype <> 'n'
    UNION ALL
    SELECT 'trigger', relname, tgname::text, pg_get_triggerdef(pg_trigger.oid) || tgenabled::text
    FROM own JOIN pg_trigger ON tgrelid = own.oid
    UNION ALL
    SELECT 'function', '', proname::text, pg_get_function_arguments(oid) || pg_get_function_result(oid)
    FROM pg_proc WHERE pronamespace = 'fabroute'::regnamespace
"""


def breaches(before, after):
    """What is gone or changed, and what an old table now demands of a row."""
    old_tables = {table for _, table, _, _ in before}
    demands = {row for row in after - before if row[0] in ("required column", "constraint")}
    return (before - after) | {row for row in demands if row[1] in old_tables}


def catalogue(engine):
    return set(sql(engine, CATALOGUE))


def test_each_migration_only_adds(empty_url):
    revisions = sorted(script.revision for script in ScriptDirectory(migrations_path[0]).walk_revisions())
    later = [revision for revision in revisions if revision > LAST_FREE_REVISION]
    assert later
    migrate_to(empty_url, LAST_FREE_REVISION)
    with connected(empty_url) as engine:
        for revision in later:
            before = catalogue(engine)
            migrate_to(empty_url, revision)
            assert not breaches(before, catalogue(engine)), revision


def test_the_check_knows_what_breaks_an_older_program(engine):
    def breaks(change):
        with engine.connect() as connection:
            connection.exec_driver_sql(change)
            return bool(breaches(before, set(map(tuple, connection.exec_driver_sql(CATALOGUE)))))

    before, node = catalogue(engine), "ALTER TABLE fabroute.node"
    for change in (
        f"{node} DROP x",
        f"{node} RENAME x TO east",
        f"{node} RENAME TO place",
        f"{node} ALTER capacity TYPE bigint",
        f"{node} ALTER x SET NOT NULL",
        f"{node} ADD z real NOT NULL",
        f"{node} ADD CHECK (capacity > 0)",
        "CREATE UNIQUE INDEX ON fabroute.node (stock_key)",
        "DROP INDEX fabroute.bucket_minute",
        "DROP TRIGGER note_row ON fabroute.closure",
        "ALTER FUNCTION fabroute.moment RENAME TO instant",
    ):
        assert breaks(change), change
    for change in (
        f"{node} ADD z real, ADD lit boolean NOT NULL DEFAULT false",
        "CREATE TABLE fabroute.bay (bay_id text PRIMARY KEY)",
        "CREATE INDEX ON fabroute.node (stock_key)",
    ):
        assert not breaks(change), change
