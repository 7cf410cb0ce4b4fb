"""The request path's reads. Each is one statement over index ranges, so it sees one moment of the tables."""

import json
from collections.abc import Callable, Iterable, Sequence
from functools import cache
from typing import Any, NamedTuple

import psycopg

from fabroute.storage import schema
from fabroute.storage.buckets import KINDS, buckets_sql
from fabroute.storage.connection.bounded import STANDBY, BoundedConnection
from fabroute.storage.reads.plant_log import (
    CLOSURE_COLUMNS,
    COMMAND_COLUMNS,
    DECISION_COLUMNS,
    EVENT_COLUMNS,
    IS_READING,
    TRAVERSAL_COLUMNS,
)
from fabroute.storage.upkeep.partitions import PARTITIONS_VERSION

Rows = Sequence[Sequence[Any]]


class Position(NamedTuple):
    """Which transactions a read saw."""

    snapshot: str
    # Changes with a restart, a failover, a restore or a partition, after which snapshots cannot be compared.
    incarnation: str
    # The schema's. A migration only adds, so what was read before it still stands.
    revision: str | None = None


class Changes(NamedTuple):
    position: Position
    # Its id and checksum.
    active_model: tuple[str, str] | None
    # What changed cannot be listed: read everything again.
    everything: bool
    telemetry_minutes: Sequence[int]
    # Changed too, but too many for this read.
    unread_ids: set[str]
    # The rows below are all that these commands have, in the field order of `routing.records`.
    command_ids: set[str]
    commands: Rows
    traversals: Rows
    decisions: Rows
    # The closure table or the trial table changed. They are small, and are read whole.
    small_tables: bool = False
    # With `news_only`: other commands, of which only traversals changed. Each has its id, the seqs of rows
    # that are as the last read saw them, and the rest of its rows. Either list may be None.
    moved: Rows = ()


# A read of more than this may rightly take long, so the wait for it is not taken for a stalled database.
BRIEF_SPAN = 5 * 60 * 1_000_000
_BRIEF_COMMANDS = 500
# Past this many noted commands and minutes, reading everything again is quicker than listing them.
_MOST_NOTED = 5000

# A call is permanently replaced by a later call with the same or an earlier decision time. Skipping replaced
# calls keeps reads fast when a command is asked about many times. The first call is kept for its promise, and
# so is any call after a cancellation.
_STANDING_DECISIONS = f"""(SELECT json_agg(json_build_array({DECISION_COLUMNS})) FROM (
        SELECT command_id, decision_time, called_at, origin, path, devices, carrier_id, priority, asked_again,
        waiting_since, total_seconds, total_p90_seconds, deadline, destination, carrier_type, outcome,
        model_seconds, model_p90_seconds,
        min(decision_time) OVER (
            calls GROUPS BETWEEN UNBOUNDED PRECEDING AND 1 PRECEDING
        ) AS superseded_at, min(decision_time) OVER (PARTITION BY command_id) AS set_out_at,
        min(decision_time) FILTER (WHERE outcome = 'cancelled') OVER (PARTITION BY command_id) AS cancelled_at
        FROM fabroute.decision WHERE command_id = ANY (ids) AND NOT shadow
        WINDOW calls AS (PARTITION BY command_id ORDER BY called_at DESC)
    ) AS calls WHERE superseded_at IS NULL OR decision_time >= cancelled_at
        OR superseded_at > greatest(decision_time, fabroute.moment($3))
        OR (superseded_at > decision_time AND decision_time = set_out_at)
    )"""


_STARTED = "fabroute.micros(pg_postmaster_start_time())"
# Detects a restore. While a trigger is missing or disabled, rows can change with no note. A restore also
# fills each table before it builds the index, which is the only sign for tables that have no trigger.
_WATCHING = f"""(SELECT sum(oid::bigint + xmin::text::bigint) FROM pg_trigger
        WHERE tgrelid IN ({schema.WATCHED_TABLES}) AND tgname IN ('note_insert', 'note_update')),
    to_regclass('fabroute.bucket_minute')::oid, to_regclass('fabroute.pending_minute_minute')::oid"""
# Null on a standby, which a pooler can put behind a session that began on the primary.
_INCARNATION = f"""CASE WHEN NOT pg_is_in_recovery() THEN
    concat_ws('@', {_STARTED}, 'fabroute.change_note'::regclass::oid, {PARTITIONS_VERSION},
        {_WATCHING}) END"""
