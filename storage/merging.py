"""Staged rows into their input table, so that nothing is lost and nothing doubled."""

from collections.abc import Iterable
from typing import NamedTuple

from sqlalchemy import Connection

from fabroute.storage.loading import COLUMNS
from fabroute.storage.locks import Lock, hold
from fabroute.storage.staging import OWN_TIME
from fabroute.storage.tables import INPUT_TABLES

_KEYS = {table.name: table.primary_key.columns.keys() for table in INPUT_TABLES}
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
_EVENT = "observed_at, node_id, coalesce(to_node, ''), kind, value"


class Merged(NamedTuple):
    added: int
    updated: int
    # Commands that the file has since edited, and that were left as stored.
    edited: int


def set_aside_conflicts(connection: Connection, table: str, replace: bool) -> int:
    """Move rows that contradict an earlier line or a stored row to `staging.conflicts`. Returns how many.

    Other imports wait from here to the end of the transaction. The site's own writers do not.
    """
    connection.exec_driver_sql("ANALYZE pg_temp.staged (" + ", ".join(_KEYS[table] or ["observed_at"]) + ")")
    if _KEYS[table]:
        _fold_repeats(connection, table)
    hold(connection, Lock.ACTIVATION)
    if table in _IDENTITY and not replace:
        finished = (
            "s.completed_at IS NOT NULL AND t.completed_at IS NOT NULL"
            if table == "edge_traversal"
            else "true"
        )
        connection.exec_driver_sql(
            _conflicts("stored", _IDENTITY[table], _with_stored(table), finished, "NULL")
        )
    if table in OWN_TIME:
        connection.exec_driver_sql(_lost_zeros(table))
    return connection.exec_driver_sql(
        "WITH gone AS (DELETE FROM pg_temp.staged WHERE line IN (SELECT line FROM pg_temp.conflict)) "
        "SELECT count(DISTINCT line) FROM pg_temp.conflict"
    ).scalar_one()  # type: ignore[no-any-return]


def merge(connection: Connection, table: str, replace: bool, dry_run: bool) -> Merged:
    def count(query: str) -> int:
        return int(connection.exec_driver_sql(f"SELECT count(*) FROM ({query}) AS counted").scalar_one())

    def add(query: str) -> int:
        skip = " ON CONFLICT DO NOTHING" if _KEYS[table] else ""
        insert = f"INSERT INTO fabroute.{table} ({', '.join(COLUMNS[table])}) {query}{skip}"
        return count(query) if dry_run else connection.exec_driver_sql(insert).rowcount

    if not _KEYS[table]:
        return Merged(add(_new_events(connection)), 0, 0)
    others = _others(table)
    values = ", ".join(_merged_value(table, column, replace) for column in others)
    changes = f"ROW({values}) IS DISTINCT FROM ROW({', '.join(f't.{column}' for column in others)})"
    if table == "edge_traversal":
        changes += " AND (s.completed_at IS NOT NULL OR t.completed_at IS NULL)"
    edited = 0
    if table == "transport_command" and not replace:
        edited = count(f"SELECT FROM {_with_stored(table)} WHERE {_disagree(others)}")
    if dry_run:
        updated = count(f"SELECT FROM {_with_stored(table)} WHERE {changes}")
    else:
        updated = connection.exec_driver_sql(
            f"UPDATE fabroute.{table} t SET ({', '.join(others)}) = ROW({values}) "
            f"FROM pg_temp.staged s WHERE {_same_key(table)} AND {changes}"
        ).rowcount
    listed = ", ".join(
        "coalesce(outcome, 'completed')" if name == "outcome" else name for name in COLUMNS[table]
    )
    new = f"SELECT {listed} FROM pg_temp.staged s WHERE NOT EXISTS (SELECT FROM fabroute.{table} t WHERE {_same_key(table)})"
    return Merged(add(new), updated, edited)


def _merged_value(table: str, column: str, replace: bool) -> str:
    from_file, from_table = f"coalesce(s.{column}, t.{column})", f"coalesce(t.{column}, s.{column})"
    if replace or table == "node":
        return from_file
    if table == "edge_traversal":
        return f"CASE WHEN t.completed_at IS NULL THEN {from_file} ELSE {from_table} END"
    return from_table


