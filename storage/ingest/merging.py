"""Staged rows into their input table, so that nothing is lost and nothing doubled."""

from collections.abc import Collection
from contextlib import suppress
from typing import NamedTuple

from sqlalchemy import Connection
from sqlalchemy.exc import IntegrityError

from fabroute.storage.ingest.conflicts import KEYS, beside_key, disagree, same_key, with_stored
from fabroute.storage.ingest.loading import COLUMNS

_EVENT = "observed_at, node_id, coalesce(to_node, ''), kind, value"
_DEFAULTS = {"outcome": "'completed'", "enabled": "true"}


class Merged(NamedTuple):
    added: int
    updated: int
    # Commands whose values in the file differ from the stored ones, which were kept.
    edited: int


def merge(
    connection: Connection, table: str, replace: bool, dry_run: bool, given: Collection[str] = ()
) -> Merged:
    """`given` names the columns that the file has."""

    def count(query: str) -> int:
        return int(connection.exec_driver_sql(f"SELECT count(*) FROM ({query}) AS counted").scalar_one())

    def add(query: str) -> int:
        if dry_run:
            return count(query)
        insert = f"INSERT INTO fabroute.{table} ({', '.join(COLUMNS[table])}) {query}"
        # ON CONFLICT is a third slower, and is needed only if the site's feed has just added the same row.
        with suppress(IntegrityError), connection.begin_nested():
            return connection.exec_driver_sql(insert).rowcount
        return connection.exec_driver_sql(f"{insert} ON CONFLICT DO NOTHING").rowcount

    if not KEYS[table]:
        return Merged(add(_new_events(connection)), 0, 0)
    others = beside_key(table)
    values = ", ".join(_merged_value(table, column, replace, column in given) for column in others)
    changes = f"ROW({values}) IS DISTINCT FROM ROW({', '.join(f't.{column}' for column in others)})"
    if table == "edge_traversal":
        changes += " AND (s.completed_at IS NOT NULL OR t.completed_at IS NULL)"
    edited = 0
    if table == "transport_command" and not replace:
        edited = count(f"SELECT FROM {with_stored(table)} WHERE {disagree(others)}")
    if dry_run:
        updated = count(f"SELECT FROM {with_stored(table)} WHERE {changes}")
    else:
        updated = connection.exec_driver_sql(
            f"UPDATE fabroute.{table} t SET ({', '.join(others)}) = ROW({values}) "
            f"FROM pg_temp.staged s WHERE {same_key(table)} AND {changes}"
        ).rowcount
    listed = ", ".join(map(_or_default, COLUMNS[table]))
    stored = f"SELECT FROM fabroute.{table} t WHERE {same_key(table)}"
    new = f"SELECT {listed} FROM pg_temp.staged s WHERE NOT EXISTS ({stored})"
    return Merged(add(new), updated, edited)


def unlisted_edges(connection: Connection, switch_off: bool) -> int:
    """How many enabled edges are stored but not staged."""
    where = f"""enabled IS NOT false AND NOT EXISTS (SELECT FROM pg_temp.staged s WHERE {same_key("edge")})"""
    if switch_off:
        return connection.exec_driver_sql(
            f"UPDATE fabroute.edge t SET enabled = false WHERE {where}"
        ).rowcount
    return int(connection.exec_driver_sql(f"SELECT count(*) FROM fabroute.edge t WHERE {where}").scalar_one())


def _or_default(column: str) -> str:
    return f"coalesce(s.{column}, {_DEFAULTS[column]})" if column in _DEFAULTS else f"s.{column}"


def _merged_value(table: str, column: str, replace: bool, is_given: bool) -> str:
    if table in ("edge", "device"):
        # A blank is meaningful in these tables: it means any carrier, or a value to learn from the log.
        return _or_default(column) if is_given else f"t.{column}"
    from_file, from_table = f"coalesce(s.{column}, t.{column})", f"coalesce(t.{column}, s.{column})"
    if replace or table in ("node", "closure"):
        return from_file
    if table == "edge_traversal":
        return f"CASE WHEN t.completed_at IS NULL THEN {from_file} ELSE {from_table} END"
    return from_table


def _new_events(connection: Connection) -> str:
    """Events have no key. Of each distinct event, add as many as the file has beyond those stored."""
    columns = ", ".join(COLUMNS["telemetry_event"])
    first, last = connection.exec_driver_sql(
        "SELECT min(observed_at)::text, max(observed_at)::text FROM pg_temp.staged"
    ).one()
    overlap = f"FROM fabroute.telemetry_event WHERE observed_at BETWEEN '{first}' AND '{last}'"
    if first is None or not connection.exec_driver_sql(f"SELECT EXISTS (SELECT {overlap})").scalar_one():
        return f"SELECT {columns} FROM pg_temp.staged"
    # Stored events sort first, and each cancels one of the file's.
    return f"""
        SELECT {columns} FROM (
            SELECT *, sum(CASE WHEN line = 0 THEN -1 ELSE 1 END)
                OVER (PARTITION BY {_EVENT} ORDER BY line ROWS UNBOUNDED PRECEDING) AS surplus
            FROM (SELECT line, {columns} FROM pg_temp.staged UNION ALL SELECT 0, {columns} {overlap}) AS e
        ) AS counted WHERE surplus > 0
    """