# Every short read names these tables, so that a lock on them is noticed at once and not during a long read.
_NOT_LOCKED = """NOT EXISTS (
    SELECT FROM fabroute.telemetry_event, fabroute.bucket, fabroute.pending_minute, fabroute.model WHERE false
)"""


_OWN_TIMES = {
    "transport_command": "decided_at",
    "edge_traversal": "completed_at",
    "decision": "decision_time",
}


def _active_in(table: str, column: str) -> str:
    return f"""ARRAY(SELECT command_id FROM fabroute.{table}
        WHERE {column} > fabroute.moment($4) AND {column} <= fabroute.moment($5))"""


_COMMANDS = f"""(SELECT json_agg(json_build_array({COMMAND_COLUMNS})) FROM fabroute.transport_command
        WHERE command_id = ANY (ids))"""
# Every transaction below a snapshot's xmin had ended by then. A subtransaction's id is above its parent's.
_WANTED = """(age(xmin) <= (SELECT age(pg_snapshot_xmin($1)::xid))
    OR (command_id = ANY (moved_ids)) IS NOT TRUE OR command_id = ANY (ids))"""
# For each command: its id, the seqs of the rows that are left out, and the others.
_TRAVERSALS = f"""(SELECT json_agg(json_build_array(command_id, unchanged, others)) FROM (
        SELECT command_id, array_agg(seq) FILTER (WHERE NOT is_wanted) AS unchanged,
               json_agg(json_build_array({TRAVERSAL_COLUMNS})) FILTER (WHERE is_wanted) AS others
        FROM (
            SELECT *, {_WANTED} AS is_wanted FROM fabroute.edge_traversal
            WHERE command_id = ANY (ids || moved_ids) AND completed_at IS NOT NULL OFFSET 0
        ) AS moves GROUP BY command_id
    ) AS grouped)"""
# Whether a transaction that the last read did not see can have lost its note. One that is still open, in this
# database or in another, cannot.
_MISSED_PRUNED = """pruned_through >= pg_snapshot_xmax($1::pg_snapshot) OR EXISTS (
    SELECT FROM pg_snapshot_xip($1) AS was_open
    WHERE was_open <= pruned_through AND pg_visible_in_snapshot(was_open, pg_current_snapshot())
)"""
# A server holds no row that is older than this, counted from its earliest decision time.
LONGEST_LOOKBACK = (3 * 24 + 1) * 3600 * 1_000_000
# Retention's note gives the time before which it deleted rows.
_HOLDS_DELETED = f"minutes[1] > fabroute.moment($3::bigint - {LONGEST_LOOKBACK})"


@cache
def _changes(with_range: bool, news_only: bool) -> str:
    """$1: the last snapshot. $2: command ids to read in any case. $3: the earliest decision time."""
    also_wanted = "".join(f" || {_active_in(*own)}" for own in _OWN_TIMES.items()) if with_range else ""
    moved = "source = 'edge_traversal'" if news_only else "false"
    return f"""
        WITH noted AS MATERIALIZED (
            SELECT array_agg(command_id) FILTER (WHERE command_id IS NOT NULL AND NOT moved) AS noted_ids,
                   array_agg(command_id) FILTER (WHERE command_id IS NOT NULL AND moved) AS moved_ids,
                   count(command_id) <= {_BRIEF_COMMANDS} AS brief,
                   array_agg(fabroute.micros(minute)) FILTER (WHERE minute IS NOT NULL) AS minutes,
                   bool_or(everything) OR count(*) = {_MOST_NOTED} AS everything,
                   bool_or(small_table) AS small_tables
            FROM (
                SELECT unnest(coalesce(command_ids, '{{NULL}}')) AS command_id,
                       unnest(CASE WHEN source <> 'retention' THEN minutes END) AS minute,
                       {moved} AS moved, source IN ('closure', 'trial') AS small_table,
                       CASE WHEN source = 'pruned' THEN {_MISSED_PRUNED}
                            WHEN source = 'retention' THEN {_HOLDS_DELETED}
                            WHEN source IN ('closure', 'trial') THEN false
                            ELSE command_ids IS NULL AND minutes IS NULL END AS everything
                FROM (
                    -- The upper bound leaves out notes restored from another cluster.
                    SELECT * FROM fabroute.change_note
                    WHERE xid >= pg_snapshot_xmax($1) AND xid < pg_snapshot_xmax(pg_current_snapshot())
                    UNION ALL
                    SELECT * FROM fabroute.change_note WHERE xid = ANY (ARRAY(SELECT pg_snapshot_xip($1)))
                ) AS notes LIMIT {_MOST_NOTED}
            ) AS touched
        ), wanted AS MATERIALIZED (
            SELECT minutes, everything, small_tables,
                   CASE WHEN NOT brief THEN noted_ids || moved_ids END AS unread,
                   CASE WHEN brief THEN moved_ids END AS moved_ids,
                   CASE WHEN brief THEN noted_ids END
                   || ARRAY(SELECT json_array_elements_text($2::json)) {also_wanted} AS ids
            FROM noted
        )
        SELECT json_build_array(
            pg_current_snapshot()::text,
            {_INCARNATION},
            (SELECT version_num FROM fabroute.alembic_version LIMIT 1),
            (SELECT ARRAY[model_id, checksum] FROM fabroute.model WHERE active),
            everything, small_tables, minutes, unread, ids, moved_ids,
            {_COMMANDS},
            {_TRAVERSALS},
            {_STANDING_DECISIONS}
        )
        FROM wanted
        WHERE {_NOT_LOCKED}
    """


