"""One-minute sums of telemetry: the as-of read, and the refresh. They follow `routing.buckets`."""

from collections.abc import Callable

from sqlalchemy import Connection, Engine, text

from fabroute.storage.connection.locks import Lock, hold, lock_tables
from fabroute.storage.connection.sessions import with_idle_limit
from fabroute.storage.upkeep.partitions import note_changed_partitions, unsummed_minutes_sql

KINDS = ("waiting", "moving", "zone_busy", "active_carriers", "crane_down")
_MINUTES_A_TRANSACTION = 240
_TABLES = ("telemetry_event", "bucket", "pending_minute", "summed_partition")

_ROUNDED_VALUE = "round(greatest(-1e6, least(1e6, value)) * 1048576) / 1048576"
_SUMS = ", ".join(f"coalesce(sum({_ROUNDED_VALUE}) FILTER (WHERE kind = '{k}'), 0) AS {k}" for k in KINDS)
_COLUMNS = f"node_id, to_node, late_at, events, {', '.join(KINDS)}"

# The buckets of `pending.minute`. Joined laterally, it is one index range a minute whatever the table's size.
# NaN sorts above infinity, so the last condition leaves it out too.
_ROLL_UP = f"""
    SELECT node_id, to_node,
           CASE WHEN recorded_at >= pending.minute + interval '2 minutes' THEN recorded_at END AS late_at,
           count(*)::integer AS events, {_SUMS}
    FROM fabroute.telemetry_event
    WHERE observed_at >= pending.minute AND observed_at < pending.minute + interval '1 minute'
      AND kind IN {KINDS} AND abs(value) < 'Infinity'
    GROUP BY 1, 2, 3
"""


def buckets_sql(start: str, end: str) -> str:
    """A query for `Bucket` rows of the minutes in [start, end), given as SQL for two timestamptz values.

    Minutes that the refresh has yet to see are summed on the spot. Being one statement, it gives the same
    rows before, during and after a refresh.
    """
    within = f"minute >= {start} AND minute < {end}"
    return f"""
        WITH pending AS (
            -- With a plain UNION the planner expects a minute for each event, and will not hash them.
            SELECT DISTINCT minute FROM (
                SELECT minute FROM fabroute.pending_minute WHERE {within}
                UNION ALL {unsummed_minutes_sql(start, end)}
            ) AS noted
        )
        SELECT fabroute.micros(minute) AS minute, node_id, to_node, fabroute.micros(late_at) AS late_at,
               events, {", ".join(KINDS)}
        FROM (
            SELECT minute, {_COLUMNS} FROM fabroute.bucket
            WHERE {within} AND minute NOT IN (SELECT minute FROM pending)
            UNION ALL
            SELECT minute, {_COLUMNS} FROM pending, LATERAL ({_ROLL_UP}) AS summed
        ) AS buckets
    """


# Force index scans. As the table grows, the planner would otherwise scan all of it, or compile the query.
BY_INDEX = text("SET LOCAL enable_seqscan = off; SET LOCAL jit = off")

_TAKE_PENDING = text(f"""
    WITH taken AS (
        DELETE FROM fabroute.pending_minute WHERE minute = ANY (ARRAY(
            SELECT DISTINCT minute FROM fabroute.pending_minute ORDER BY minute LIMIT {_MINUTES_A_TRANSACTION}
        )) RETURNING minute
    )
    SELECT DISTINCT fabroute.micros(minute) FROM taken
""")
_TAKEN = "ARRAY(SELECT fabroute.moment(unnest(CAST(:minutes AS bigint[]))))"
_DROP = text(f"DELETE FROM fabroute.bucket WHERE minute = ANY ({_TAKEN})")
_RECOMPUTE = text(f"""
    INSERT INTO fabroute.bucket (minute, {_COLUMNS})
    SELECT minute, {_COLUMNS} FROM unnest({_TAKEN}) AS pending (minute), LATERAL ({_ROLL_UP}) AS summed
""")


def refresh_buckets(engine: Engine, progress: Callable[[int], None] = lambda minutes: None) -> int:
    """Recompute every pending minute, and return how many there were. `progress` gets the running count.

    A note is removed before its minute's events are read, so a write that the read misses keeps its own note.
    """
    done = 0
    while True:
        with with_idle_limit(engine).begin() as connection:
            hold(connection, Lock.REFRESH)
            lock_tables(connection, _TABLES)
            connection.execute(BY_INDEX)
            note_changed_partitions(connection)
            minutes = list(connection.scalars(_TAKE_PENDING))
            if minutes:
                connection.execute(_DROP, {"minutes": minutes})
                connection.execute(_RECOMPUTE, {"minutes": minutes})
        done += len(minutes)
        if len(minutes) < _MINUTES_A_TRANSACTION:
            return done
        if done % (10 * _MINUTES_A_TRANSACTION) == 0:
            progress(done)


def note_every_minute(engine: Engine) -> None:
    """Mark every minute as pending, for telemetry that was written while the triggers were off."""
    with with_idle_limit(engine).begin() as connection:
        lock_tables(connection, _TABLES)
        connection.execute(
            text("""
                INSERT INTO fabroute.pending_minute
                SELECT minute FROM fabroute.bucket
                UNION SELECT minute FROM fabroute.telemetry_event, fabroute.minute_of(observed_at) AS minute
                WHERE minute IS NOT NULL
            """)
        )


def pending_minutes(connection: Connection) -> int:
    return int(connection.scalar(text("SELECT count(DISTINCT minute) FROM fabroute.pending_minute")))
