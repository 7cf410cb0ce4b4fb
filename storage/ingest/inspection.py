"""Questions about the staged rows as a whole, and how they sit with those that are stored."""

from collections.abc import Sequence
from typing import Any

from sqlalchemy import Connection, text

from fabroute.storage.ingest.loading import COLUMNS
from fabroute.storage.reads.plant_log import FEEDS

# Every question reads a bounded number of rows, however large the tables are.
_SAMPLE = 5000
_NEAR = 20_000
_NAMES = {
    "node": {
        "node": ["node_id"],
        "edge": ["from_node", "to_node"],
        "edge_traversal": ["from_node", "to_node"],
        "transport_command": ["origin", "destination"],
        "telemetry_event": ["node_id"],
    },
    "device": {"device": ["device_id"], "edge": ["device"], "edge_traversal": ["device"]},
    "carrier_type": {"edge": ["unnest(carrier_types)"], "transport_command": ["carrier_type"]},
    "command": {"transport_command": ["command_id"], "edge_traversal": ["command_id"]},
}


def readable_inputs(connection: Connection) -> list[str]:
    """A role that was made for an earlier schema may have no rights on the later tables."""
    names = f"unnest(ARRAY{list(COLUMNS)}) AS name"
    query = f"SELECT name FROM {names} WHERE has_table_privilege('fabroute.' || name, 'SELECT')"
    return list(connection.exec_driver_sql(query).scalars())


def stored_names(connection: Connection, family: str, near: int | None) -> set[str]:
    """The ids of nodes, devices, carrier types or commands in the layout, and in the logs around a time."""
    parts, most = [], _SAMPLE // 4 if family == "command" else _NEAR
    moment = "'infinity'" if near is None else "fabroute.moment(:near)"
    readable = readable_inputs(connection)
    for table, columns in _NAMES.get(family, {}).items():
        if table not in readable:
            continue
        rows = f"fabroute.{table}"
        if own := FEEDS.get(table):
            rows = f"""((SELECT * FROM {rows} WHERE {own} < {moment} ORDER BY {own} DESC LIMIT {most})
                UNION ALL (SELECT * FROM {rows} WHERE {own} >= {moment} ORDER BY {own} LIMIT {most})
            ) AS near"""
        parts += [f"SELECT {column} FROM {rows}" for column in columns]
    return set(connection.scalars(text(" UNION ".join(parts)), {"near": near})) - {None} if parts else set()


def staged_days(connection: Connection, table: str) -> list[int]:
    """The days since 1970 on which the staged rows fall, in order."""
    query = f"SELECT DISTINCT {FEEDS[table]}::date - '1970-01-01' FROM pg_temp.staged ORDER BY 1"
    return [day for day in connection.exec_driver_sql(query).scalars() if day is not None]


def first_break(connection: Connection) -> int | None:
    """The line of an early leg that does not start where the one before it ended."""
    query = f"""
        SELECT min(line) FROM (
            SELECT line, from_node, lag(to_node) OVER own AS last, lag(outcome) OVER own AS outcome,
                seq - lag(seq) OVER own = 1 AND completed_at >= lag(completed_at) OVER own AS is_next
            FROM (SELECT * FROM pg_temp.staged LIMIT {_SAMPLE}) AS first
            WINDOW own AS (PARTITION BY command_id ORDER BY seq)
        ) AS paired WHERE is_next AND from_node <> last AND coalesce(outcome, 'completed') = 'completed'
    """
    line: int | None = connection.exec_driver_sql(query).scalar_one()
    return line


def first_rows(connection: Connection, table: str, count: int) -> list[dict[str, Any]]:
    """The first staged rows or, of traversals, all those of the first commands."""
    query = f"SELECT * FROM pg_temp.staged ORDER BY line LIMIT {count}"
    if table == "edge_traversal":
        query = f"""
            SELECT s.* FROM pg_temp.staged s JOIN (
                SELECT command_id, min(line) AS first FROM pg_temp.staged GROUP BY 1 ORDER BY 2 LIMIT {count}
            ) AS shown USING (command_id) ORDER BY first, seq LIMIT 1000"""
    return [dict(row) for row in connection.exec_driver_sql(query).mappings()]


def blank_columns(connection: Connection, columns: Sequence[str]) -> list[str]:
    """Those that no staged row fills."""
    counts = ", ".join(f"count({column})" for column in ("line", *columns))
    _, *filled = connection.exec_driver_sql(f"SELECT {counts} FROM pg_temp.staged").one()
    return [column for column, count in zip(columns, filled, strict=True) if not count]