CHANGES, CHANGES_AND_RANGE = _changes(False, False), _changes(True, False)
# Null unless the commands in $1 have no rows. An unchanged snapshot means that nothing was committed.
GLANCE = f"""
    SELECT concat_ws(' ', pg_current_snapshot(), {_STARTED}) FROM (
        SELECT ARRAY(SELECT json_array_elements_text($1::json)) AS ids OFFSET 0
    ) AS wanted
    WHERE NOT pg_is_in_recovery() AND {_NOT_LOCKED} AND (ids = '{{}}' OR NOT (
        EXISTS (SELECT FROM fabroute.transport_command WHERE command_id = ANY (ids))
        OR EXISTS (SELECT FROM fabroute.edge_traversal WHERE command_id = ANY (ids))
        OR EXISTS (SELECT FROM fabroute.decision WHERE command_id = ANY (ids))
    ))
"""
MINUTES = f"""
    SELECT json_agg(json_build_array(minute, node_id, to_node, late_at, events, {", ".join(KINDS)}))
    FROM ({buckets_sql("fabroute.moment($1)", "fabroute.moment($2)")}) AS as_of
"""


def _readings_in(start: str, end: str) -> str:
    return f"""fabroute.telemetry_event WHERE {IS_READING}
        AND observed_at >= fabroute.moment({start}) AND observed_at < fabroute.moment({end})"""


READINGS = f"SELECT json_agg(json_build_array({EVENT_COLUMNS})) FROM {_readings_in('$1', '$2')}"
# $3 is the earliest decision time. A reading that is not known by then does not replace an older one.
_LATE = "recorded_at >= (SELECT fabroute.moment($3))"
NEWEST_READINGS = f"""
    SELECT json_agg(reading) FROM (
        SELECT node_id AS place, to_node AS towards, kind AS what,
               max(observed_at) FILTER (WHERE {_LATE} IS NOT TRUE) AS newest,
               array_agg(observed_at) FILTER (WHERE {_LATE}) AS late
        FROM {_readings_in("$1", "$2")} GROUP BY 1, 2, 3
    ) AS places, LATERAL (
        SELECT json_build_array({EVENT_COLUMNS}) AS reading FROM fabroute.telemetry_event
        WHERE {IS_READING} AND observed_at = ANY (late || newest)
          AND (newest IS NULL OR observed_at >= newest)
          AND node_id = place AND to_node IS NOT DISTINCT FROM towards AND kind = what
        -- One index lookup for each place, however few rows the planner expects.
        OFFSET 0
    ) AS readings
"""
CLOSURES = f"""
    SELECT json_agg(json_build_array({CLOSURE_COLUMNS})) FROM fabroute.closure
    WHERE (ends_at IS NULL OR ends_at > fabroute.moment($1)) AND starts_at <= fabroute.moment($2)
"""
MOVED_AT = """
    SELECT json_agg(command_id) FROM (
        SELECT DISTINCT command_id
        FROM fabroute.edge_traversal,
            (SELECT ARRAY(SELECT json_array_elements_text($3::json)) OFFSET 0) AS given (nodes)
        WHERE completed_at > fabroute.moment($1) AND completed_at <= fabroute.moment($2)
          AND (from_node = ANY (nodes) OR to_node = ANY (nodes))
    ) AS moved
"""
TRIALS = """
    SELECT json_agg(json_build_array(
        trial_id, fabroute.micros(starts_at), fabroute.micros(ends_at), seed, block_seconds, washout_seconds,
        design
    )) FROM fabroute.trial
"""


