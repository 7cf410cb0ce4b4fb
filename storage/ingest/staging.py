"""A file's rows in a temporary table, where they are checked before any reaches an input table."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from sqlalchemy import Connection

from fabroute.storage.ingest.faults import FAULTS
from fabroute.storage.ingest.loading import COLUMNS, copy_columns
from fabroute.storage.reads.plant_log import FEEDS

OWN_TIME = FEEDS
SESSION = """
    SET LOCAL statement_timeout = 0;
    SET LOCAL idle_in_transaction_session_timeout = 0;
    SET LOCAL work_mem = '32MB';
    SET LOCAL jit = off;
    SET LOCAL default_statistics_target = 10;
    SET LOCAL TimeZone = 'UTC'
"""


class Oddity(NamedTuple):
    name: str
    rows: int
    first_line: int


def stage(
    connection: Connection, table: str, columns: Sequence[str], batches: Iterable[Sequence[Any]]
) -> int:
    """Each batch holds the rows' line numbers, then the values of each of `columns`."""
    connection.exec_driver_sql(
        f"""
        {SESSION};
        DROP TABLE IF EXISTS pg_temp.staged, pg_temp.conflict;
        CREATE TEMP TABLE staged ON COMMIT DROP AS
            SELECT 0::bigint AS line, {", ".join(COLUMNS[table])} FROM fabroute.{table} WITH NO DATA;
        CREATE TEMP TABLE conflict (
            line bigint, kind text, name text, other_value text, other_line bigint
        ) ON COMMIT DROP
        """
    )
    return stage_more(connection, columns, batches)


def stage_more(connection: Connection, columns: Sequence[str], batches: Iterable[Sequence[Any]]) -> int:
    return copy_columns(connection, "pg_temp.staged", ["line", *columns], batches)


def look_over(connection: Connection, table: str) -> tuple[tuple[int, int] | None, list[Oddity]]:
    """The span of the rows' own times, and what looks wrong in them."""
    own = FEEDS.get(table, "NULL::timestamptz")
    checks = {"future": f"{own} > (SELECT now() + interval '1 day')", **FAULTS[table]}
    counts = ", ".join(f"count(*) FILTER (WHERE {test})" for test in checks.values())
    first, last, *found = connection.exec_driver_sql(
        f"SELECT fabroute.micros(min({own})), fabroute.micros(max({own})), {counts} FROM pg_temp.staged"
    ).one()
    # A clean file is spared the search for lines.
    met = {name: rows for name, rows in zip(checks, found, strict=True) if rows}
    firsts = ", ".join(f"min(line) FILTER (WHERE {checks[name]})" for name in met)
    lines = connection.exec_driver_sql(f"SELECT {firsts} FROM pg_temp.staged").one() if met else ()
    return None if first is None else (first, last), list(map(Oddity, met, met.values(), lines))


def disagrees_on_clock(connection: Connection, table: str) -> bool:
    """Whether most of a sample start well before their command, or hours after: a sign of a wrong zone."""
    if table not in ("transport_command", "edge_traversal"):
        return False
    sample = "(SELECT * FROM pg_temp.staged LIMIT 500)"
    commands = sample if table == "transport_command" else "fabroute.transport_command"
    traversals = sample if table == "edge_traversal" else "fabroute.edge_traversal"
    query = f"""
        SELECT avg((wait NOT BETWEEN interval '-25 minutes' AND interval '3 hours')::int) > 0.5 FROM (
            SELECT min(least(t.queued_at, t.started_at, t.completed_at) - c.decided_at) AS wait
            FROM {commands} c JOIN {traversals} t USING (command_id) GROUP BY command_id
        ) AS waits
    """
    return bool(connection.exec_driver_sql(query).scalar_one())
