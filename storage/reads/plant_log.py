"""A stretch of the plant's log, as tuples in the field order of `routing.records`. Times are microseconds."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from sqlalchemy import Connection, Engine, text

from fabroute.storage.buckets import buckets_sql
from fabroute.storage.connection.locks import lock_tables
from fabroute.storage.connection.sessions import with_idle_limit

Row = tuple[Any, ...]
# Longer than usual: a rebuild works on millions of rows between its reads, at low priority.
_IDLE_SECONDS = 120


def _if_possible(column: str) -> str:
    return f"CASE WHEN fabroute.minute_of({column}) IS NOT NULL THEN fabroute.micros({column}) END"


def _if_finite(column: str) -> str:
    return f"CASE WHEN abs({column}) < 'Infinity' THEN {column} END"


# The columns of each record, for every reader of these tables.
_PATH = "CASE WHEN array_ndims(path) = 1 THEN array_remove(path, NULL) ELSE '{}' END"
COMMAND_COLUMNS = f"""command_id, fabroute.micros(decided_at), origin, destination, {_PATH}, carrier_id,
    carrier_type, priority, fabroute.micros(ended_at), fabroute.micros(recorded_at)"""
TRAVERSAL_COLUMNS = f"""command_id, seq, from_node, to_node, device, {_if_possible("queued_at")},
    {_if_possible("started_at")}, fabroute.micros(completed_at), coalesce(outcome, 'completed'),
    fabroute.micros(recorded_at)"""
DECISION_COLUMNS = """command_id, fabroute.micros(decision_time), fabroute.micros(called_at), origin, path,
    devices, carrier_id, priority, asked_again, fabroute.micros(waiting_since), total_seconds,
    total_p90_seconds, fabroute.micros(deadline), destination, carrier_type, outcome = 'cancelled',
    model_seconds, model_p90_seconds"""
CLOSURE_COLUMNS = """fabroute.micros(starts_at), fabroute.micros(ends_at), node_id, to_node, device, reason,
    fabroute.micros(recorded_at)"""
EVENT_COLUMNS = "fabroute.micros(observed_at), node_id, to_node, kind, value, fabroute.micros(recorded_at)"
LAYOUT_COLUMNS = {
    "node": f"""node_id, equipment_id, equipment_type, sub_type, location, stock_key, relay, capacity,
        {_if_finite("x")}, {_if_finite("y")}""",
    "edge": f"""from_node, to_node, device, {_if_finite("seconds")},
        CASE WHEN coalesce(array_ndims(carrier_types), 1) = 1 THEN array_remove(carrier_types, NULL) END,
        coalesce(enabled, true)""",
    "device": "device_id, kind, servers",
}
IS_READING = "kind IN ('stored', 'crane_down') AND abs(value) < 'Infinity'"

_START, _END, _UNTIL = (f"fabroute.moment(:{name})" for name in ("start", "end", "until"))
_RECORDED = f"(recorded_at IS NULL OR recorded_at < {_UNTIL})"
_KNOWN_COMMAND = f"decided_at < {_UNTIL} AND {_RECORDED}"
_KNOWN_TRAVERSAL = f"completed_at < {_UNTIL} AND {_RECORDED}"
_KNOWN_DECISION = f"decision_time < {_UNTIL} AND NOT shadow"

# A command with any row in the stretch comes with all its known rows: its plan says what it still has to do.
# With an array the planner always uses the index, and never reads the whole table for each piece of a log.
_OF_THE_STRETCH = f"""command_id = ANY (ARRAY(
    SELECT command_id FROM fabroute.transport_command
    WHERE decided_at >= {_START} AND decided_at < {_END} AND {_RECORDED}
    UNION SELECT command_id FROM fabroute.edge_traversal
    WHERE completed_at >= {_START} AND completed_at < {_END} AND {_RECORDED}
    UNION SELECT command_id FROM fabroute.decision
    WHERE decision_time >= {_START} AND decision_time < {_END} AND NOT shadow
))"""
_KNOWN_BUCKETS = f"""({buckets_sql(f"fabroute.minute_of({_START})", _END)}) AS known
    WHERE minute + 60000000 <= :until AND (late_at IS NULL OR late_at < :until)"""

_QUERIES = {
    **{f"{table}s": f"SELECT {columns} FROM fabroute.{table}" for table, columns in LAYOUT_COLUMNS.items()},
    "closures": f"""SELECT {CLOSURE_COLUMNS} FROM fabroute.closure
        WHERE (ends_at IS NULL OR ends_at > {_START}) AND {_RECORDED}""",
    "readings": f"""SELECT {EVENT_COLUMNS} FROM fabroute.telemetry_event
        WHERE {IS_READING} AND observed_at >= {_START} AND observed_at < {_END} AND {_RECORDED}""",
    "commands": f"""SELECT {COMMAND_COLUMNS} FROM fabroute.transport_command
        WHERE {_KNOWN_COMMAND} AND {_OF_THE_STRETCH}""",
    "traversals": f"""SELECT {TRAVERSAL_COLUMNS} FROM fabroute.edge_traversal
        WHERE {_KNOWN_TRAVERSAL} AND {_OF_THE_STRETCH}""",
    "decisions": f"""SELECT {DECISION_COLUMNS} FROM fabroute.decision
        WHERE {_KNOWN_DECISION} AND {_OF_THE_STRETCH}""",
    "buckets": f"SELECT * FROM {_KNOWN_BUCKETS}",
    "bucket_times": f"SELECT DISTINCT minute, late_at FROM {_KNOWN_BUCKETS}",
}


# The tables that this role may read. Any tables that the site keeps in the schema are ignored.
_TABLES = text("""
    SELECT name FROM unnest('{
        node, edge, device, closure, transport_command, edge_traversal, telemetry_event,
        bucket, pending_minute, summed_partition, decision, trial, model, job_run
    }'::text[]) AS name WHERE has_table_privilege(to_regclass('fabroute.' || name), 'SELECT')
