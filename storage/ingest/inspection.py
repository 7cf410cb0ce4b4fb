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
    """The input tables that this role may read.

    A role from an earlier release may lack rights on new ones.
    """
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


def first_rows(connection: Connection, table: str, count: int) -> list[dict[str, Any]]:
    """The first staged rows or, of traversals, all the legs of their commands. Times are microseconds."""
    listed = ", ".join(
        f"fabroute.micros({name}) AS {name}" if name.endswith("_at") else name
        for name in ("line", *COLUMNS[table])
    )
    rows = f"(SELECT * FROM pg_temp.staged ORDER BY line LIMIT {count}) AS first"
    if table == "edge_traversal":
        rows = f"""pg_temp.staged JOIN (SELECT command_id, min(line) AS turn FROM {rows} GROUP BY 1)
            AS sampled USING (command_id) ORDER BY turn, command_id, seq LIMIT {_SAMPLE}"""
    return [dict(row) for row in connection.exec_driver_sql(f"SELECT {listed} FROM {rows}").mappings()]


def blank_columns(connection: Connection, columns: Sequence[str]) -> list[str]:
    """The columns that are null in every staged row."""
    counts = ", ".join(f"count({column})" for column in ("line", *columns))
    _, *filled = connection.exec_driver_sql(f"SELECT {counts} FROM pg_temp.staged").one()
    return [column for column, count in zip(columns, filled, strict=True) if not count]
