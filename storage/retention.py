"""Deleting old rows, a few at a time."""

from collections.abc import Iterator

from sqlalchemy import Engine, text

from fabroute.storage.buckets import BY_INDEX

_CUTOFF = "fabroute.moment(:cutoff)"
_OWN_TIMES = {
    "transport_command": "decided_at",
    "edge_traversal": "completed_at",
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
    ("telemetry_event", f"observed_at < {_CUTOFF}", 5000),
)


def delete_before(engine: Engine, cutoff: int) -> Iterator[int]:
    """Yields the number of rows in each batch, once it is committed."""
    for table, condition, batch in _SWEEPS:
        statement = text(f"""
            DELETE FROM fabroute.{table} WHERE ctid = ANY (ARRAY(
                SELECT ctid FROM fabroute.{table} AS doomed WHERE {condition} LIMIT {batch}
            ))
        """)
        deleted = batch
        while deleted == batch:
            with engine.begin() as connection:
                connection.execute(BY_INDEX)
                # Shorter than deadlock_timeout, so this yields to a site's writer of the same rows.
                connection.execute(text("SET LOCAL lock_timeout = '500ms'"))
                deleted = connection.execute(statement, {"cutoff": cutoff}).rowcount
            yield deleted