def _fold_repeats(connection: Connection, table: str) -> None:
    """Leave one staged row for each key: the first finished one, with its blanks filled from the others."""
    key, others = ", ".join(_KEYS[table]), _others(table)
    repeated = f"SELECT {key} FROM pg_temp.staged GROUP BY {key} HAVING count(*) > 1"
    if not connection.exec_driver_sql(f"CREATE TEMP TABLE repeated ON COMMIT DROP AS {repeated}").rowcount:
        connection.exec_driver_sql("DROP TABLE pg_temp.repeated")
        return
    is_open = "({0}.completed_at IS NULL)" if table == "edge_traversal" else "({0}.line IS NULL)"
    # A column's agreed value is the first that any of the equally finished lines gives.
    firsts = ", ".join(
        f"first_value({column}) OVER (PARTITION BY {key} ORDER BY {column} IS NULL, line) AS {column}"
        for column in others
    )
    connection.exec_driver_sql(
        f"""
        CREATE TEMP TABLE agreed ON COMMIT DROP AS
            SELECT DISTINCT ON ({key}) min(line) OVER (PARTITION BY {key}) AS line, {key}, {firsts},
                is_open
            FROM (
                SELECT s.*, {is_open.format("s")} AS is_open,
                    rank() OVER (PARTITION BY {key} ORDER BY {is_open.format("s")}) AS place
                FROM pg_temp.staged s JOIN pg_temp.repeated USING ({key})
            ) AS ranked WHERE place = 1;
        ANALYZE pg_temp.agreed;
        {_conflicts("repeat", others, f"pg_temp.staged s JOIN pg_temp.agreed t ON {_same_key(table)}", f"{is_open.format('s')} = t.is_open", "t.line")};
        DELETE FROM pg_temp.staged s USING pg_temp.agreed t WHERE {_same_key(table)};
        INSERT INTO pg_temp.staged (line, {key}, {", ".join(others)})
            SELECT line, {key}, {", ".join(others)} FROM pg_temp.agreed;
        DROP TABLE pg_temp.repeated, pg_temp.agreed
        """
    )


def _conflicts(kind: str, columns: Iterable[str], pairs: str, condition: str, other_line: str) -> str:
    """Note each row `s` that disagrees with its `t`, and the first column in which it does."""
    compared = [column for column in columns if column != "recorded_at"]
    cells = ", ".join(f"('{name}', s.{name}::text, t.{name}::text, {_disagree([name])})" for name in compared)
    return f"""
        INSERT INTO pg_temp.conflict
        SELECT s.line, '{kind}', cell.name, cell.value, cell.other, {other_line}
        FROM {pairs}, LATERAL (
            SELECT * FROM (VALUES {cells}) AS cells (name, value, other, differs) WHERE differs LIMIT 1
        ) AS cell
        WHERE {condition} AND ({_disagree(compared)})
    """


def _disagree(columns: Iterable[str]) -> str:
    """A blank agrees with anything, and one export may drop the fractions of a second that another keeps."""
    return " OR ".join(
        f"(s.{name} + interval '1 second' <= t.{name} OR s.{name} - interval '1 second' >= t.{name})"
        if name.endswith("_at")
        else f"s.{name} <> t.{name}"
        for name in columns
        if name != "recorded_at"
    )


def _lost_zeros(table: str) -> str:
    """A spreadsheet turns the id 007 into 7, and the row would then load a second time."""
    name, time = "node_id" if table == "telemetry_event" else "command_id", OWN_TIME[table]
    return f"""
        INSERT INTO pg_temp.conflict
        SELECT s.line, 'zeros', '{name}', s.{name}, t.{name}
        FROM pg_temp.staged s JOIN fabroute.{table} t ON t.{time} = s.{time}
            AND ltrim(t.{name}, '0') = s.{name} AND t.{name} >= '0' AND t.{name} < '1'
        WHERE t.{name} NOT IN (SELECT DISTINCT {name} FROM pg_temp.staged WHERE {name} < '1')
            AND NOT EXISTS (SELECT FROM fabroute.{table} u WHERE u.{time} = s.{time} AND u.{name} = s.{name})
    """


def _new_events(connection: Connection) -> str:
    """Events have no key. Of each distinct event, add as many as the file has beyond those stored."""
    columns = ", ".join(COLUMNS["telemetry_event"])
    overlap = """
        FROM fabroute.telemetry_event WHERE observed_at
        BETWEEN (SELECT min(observed_at) FROM pg_temp.staged) AND (SELECT max(observed_at) FROM pg_temp.staged)
    """
    if not connection.exec_driver_sql(f"SELECT EXISTS (SELECT {overlap})").scalar_one():
        return f"SELECT {columns} FROM pg_temp.staged"
    # Stored events sort first, and each cancels one of the file's.
    return f"""
        SELECT {columns} FROM (
            SELECT *, sum(CASE WHEN line = 0 THEN -1 ELSE 1 END)
                OVER (PARTITION BY {_EVENT} ORDER BY line ROWS UNBOUNDED PRECEDING) AS surplus
            FROM (SELECT line, {columns} FROM pg_temp.staged UNION ALL SELECT 0, {columns} {overlap}) AS events
        ) AS counted WHERE surplus > 0
    """


def _others(table: str) -> list[str]:
    return [column for column in COLUMNS[table] if column not in _KEYS[table]]


def _same_key(table: str) -> str:
    return " AND ".join(f"t.{column} = s.{column}" for column in _KEYS[table])


def _with_stored(table: str) -> str:
    return f"pg_temp.staged s JOIN fabroute.{table} t ON {_same_key(table)}"