""")


@contextmanager
def snapshot(engine: Engine) -> Iterator[Connection]:
    """A connection that sees all tables as they stood at one moment. Use it to read more than one.

    A site's TRUNCATE waits until it ends, so do not wait on another connection meanwhile.
    """
    engine = with_idle_limit(engine, _IDLE_SECONDS)
    with engine.connect().execution_options(isolation_level="REPEATABLE READ") as connection:
        tables = list(connection.scalars(_TABLES))
        connection.rollback()
        lock_tables(connection, tables)
        # Cursors are planned for their first rows by default, and these are read to the end.
        connection.execute(text("SET LOCAL cursor_tuple_fraction = 1; SET LOCAL jit = off"))
        yield connection


def stream(
    connection: Connection, records: str, start: int, until: int, end: int | None = None
) -> Iterator[Row]:
    """The nodes, commands, traversals, decisions or buckets in [start, end), as known before `until`."""
    times = {"start": start, "end": until if end is None else end, "until": until}
    query = text(_QUERIES[records]).execution_options(yield_per=20_000)
    for rows in connection.execute(query, times).partitions():
        yield from map(tuple, rows)


# Each feed's table, and the column that holds a row's own time.
FEEDS = {
    "transport_command": "decided_at",
    "edge_traversal": "completed_at",
    "telemetry_event": "observed_at",
}
# Where fabroute.micros() holds later times: the year 9000.
LATEST = 221_845_392_000_000_000


def _newest_known(table: str) -> str:
    own = FEEDS[table]
    return f"""(
        SELECT greatest({own}, recorded_at) AS known FROM fabroute.{table}
        WHERE {own} > '1000-01-01 00:00Z' AND {own} < {_UNTIL} AND {_RECORDED}
        ORDER BY {own} DESC LIMIT :limit
    )"""


def newest(connection: Connection, table: str, until: int, limit: int) -> list[int]:
    """When each of a feed's newest rows became known, of those known before `until`."""
    query = f"SELECT fabroute.micros(known) FROM {_newest_known(table)} AS newest"
    return list(connection.scalars(text(query), {"until": until, "limit": limit}))


def latest_known(connection: Connection, until: int, limit: int, most: int) -> tuple[int, list[int]]:
    """Of `newest` for all feeds together: how many times there are, and the `most` latest, latest first."""
    query = f"""
        WITH newest AS ({" UNION ALL ".join(map(_newest_known, FEEDS))})
        SELECT (SELECT count(*) FROM newest), ARRAY(
            SELECT fabroute.micros(known)
            FROM (SELECT known FROM newest ORDER BY 1 DESC LIMIT :most) AS latest ORDER BY known DESC
        )
    """
    count, times = connection.execute(text(query), {"until": until, "limit": limit, "most": most}).one()
    return count, times


def start_within(connection: Connection, table: str, start: int, until: int, most_rows: int) -> int:
    """`start`, or the later time from which the feed has only `most_rows` rows known before `until`."""
    own = FEEDS[table]
    query = f"""
        SELECT fabroute.micros({own}) + 1 FROM (
            SELECT {own} FROM fabroute.{table} WHERE {own} >= {_START} AND {own} < {_UNTIL} AND {_RECORDED}
            ORDER BY {own} DESC OFFSET :most LIMIT 1
        ) AS first_left_out
    """
    later: int | None = connection.scalar(text(query), {"start": start, "until": until, "most": most_rows})
    return start if later is None else later


def end_within(connection: Connection, records: str, start: int, end: int, most_rows: int) -> int:
    """`end`, or the earlier time up to which the table behind these records has only `most_rows` rows."""
    table = {"commands": "transport_command", "traversals": "edge_traversal"}.get(records, "telemetry_event")
    own, condition = FEEDS[table], IS_READING if records == "readings" else "true"
    query = f"""
        SELECT fabroute.micros({own}) FROM (
            SELECT {own} FROM fabroute.{table} WHERE {own} >= {_START} AND {own} < {_END} AND {condition}
            ORDER BY {own} OFFSET :most LIMIT 1
        ) AS first_left_out
    """
    earlier: int | None = connection.scalar(text(query), {"start": start, "end": end, "most": most_rows})
    return end if earlier is None else earlier
