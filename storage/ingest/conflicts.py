"""Staged rows that contradict one another, or rows that are stored already."""

from collections.abc import Generator, Iterable
from typing import NamedTuple

from sqlalchemy import Connection, text

from fabroute.storage.connection.locks import Lock, hold
from fabroute.storage.ingest.loading import COLUMNS
from fabroute.storage.reads.plant_log import FEEDS
from fabroute.storage.tables import INPUT_TABLES

KEYS = {table.name: table.primary_key.columns.keys() for table in INPUT_TABLES} | {
    "edge": ["from_node", "to_node", "device"],
    "closure": ["starts_at", "node_id", "to_node", "device"],
}
_BLANK_IN_KEY = {"edge": ("device",), "closure": ("node_id", "to_node", "device")}
# The columns that must agree for a stored row and a file's row to be the same one. A command's
# others may be edited as it runs, and then the stored plan stands.
_IDENTITY = {
    "transport_command": ("decided_at", "origin"),
    "edge_traversal": (
        "from_node",
        "to_node",
        "device",
        "queued_at",
        "started_at",
        "completed_at",
        "outcome",
    ),
}


class Conflict(NamedTuple):
    line: int
    # 'repeat' (of `other_line`), 'stored' or 'zeros' (the stored id has other leading zeros).
    kind: str
    column: str
    other_value: str
    other_line: int | None


def set_aside(connection: Connection, table: str, replace: bool) -> bool:
    """Unstage the rows that contradict an earlier line or a stored row. Returns whether there are any.

    Other imports wait from here to the end of the transaction. The site's own writers do not.
    """
    connection.exec_driver_sql("ANALYZE pg_temp.staged (" + ", ".join(KEYS[table] or ["observed_at"]) + ")")
    if KEYS[table]:
        _fold_repeats(connection, table)
    hold(connection, Lock.IMPORT)
    if table in _IDENTITY and not replace:
        finished = (
            "s.completed_at IS NOT NULL AND t.completed_at IS NOT NULL"
            if table == "edge_traversal"
            else "true"
        )
        connection.exec_driver_sql(
            _conflicts("stored", _IDENTITY[table], with_stored(table), finished, "NULL")
        )
    if table in FEEDS and not replace:
        connection.exec_driver_sql(_lost_zeros(table))
    if not count_set_aside(connection):
        return False
    connection.exec_driver_sql("DELETE FROM pg_temp.staged WHERE line IN (SELECT line FROM pg_temp.conflict)")
    return True


def count_set_aside(connection: Connection) -> int:
    """How many staged rows were set aside. One line of a file of readings may make several rows."""
    return int(connection.exec_driver_sql("SELECT count(*) FROM pg_temp.conflict").scalar_one())


def listed(connection: Connection) -> Generator[Conflict, None, None]:
    """The rows that were set aside, by line."""
    query = text("SELECT DISTINCT ON (line) * FROM pg_temp.conflict ORDER BY line")
    with connection.execute(query.execution_options(yield_per=1000)) as rows:
        yield from map(Conflict._make, rows)


def _fold_repeats(connection: Connection, table: str) -> None:
    """Leave one staged row for each key: the first finished one, with its blanks filled from the others."""
    key, others = ", ".join(KEYS[table]), beside_key(table)
    repeated = f"SELECT {key} FROM pg_temp.staged GROUP BY {key} HAVING count(*) > 1"
    if not connection.exec_driver_sql(f"CREATE TEMP TABLE repeated ON COMMIT DROP AS {repeated}").rowcount:
        connection.exec_driver_sql("DROP TABLE pg_temp.repeated")
        return
    is_open = "(s.completed_at IS NULL)" if table == "edge_traversal" else "(s.line IS NULL)"
    pairs = f"pg_temp.staged s JOIN pg_temp.agreed t ON {same_key(table)}"
    # A column's agreed value is the first that any of the equally finished lines gives.
    firsts = ", ".join(
        f"first_value({column}) OVER (PARTITION BY {key} ORDER BY {column} IS NULL, line) AS {column}"
        for column in others
    )
    connection.exec_driver_sql(
        f"""
        CREATE TEMP TABLE agreed ON COMMIT DROP AS
            SELECT DISTINCT ON ({key}) min(line) OVER (PARTITION BY {key}) AS line, {key}, {firsts}, is_open
            FROM (
                SELECT s.*, {is_open} AS is_open,
                    rank() OVER (PARTITION BY {key} ORDER BY {is_open}) AS place
                FROM pg_temp.staged s WHERE EXISTS (SELECT FROM pg_temp.repeated t WHERE {same_key(table)})
            ) AS ranked WHERE place = 1;
        ANALYZE pg_temp.agreed;
        {_conflicts("repeat", others, pairs, f"{is_open} = t.is_open", "t.line")};
        DELETE FROM pg_temp.staged s USING pg_temp.agreed t WHERE {same_key(table)};
        INSERT INTO pg_temp.staged (line, {key}, {", ".join(others)})
            SELECT line, {key}, {", ".join(others)} FROM pg_temp.agreed;
        DROP TABLE pg_temp.repeated, pg_temp.agreed
        """
    )


def _conflicts(kind: str, columns: Iterable[str], pairs: str, condition: str, other_line: str) -> str:
    """Note each row `s` that disagrees with its `t`, and the first column in which it does."""
    compared = [column for column in columns if column != "recorded_at"]
    cells = ", ".join(f"('{name}', t.{name}::text, {disagree([name])})" for name in compared)
    return f"""
        INSERT INTO pg_temp.conflict
        SELECT s.line, '{kind}', cell.name, cell.other, {other_line}
        FROM {pairs}, LATERAL (
            SELECT * FROM (VALUES {cells}) AS cells (name, other, differs) WHERE differs LIMIT 1
        ) AS cell
        WHERE {condition} AND ({disagree(compared)})
    """


def disagree(columns: Iterable[str]) -> str:
    """SQL for whether `s` and `t` differ in these columns.

    Nulls and differences under a second are ignored.
    """
    return " OR ".join(
        f"(s.{name} + interval '1 second' <= t.{name} OR s.{name} - interval '1 second' >= t.{name})"
        if name.endswith("_at")
        else f"s.{name} <> t.{name}"
        for name in columns
        if name != "recorded_at"
    )


def _lost_zeros(table: str) -> str:
    """SQL that finds ids which lost their leading zeros in a spreadsheet, and so would load twice."""
    name, time = "node_id" if table == "telemetry_event" else "command_id", FEEDS[table]
    return f"""
        INSERT INTO pg_temp.conflict
        SELECT s.line, 'zeros', '{name}', t.{name}
        FROM pg_temp.staged s JOIN fabroute.{table} t ON t.{time} = s.{time}
            AND ltrim(t.{name}, '0') = s.{name} AND t.{name} >= '0' AND t.{name} < '1'
        WHERE t.{name} NOT IN (SELECT DISTINCT {name} FROM pg_temp.staged WHERE {name} < '1')
            AND NOT EXISTS (SELECT FROM fabroute.{table} u WHERE u.{time} = s.{time} AND u.{name} = s.{name})
    """


def beside_key(table: str) -> list[str]:
    return [column for column in COLUMNS[table] if column not in KEYS[table]]


def same_key(table: str) -> str:
    return " AND ".join(
        f"coalesce(t.{column}, '') = coalesce(s.{column}, '')"
        if column in _BLANK_IN_KEY.get(table, ())
        else f"t.{column} = s.{column}"
        for column in KEYS[table]
    )


def with_stored(table: str) -> str:
    return f"pg_temp.staged s JOIN fabroute.{table} t ON {same_key(table)}"
