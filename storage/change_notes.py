"""Pruning and shortening the notes that the triggers leave for running servers."""

from datetime import timedelta

from sqlalchemy import Connection, Engine, text

from fabroute.storage.connection.sessions import with_idle_limit
from fabroute.storage.upkeep.partitions import delete_some_sql

KEPT_FOR = timedelta(minutes=10)
_BATCH = 20_000

# The 'pruned' note makes a server that may have missed any of these read everything again.
# An xid that this cluster has not reached came from a dump of another, and no server was waiting for it.
_DONE_WITH = "noted_at < now() - :kept_for"
_PRUNE = text(f"""
    WITH removed AS (
        {delete_some_sql("change_note", _DONE_WITH, _BATCH)} RETURNING xid
    ), noted AS (
        INSERT INTO fabroute.change_note (source, pruned_through)
        SELECT 'pruned', xid FROM removed WHERE xid < pg_snapshot_xmax(pg_current_snapshot())
        ORDER BY xid DESC LIMIT 1
    )
    SELECT count(*) FROM removed
""")


def prune_notes(engine: Engine, kept_for: timedelta = KEPT_FOR) -> None:
    removed = _BATCH
    while removed == _BATCH:
        with with_idle_limit(engine).begin() as connection:
            removed = connection.execute(_PRUNE, {"kept_for": kept_for}).scalar_one()


_NOTE_RETENTION = text("""
    WITH listed AS (DELETE FROM fabroute.change_note WHERE xid = pg_current_xact_id())
    INSERT INTO fabroute.change_note (source, minutes) VALUES ('retention', ARRAY[fabroute.moment(:cutoff)])
""")


def note_retention(connection: Connection, cutoff: int) -> None:
    """Replace this transaction's notes with a single one, so that servers do not reload everything."""
    connection.execute(_NOTE_RETENTION, {"cutoff": cutoff})
