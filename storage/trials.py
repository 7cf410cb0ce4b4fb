"""The trial table, and what became of the commands of a trial. Times are microseconds."""

import json
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from sqlalchemy import Connection, Row, text

from fabroute.storage.decisions import ANSWERS

_TRIALS = """
    SELECT trial_id, fabroute.micros(starts_at), fabroute.micros(ends_at), seed, block_seconds,
        washout_seconds, CASE jsonb_typeof(design) WHEN 'object' THEN design ELSE '{}' END, ended_because
    FROM fabroute.trial WHERE block_seconds > 0 ORDER BY trial_id
"""

_ADD = """
    INSERT INTO fabroute.trial
        (starts_at, ends_at, seed, block_seconds, washout_seconds, design, usual_routes)
    VALUES (fabroute.moment(:starts_at), fabroute.moment(:ends_at), :seed, :block, :washout,
        CAST(:design AS jsonb), CAST(:routes AS jsonb))
    RETURNING trial_id
"""

_CHANGE = """
    UPDATE fabroute.trial
    SET ends_at = fabroute.moment(:ends_at), ended_because = :because, design = CAST(:design AS jsonb)
    WHERE trial_id = :trial_id
"""

STORED_ROUTES = "SELECT usual_routes FROM fabroute.trial WHERE trial_id = $1::bigint"

# The whole routes of the newest commands that fabroute gave no route for, however long ago those were.
# The limits bound the time that this takes, and the size of the trial's row.
_SITE_ROUTES = """
    WITH unadvised AS (
        SELECT command_id FROM fabroute.edge_traversal AS move
        WHERE completed_at < fabroute.moment(:before) AND NOT EXISTS (
            SELECT FROM fabroute.decision
            WHERE command_id = move.command_id AND NOT shadow AND cardinality(path) > 0
        )
        ORDER BY completed_at DESC LIMIT 200000
    ), driven AS (
        SELECT command_id, array_agg(from_node ORDER BY seq) AS starts,
            array_agg(to_node ORDER BY seq) AS ends, array_agg(device ORDER BY seq) AS devices
        FROM fabroute.edge_traversal
        WHERE command_id IN (SELECT command_id FROM unadvised) AND completed_at < fabroute.moment(:before)
            AND coalesce(outcome, 'completed') = 'completed' AND from_node <> to_node
        GROUP BY command_id
    )
    SELECT starts[1] || ends, devices, count(*)
    FROM driven LEFT JOIN fabroute.transport_command AS command USING (command_id)
    WHERE starts[2 : cardinality(ends)] = ends[1 : cardinality(ends) - 1]
        AND coalesce(ends[cardinality(ends)] IN (command.destination, path[cardinality(path)]), true)
    GROUP BY 1, 2 ORDER BY 3 DESC, 1, 2 LIMIT 10000
"""

_NEWEST = """
    SELECT
        (SELECT fabroute.micros(max(completed_at)) FROM fabroute.edge_traversal
            WHERE completed_at < fabroute.moment(:rows_before)),
        (SELECT fabroute.micros(max(decision_time)) FROM fabroute.decision
            WHERE decision_time >= fabroute.moment(:start) AND decision_time < fabroute.moment(:calls_before))
"""

# An earlier time than this before a row's completion is a placeholder for "none", as in training.
_PLAUSIBLE = "BETWEEN fabroute.micros(completed_at) - 7 * 86400 * 1e6 AND fabroute.micros(completed_at)"

