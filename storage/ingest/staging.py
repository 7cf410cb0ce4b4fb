"""A file's rows in a temporary table, where they are checked before any reaches an input table."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from sqlalchemy import Connection

from fabroute.storage.ingest.loading import COLUMNS, copy_columns

OWN_TIME = {
    "transport_command": "decided_at",
    "edge_traversal": "completed_at",
    "telemetry_event": "observed_at",
}

_SOON = "now() + interval '1 day'"
# What is allowed, but usually a mistake.
_ODDITIES: dict[str, dict[str, str]] = {
    "node": {},
    "transport_command": {
        "future": f"decided_at > {_SOON}",
        "path_ends": "path[1] <> origin OR path[cardinality(path)] <> destination",
        "ended_early": "ended_at < decided_at",
    },
    "edge_traversal": {
        "future": f"completed_at > {_SOON}",
        "unfinished": "completed_at IS NULL AND outcome IS NULL",
        "no_start": "started_at IS NULL AND completed_at IS NOT NULL",
        "no_queue": "queued_at IS NULL AND completed_at IS NOT NULL",
        "early_start": "started_at < queued_at",
        "early_finish": "completed_at < started_at",
        "very_long": "completed_at - least(queued_at, started_at) > interval '1 day'",
        "standing": "from_node = to_node",
    },
    "telemetry_event": {"future": f"observed_at > {_SOON}", "negative": "value < 0"},
}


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
        SET LOCAL statement_timeout = 0;
        SET LOCAL idle_in_transaction_session_timeout = 0;
        SET LOCAL work_mem = '32MB';
        SET LOCAL jit = off;
        SET LOCAL default_statistics_target = 10;
        SET LOCAL TimeZone = 'UTC';
        DROP TABLE IF EXISTS pg_temp.staged, pg_temp.conflict;
        CREATE TEMP TABLE staged ON COMMIT DROP AS
            SELECT 0::bigint AS line, {", ".join(COLUMNS[table])} FROM fabroute.{table} WITH NO DATA;
        CREATE TEMP TABLE conflict (
            line bigint, kind text, name text, other_value text, other_line bigint
        ) ON COMMIT DROP
        """
    )
    return copy_columns(connection, "pg_temp.staged", ["line", *columns], batches)


def look_over(connection: Connection, table: str) -> tuple[tuple[int, int] | None, list[Oddity]]:
    """The span of the rows' own times, and what looks wrong in them."""
    if table not in OWN_TIME:
        return None, []
    checks = _ODDITIES[table]
    tallies = ", ".join(
        f"count(*) FILTER (WHERE {test}), min(line) FILTER (WHERE {test})" for test in checks.values()
    )
    first, last, *found = connection.exec_driver_sql(
        f"SELECT fabroute.micros(min({OWN_TIME[table]})), fabroute.micros(max({OWN_TIME[table]})), {tallies} "
        "FROM pg_temp.staged"
    ).one()
    oddities = map(Oddity, checks, found[0::2], found[1::2])
    return None if first is None else (first, last), [oddity for oddity in oddities if oddity.rows]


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