def read_changes(
    link: BoundedConnection,
    since: Position | None,
    earliest: int = 0,
    command_ids: Iterable[str] = (),
    active_in: tuple[int, int] | None = None,
    news_only: bool = False,
    meanwhile: Callable[[], None] | None = None,
) -> Changes:
    """The commands changed since a position, those named, and those with any activity in (start, end].

    Decisions that count only before `earliest` are left out.
    """
    named = list(command_ids)
    answer = link.value(
        _changes(bool(active_in), news_only),
        (
            since.snapshot if since else None,
            json.dumps(named, ensure_ascii=False),
            earliest,
            *(active_in or ()),
        ),
        patient=len(named) > _BRIEF_COMMANDS or bool(active_in and active_in[1] - active_in[0] > BRIEF_SPAN),
        meanwhile=meanwhile,
    )
    found = json.loads(answer)
    position = Position(*found[:3])
    model, everything, small_tables, minutes, unread, ids, *rest = found[3:]
    if position.incarnation is None:
        link.close()
        raise psycopg.OperationalError(STANDBY)
    if since is None or (since.incarnation, since.revision) != (position.incarnation, position.revision):
        require_schema(link)
    moved_ids, commands, groups, decisions = [rows or () for rows in rest]
    whole, traversals = set(ids), []
    # A command whose last traversal was deleted has no group.
    moved = {command_id: (command_id, None, None) for command_id in moved_ids if command_id not in whole}
    for group in groups:
        if group[0] in whole:
            traversals += group[2]
        else:
            moved[group[0]] = group
    return Changes(
        position,
        (model[0], model[1]) if model else None,
        bool(everything or (since and since.incarnation != position.incarnation)),
        minutes or (),
        set(unread or ()),
        whole,
        commands,
        traversals,
        decisions,
        bool(small_tables),
        list(moved.values()),
    )


def is_unchanged(link: BoundedConnection, since: Position, command_ids: Iterable[str] = ()) -> bool:
    """True only if nothing was committed since, and these commands have no rows. It is a cheap question."""
    answer = link.value(GLANCE, (json.dumps(list(command_ids), ensure_ascii=False),))
    return answer.decode() == f"{since.snapshot} {since.incarnation.partition('@')[0]}"


def read_minutes(link: BoundedConnection, start: int, end: int) -> Rows:
    """The buckets of the minutes in [start, end), whether or not the refresh has seen them."""
    return _listed(link.value(MINUTES, (start, end), patient=end - start > BRIEF_SPAN))


def read_readings(link: BoundedConnection, start: int, end: int) -> Rows:
    """The events of the kinds that cannot be summed, observed in [start, end)."""
    return _listed(link.value(READINGS, (start, end), patient=end - start > BRIEF_SPAN))


def read_newest_readings(link: BoundedConnection, start: int, end: int, earliest: int) -> Rows:
    """Like `read_readings`, but only those that can be their place's newest at a decision time from
    `earliest` on.
    """
    return _listed(link.value(NEWEST_READINGS, (start, end, earliest), patient=True))


def read_moved_at(link: BoundedConnection, nodes: Iterable[str], start: int, end: int) -> list[str]:
    """The commands with a move to or from one of the nodes that ended in (start, end]."""
    named = json.dumps(list(nodes), ensure_ascii=False)
    command_ids: list[str] = json.loads(link.value(MOVED_AT, (start, end, named), patient=True) or "[]")
    return command_ids


def read_closures(link: BoundedConnection, ending_after: int, starting_by: int) -> Rows:
    return _listed(link.value(CLOSURES, (ending_after, starting_by)))


def read_trials(link: BoundedConnection) -> Rows:
    return _listed(link.value(TRIALS))


def _listed(answer: bytes) -> Rows:
    rows: Rows = json.loads(answer or "[]")
    return rows


def require_schema(link: BoundedConnection) -> None:
    schema.require_whole(lambda query: link.value(query).decode() or None)