# Every command counts, whichever of the three tables shows it, and whether or not the MCS asked about it. A
# move follows the advice if it matches the newest earlier answer that passed through its first node.
_JOURNEYS = f"""
    WITH known AS (
        SELECT command_id FROM fabroute.transport_command
        WHERE decided_at >= fabroute.moment(:start) AND decided_at < fabroute.moment(:until)
        UNION SELECT command_id FROM {ANSWERS}
        WHERE decision_time >= fabroute.moment(:start) AND decision_time < fabroute.moment(:until)
        UNION SELECT command_id FROM fabroute.edge_traversal
        WHERE completed_at >= fabroute.moment(:start) AND completed_at < fabroute.moment(:rows_until)
    ), journeys AS (
        SELECT
            coalesce(fabroute.micros(command.decided_at), calls.first_at, moves.first_at) AS set_out,
            coalesce(command.origin, calls.origin, moves.origin) AS origin,
            coalesce(command.destination, calls.destination, moves.last_node) AS destination,
            goal.nodes = '{{}}' AS aimless,
            command.ended_at IS NOT NULL OR coalesce((
                SELECT outcome = 'cancelled' FROM fabroute.decision WHERE command_id = known.command_id
                ORDER BY decision_time DESC, called_at DESC LIMIT 1
            ), false) AS cancelled,
            calls.advised, moves.arrived_at, moves.waited, moves.followed
        FROM known
        LEFT JOIN fabroute.transport_command AS command USING (command_id)
        CROSS JOIN LATERAL (
            SELECT fabroute.micros(min(decision_time)) AS first_at,
                (array_agg(origin ORDER BY decision_time))[1] AS origin,
                (array_agg(destination ORDER BY decision_time))[1] AS destination,
                array_agg(destination) || array_agg(path[cardinality(path)]) AS ends,
                bool_or(cardinality(path) > 0 OR fallback_reason IS NOT DISTINCT FROM 'trial_control')
                    FILTER (WHERE NOT shadow) AS advised
            FROM {ANSWERS} WHERE command_id = known.command_id
        ) AS calls
        CROSS JOIN LATERAL (
            SELECT array_remove(
                calls.ends || ARRAY[command.destination, command.path[cardinality(command.path)]], NULL
            ) AS nodes
        ) AS goal
        CROSS JOIN LATERAL (
            SELECT min(least(queued, started, completed)) AS first_at,
                (array_agg(from_node ORDER BY seq))[1] AS origin,
                (array_agg(to_node ORDER BY seq DESC))[1] AS last_node,
                CASE
                    WHEN goal.nodes <> '{{}}'
                    THEN max(completed) FILTER (WHERE done AND to_node = ANY (goal.nodes))
                    WHEN (array_agg(done ORDER BY seq DESC))[1] THEN max(completed)
                END AS arrived_at,
                CASE WHEN bool_and(started IS NOT NULL) FILTER (WHERE done) THEN sum(greatest(0,
                    started - coalesce(queued, before, fabroute.micros(command.decided_at), calls.first_at)
                )) END AS waited,
                bool_and(as_advised) FILTER (WHERE done) AS followed
            FROM (
                SELECT seq, from_node, to_node, fabroute.micros(completed_at) AS completed,
                    completed_at IS NOT NULL AND coalesce(outcome, 'completed') = 'completed' AS done,
                    CASE WHEN fabroute.micros(queued_at) {_PLAUSIBLE} THEN fabroute.micros(queued_at) END
                        AS queued,
                    CASE WHEN fabroute.micros(started_at) {_PLAUSIBLE} THEN fabroute.micros(started_at) END
                        AS started,
                    fabroute.micros(lag(completed_at) OVER (ORDER BY seq)) AS before,
                    CASE WHEN calls.advised THEN (
                        SELECT path[place + 1] = move.to_node
                            AND coalesce(nullif(devices[place], '') = move.device, true)
                        FROM fabroute.decision, array_position(path, move.from_node) AS place
                        WHERE command_id = known.command_id AND NOT shadow AND place < cardinality(path)
                            AND decision_time < move.completed_at
                        ORDER BY decision_time DESC, called_at DESC LIMIT 1
                    ) END AS as_advised
                FROM fabroute.edge_traversal AS move WHERE command_id = known.command_id
            ) AS cleaned
        ) AS moves
    )
    SELECT set_out, hashtext(destination || '>' || origin), ((arrived_at - set_out) / 1e6)::float8,
        (waited / 1e6)::float8, NOT cancelled AND (aimless OR arrived_at IS NULL),
        advised IS NOT NULL, coalesce(advised, false), followed
    FROM journeys WHERE set_out >= :start AND set_out < :until
    ORDER BY 1, 2, 3
"""
_DAY = 86_400_000_000


def trial_rows(connection: Connection) -> Sequence[Row[Any]]:
    """Oldest first: the fields of `trial_arms.Trial`, and then why it was ended."""
    return connection.execute(text(_TRIALS)).all()


def lock_trials(connection: Connection) -> None:
    """Keep other writers out until the transaction ends. Servers go on reading."""
    connection.execute(text("LOCK fabroute.trial IN SHARE ROW EXCLUSIVE MODE"))


def may_change_trials(connection: Connection) -> bool:
    query = """SELECT has_table_privilege('fabroute.trial', 'UPDATE')
        AND current_setting('transaction_read_only') = 'off'"""
    return bool(connection.scalar(text(query)))


def add_trial(
    connection: Connection,
    starts_at: int,
    ends_at: int | None,
    seed: int,
    block: int,
    washout: int,
    design: Mapping[str, Any],
    routes: Sequence[Sequence[Any]] | None = None,
) -> int:
    given = {"starts_at": starts_at, "ends_at": ends_at, "seed": seed, "block": block, "washout": washout}
    as_json = {"design": json.dumps(design), "routes": None if routes is None else json.dumps(routes)}
    return int(connection.execute(text(_ADD), given | as_json).scalar_one())


def site_routes(connection: Connection, before: int) -> list[tuple[Any, ...]]:
    """The routes that the site chose itself, commonest first: nodes, devices, and how many commands."""
    return list(map(tuple, connection.execute(text(_SITE_ROUTES), {"before": before})))


def stored_result(connection: Connection, trial_id: int) -> dict[str, Any] | None:
    query = "SELECT result FROM fabroute.trial WHERE trial_id = :trial_id"
    result: dict[str, Any] | None = connection.scalar(text(query), {"trial_id": trial_id})
    return result


def store_result(connection: Connection, trial_id: int, result: Mapping[str, Any]) -> None:
    query = "UPDATE fabroute.trial SET result = CAST(:result AS jsonb) WHERE trial_id = :trial_id"
    connection.execute(text(query), {"trial_id": trial_id, "result": json.dumps(result)})


def change_trial(
    connection: Connection, trial_id: int, ends_at: int | None, because: str | None, design: Mapping[str, Any]
) -> None:
    given = {"trial_id": trial_id, "ends_at": ends_at, "because": because, "design": json.dumps(design)}
    connection.execute(text(_CHANGE), given)


def newest_move_and_call(
    connection: Connection, start: int, rows_before: int, calls_before: int
) -> tuple[int | None, int | None]:
    """The newest completed traversal, and the newest decision from `start` on."""
    given = {"start": start, "rows_before": rows_before, "calls_before": calls_before}
    move, call = connection.execute(text(_NEWEST), given).one()
    return move, call


def journey_rows(connection: Connection, start: int, until: int) -> Iterator[Sequence[Row[Any]]]:
    """In batches, the commands that set out in [start, until), in the field order of `Journeys`."""
    query = text(_JOURNEYS).execution_options(yield_per=20_000)
    return connection.execute(
        query, {"start": start, "until": until, "rows_until": until + _DAY}
    ).partitions()
