"""Partitioned tables. Attaching, detaching, dropping or truncating a partition fires no trigger of theirs."""

from sqlalchemy import Connection, text


def _partitions(*tables: str) -> str:
    """A query for the tables' partitions at any depth. It takes no lock, as pg_partition_tree would.

    `version` changes when a partition is truncated, rewritten or attached again.
    """
    parents = ", ".join(f"'fabroute.{table}'::regclass" for table in tables)
    return f"""
        WITH RECURSIVE tree AS (
            SELECT inhrelid, inhparent, xmin::text AS attached FROM pg_inherits WHERE inhparent IN ({parents})
            UNION ALL
            SELECT below.inhrelid, below.inhparent, below.xmin::text
            FROM tree JOIN pg_inherits AS below ON below.inhparent = tree.inhrelid
        )
        SELECT *, concat_ws('/', inhrelid, pg_relation_filenode(inhrelid), attached) AS version FROM tree
    """


def _digest(rows: str) -> str:
    return f"(SELECT coalesce(sum(hashtextextended(version, 0)), 0) FROM {rows} AS listed)"


# SQL for a number that changes whenever rows came or went with a partition of a table that servers mirror.
PARTITIONS_VERSION = _digest(
    f"({_partitions('transport_command', 'edge_traversal', 'telemetry_event', 'decision', 'closure')})"
)

_OF_TELEMETRY = _partitions("telemetry_event")
_UNSUMMED = f"{_digest(f'({_OF_TELEMETRY})')} <> {_digest('fabroute.summed_partition')}"


def _minutes(start: str, end: str) -> str:
    """A query for the minutes from `start` up to `end` that have buckets or events."""
    return f"""
        SELECT minute FROM fabroute.bucket WHERE minute >= {start} AND minute < {end}
        UNION SELECT fabroute.minute_of(observed_at) FROM fabroute.telemetry_event
        WHERE observed_at >= {start} AND observed_at < {end} + interval '1 minute'
    """


def unsummed_minutes_sql(start: str, end: str) -> str:
    """A query for every minute in [start, end) while the refresh has yet to see a change of partitions."""
    return f"""SELECT minute FROM ({_minutes(start, end)}) AS minutes
        WHERE {_UNSUMMED} AND minute >= {start} AND minute < {end}"""


def _bound(word: str, otherwise: str) -> str:
    """SQL for a partition's time bound, or `otherwise` unless it is a range of `observed_at`."""
    return f"""coalesce(CASE WHEN pg_get_partkeydef(inhparent) = 'RANGE (observed_at)' THEN
        substring(pg_get_expr(relpartbound, oid) FROM '{word} \\(''([^'']+)''\\)')::timestamptz END,
        '{otherwise}')"""


_NOTE_CHANGED = text(f"""
    WITH present AS MATERIALIZED ({_OF_TELEMETRY}), gone AS (
        DELETE FROM fabroute.summed_partition WHERE version NOT IN (SELECT version FROM present)
        RETURNING starts_at, ends_at
    ), come AS (
        INSERT INTO fabroute.summed_partition
        SELECT version, {_bound("FROM", "-infinity")}, {_bound("TO", "infinity")}
        FROM present JOIN pg_class ON oid = inhrelid
        WHERE version NOT IN (SELECT version FROM fabroute.summed_partition)
        RETURNING starts_at, ends_at
    )
    INSERT INTO fabroute.pending_minute
    SELECT DISTINCT minute FROM (TABLE gone UNION TABLE come) AS changed,
        LATERAL ({_minutes("starts_at - interval '1 minute'", "ends_at")}) AS minutes
    WHERE minute IS NOT NULL
""")


def note_changed_partitions(connection: Connection) -> None:
    """For the holder of the refresh's lock: make the minutes of partitions that came or went pending."""
    if connection.scalar(text(f"SELECT {_UNSUMMED}")):
        connection.execute(_NOTE_CHANGED)


def delete_some_sql(table: str, condition: str, most: int) -> str:
    """A statement that deletes at most so many of the rows, called `doomed`, that meet a condition.

    A ctid finds a row quickly, but repeats in each partition.
    """
    return f"""
        WITH chosen AS MATERIALIZED (
            SELECT tableoid, ctid FROM fabroute.{table} AS doomed WHERE {condition} LIMIT {most}
        )
        DELETE FROM fabroute.{table}
        WHERE ctid = ANY (ARRAY(SELECT ctid FROM chosen)) AND ((tableoid, ctid) IN (TABLE chosen)) IS TRUE
    """
