"""Deleting old rows, a few at a time."""

from collections.abc import Iterator

from sqlalchemy import Connection, Engine, text

from fabroute.storage.buckets import BY_INDEX
from fabroute.storage.change_notes import note_retention
from fabroute.storage.connection.locks import lock_tables
from fabroute.storage.connection.sessions import with_idle_limit
from fabroute.storage.reads.plant_log import FEEDS
from fabroute.storage.upkeep.partitions import delete_some_sql

_CUTOFF = "fabroute.moment(:cutoff)"
_OWN_TIMES = {
    "transport_command": FEEDS["transport_command"],
    "edge_traversal": FEEDS["edge_traversal"],
    "decision": "decision_time",
}
# A rebuild reads the whole of any command that has a row in its period.
# OFFSET 0 keeps each test a look-up by command, where a join would read all the newer rows.
_COMMAND_IS_OLD = " AND ".join(
    f"""NOT EXISTS (SELECT FROM fabroute.{table} AS newer
        WHERE newer.command_id = doomed.command_id AND newer.{own} >= {_CUTOFF} OFFSET 0)"""
    for table, own in _OWN_TIMES.items()
)
_NEVER_FINISHED = f"completed_at IS NULL AND greatest(queued_at, started_at) < {_CUTOFF}"

# (table, which rows, rows in one transaction). The next refresh drops the buckets of deleted telemetry.
_SWEEPS = (
    *((table, f"{own} < {_CUTOFF} AND {_COMMAND_IS_OLD}", 500) for table, own in _OWN_TIMES.items()),
    ("edge_traversal", f"{_NEVER_FINISHED} AND {_COMMAND_IS_OLD}", 500),
    ("telemetry_event", f"{FEEDS['telemetry_event']} < {_CUTOFF}", 5000),
    ("closure", f"ends_at < {_CUTOFF}", 500),
)


def sparing_trials(connection: Connection, cutoff: int) -> int:
    """The cutoff, or an earlier one that keeps the whole of each trial that had not ended by then."""
    query = f"""SELECT least(fabroute.micros(min(starts_at)), :cutoff) FROM fabroute.trial
        WHERE ends_at IS NULL OR ends_at >= {_CUTOFF}"""
    return int(connection.scalar(text(query), {"cutoff": cutoff}))


def delete_before(engine: Engine, cutoff: int) -> Iterator[int]:
    """Yields the number of rows in each batch, once it is committed."""
    for table, condition, batch in _SWEEPS:
        statement = text(delete_some_sql(table, condition, batch))
        deleted = batch
        while deleted == batch:
            with with_idle_limit(engine).begin() as connection:
                connection.execute(BY_INDEX)
                lock_tables(connection, list(_OWN_TIMES) if table in _OWN_TIMES else [table])
                # Shorter than deadlock_timeout, so this yields to a site's writer of the same rows.
                connection.execute(text("SET LOCAL lock_timeout = '500ms'"))
                deleted = connection.execute(statement, {"cutoff": cutoff}).rowcount
                if deleted and table in (*_OWN_TIMES, *FEEDS):
                    note_retention(connection, cutoff)
            yield deleted
