"""Counting what looks wrong in the input tables."""

from typing import NamedTuple

from sqlalchemy import Connection, text

from fabroute.storage.buckets import KINDS
from fabroute.storage.ingest.faults import FAULTS
from fabroute.storage.reads.plant_log import FEEDS

# So that the count takes the same few seconds on any size of table.
NEWEST_ROWS = 500_000
_MOST_KINDS = 20
KNOWN_KINDS = (*KINDS, "stored")

# These are counted only for stored rows. They are not faults in a file, but `status` reports them.
_ALSO = {
    "edge_traversal": {
        "aborted": "outcome <> 'completed'",
        "no_command": """NOT EXISTS (
            SELECT FROM fabroute.transport_command AS c WHERE c.command_id = newest.command_id OFFSET 0)""",
    }
}
_FAULTS = {table: FAULTS[table] | _ALSO.get(table, {}) for table in FEEDS}


class Audit(NamedTuple):
    rows: int
    faults: dict[str, int]


def _newest(table: str, end: str = "fabroute.moment(:until)") -> str:
    own = FEEDS[table]
    return f"""(SELECT * FROM fabroute.{table} WHERE {own} > '1000-01-01 00:00Z' AND {own} < {end}
        ORDER BY {own} DESC LIMIT {NEWEST_ROWS}) AS newest"""


def audit(connection: Connection, table: str, until: int) -> Audit:
    """A feed's newest rows before `until`. The fault `stray` counts those dated from then on."""
    counts = ", ".join(f"count(*) FILTER (WHERE {test})" for test in _FAULTS[table].values())
    strays = f"SELECT count(*) FROM fabroute.{table} WHERE {FEEDS[table]} >= fabroute.moment(:until)"
    query = text(f"SELECT count(*), ({strays}), {counts} FROM {_newest(table)}")
    rows, *found = connection.execute(query, {"until": until}).one()
    return Audit(rows, dict(zip(["stray", *_FAULTS[table]], found, strict=True)))


def other_kinds(connection: Connection) -> dict[str, int]:
    """The commonest kinds of the newest telemetry that no feature uses."""
    newest = _newest("telemetry_event", "'infinity'")
    query = f"""SELECT kind, count(*) FROM {newest} WHERE kind NOT IN {KNOWN_KINDS}
        GROUP BY kind ORDER BY count(*) DESC, kind LIMIT {_MOST_KINDS}"""
    return {row[0]: row[1] for row in connection.execute(text(query))}


def newest_own_time(connection: Connection, table: str, until: int) -> int | None:
    own = FEEDS[table]
    query = f"SELECT fabroute.micros(max({own})) FROM fabroute.{table} WHERE {own} < fabroute.moment(:until)"
    newest: int | None = connection.scalar(text(query), {"until": until})
    return newest


def has_calls_since(connection: Connection, start: int) -> bool:
    """Whether a decision for a time from `start` to now is logged."""
    query = """SELECT EXISTS (
        SELECT FROM fabroute.decision WHERE decision_time BETWEEN fabroute.moment(:start) AND now())"""
    return bool(connection.scalar(text(query), {"start": start}))
