"""The rows that tell one command's story: its own, and those of the devices that it used."""

import json
from collections.abc import Sequence
from typing import Any, NamedTuple

from fabroute.storage.connection.bounded import BoundedConnection
from fabroute.storage.reads.plant_log import CLOSURE_COLUMNS, FEEDS

# No index holds carriers, so a search for one stops here.
SEARCHED_COMMANDS = 500_000
_COMMANDS_NAMED = 6
_MOST_NEIGHBOURS = 50_000

Rows = Sequence[Sequence[Any]]


class OwnRows(NamedTuple):
    """Times are microseconds, here and below."""

    # None, or: decided_at, origin, destination, path, carrier_id, ended_at.
    command: Sequence[Any] | None
    # In order: from, to, device, queued_at, started_at, completed_at, outcome.
    moves: Rows
    # In order: decision_time, origin, destination, carrier_id, path, total seconds, P90 seconds, outcome,
    # fallback reason, shadow, detail.
    calls: Rows


class NearbyRows(NamedTuple):
    # For each edge: from, to, and the median seconds of waiting and of moving.
    usual: Rows
    # Other commands' moves: command, carrier, from, to, device, started_at, completed_at.
    neighbours: Rows
    # observed_at, node, to_node.
    alarms: Rows
    closures: Rows
    # node, equipment.
    equipment: Rows
    # The edges that the devices drove in the 24 hours: device, from, to.
    served: Rows


def _all(columns: str, rest: str, order: str = "1") -> str:
    return f"(SELECT coalesce(json_agg(json_build_array({columns}) ORDER BY {order}), '[]') FROM {rest})"


def _carried(table: str, own: str) -> str:
    return f"""(SELECT command_id, {own} AS at FROM (
        SELECT command_id, carrier_id, {own} FROM fabroute.{table} WHERE {own} <= fabroute.moment($2)
        ORDER BY {own} DESC LIMIT {SEARCHED_COMMANDS}
    ) AS newest WHERE carrier_id = $1::text LIMIT {_COMMANDS_NAMED})"""


_COMMANDS = f"""
    SELECT coalesce(json_agg(json_build_array(command_id, fabroute.micros(at)) ORDER BY at DESC), '[]') FROM (
        SELECT command_id, min(at) AS at FROM (
            {_carried("transport_command", "decided_at")} UNION ALL {_carried("decision", "decision_time")}
        ) AS found GROUP BY command_id
    ) AS commands
"""

_OWN_COMMAND = """(
    SELECT json_build_array(
        fabroute.micros(decided_at), origin, destination, path, carrier_id, fabroute.micros(ended_at)
    )
    FROM fabroute.transport_command WHERE command_id = $1::text AND decided_at <= fabroute.moment($2)
)"""
_OWN_MOVES = _all(
    "from_node, to_node, device, fabroute.micros(queued_at), fabroute.micros(started_at), "
    "fabroute.micros(completed_at), coalesce(outcome, 'completed')",
    "fabroute.edge_traversal WHERE command_id = $1::text AND completed_at <= fabroute.moment($2)",
    "seq",
)
_OWN_CALLS = _all(
    "fabroute.micros(decision_time), origin, destination, carrier_id, path, total_seconds, "
    "total_p90_seconds, outcome, fallback_reason, shadow, detail",
    "fabroute.decision WHERE command_id = $1::text AND decision_time <= fabroute.moment($2)",
    "decision_time, called_at",
)
_OWN = f"SELECT json_build_array({_OWN_COMMAND}, {_OWN_MOVES}, {_OWN_CALLS})"

_DURING = "BETWEEN fabroute.moment($3) AND fabroute.moment($4)"
_THAT_DAY = "BETWEEN fabroute.moment($5) - interval '24 hours' AND fabroute.moment($5)"
_NEIGHBOURS = _all(
    "command_id, (SELECT carrier_id FROM fabroute.transport_command WHERE command_id = move.command_id), "
    "from_node, to_node, device, fabroute.micros(started_at), fabroute.micros(completed_at)",
    f"""(
        SELECT * FROM fabroute.edge_traversal
        WHERE completed_at {_DURING} AND command_id <> $1::text
            AND coalesce(outcome, 'completed') = 'completed'
            AND (
                device IN (SELECT device FROM edges)
                OR (from_node, to_node) IN (SELECT start, finish FROM edges)
            )
        ORDER BY completed_at LIMIT {_MOST_NEIGHBOURS}
    ) AS move""",
    "completed_at",
)
_USUAL = _all(
    "from_node, to_node, waiting, moving",
    f"""(
        SELECT from_node, to_node,
            percentile_cont(0.5) WITHIN GROUP (
                ORDER BY fabroute.micros(started_at) / 1e6 - fabroute.micros(queued_at) / 1e6
            ) AS waiting,
            percentile_cont(0.5) WITHIN GROUP (
                ORDER BY fabroute.micros(completed_at) / 1e6
                    - fabroute.micros(coalesce(started_at, queued_at)) / 1e6
            ) AS moving
        FROM fabroute.edge_traversal
        WHERE completed_at {_THAT_DAY}
            AND command_id <> $1::text AND coalesce(outcome, 'completed') = 'completed'
            AND (from_node, to_node) IN (SELECT start, finish FROM edges)
        GROUP BY from_node, to_node
    ) AS medians""",
)
_ALARMS = _all(
    "fabroute.micros(observed_at), node_id, to_node",
    f"""(
        SELECT * FROM fabroute.telemetry_event
        WHERE kind = 'crane_down' AND value > 0 AND observed_at {_DURING}
        ORDER BY observed_at LIMIT {_MOST_NEIGHBOURS}
    ) AS alarm""",
    "observed_at",
)
_CLOSURES = _all(
    CLOSURE_COLUMNS,
    """fabroute.closure WHERE starts_at <= fabroute.moment($4)
        AND (ends_at IS NULL OR ends_at > greatest(starts_at, fabroute.moment($3)))""",
    "starts_at",
)
_EQUIPMENT = _all(
    "node_id, equipment_id",
    "fabroute.node WHERE node_id IN (SELECT start FROM edges UNION ALL SELECT finish FROM edges)",
)
_SERVED = _all(
    "device, from_node, to_node",
    f"""(
        SELECT DISTINCT device, from_node, to_node FROM fabroute.edge_traversal
        WHERE completed_at {_THAT_DAY} AND device IN (SELECT device FROM edges)
    ) AS served""",
)
_SURROUNDINGS = f"""
    WITH edges AS (
        SELECT edge ->> 0 AS start, edge ->> 1 AS finish, edge ->> 2 AS device
        FROM json_array_elements($2::json) AS edge
    )
    SELECT json_build_array({_USUAL}, {_NEIGHBOURS}, {_ALARMS}, {_CLOSURES}, {_EQUIPMENT}, {_SERVED})
"""

_ENDS = "SELECT json_build_object({})".format(
    ", ".join(
        f"""'{table}', (SELECT fabroute.micros(max({own})) FROM fabroute.{table}
            WHERE {own} <= fabroute.moment($1) AND {own} > '-infinity')"""
        for table, own in (FEEDS | {"decision": "decision_time"}).items()
    )
)


def commands_of_carrier(link: BoundedConnection, carrier_id: str, moment: int) -> list[tuple[str, int]]:
    """Its newest few, newest first, each with the time at which it began."""
    found = json.loads(link.value(_COMMANDS, (carrier_id, moment), patient=True))
    return [(command_id, began) for command_id, began in found[:_COMMANDS_NAMED]]


def own_rows(link: BoundedConnection, command_id: str, moment: int) -> OwnRows:
    return OwnRows(*json.loads(link.value(_OWN, (command_id, moment))))


def surroundings(
    link: BoundedConnection,
    command_id: str,
    edges: Sequence[tuple[str, str, str | None]],
    period: tuple[int, int],
    usual_until: int,
) -> NearbyRows:
    """The usual times are those of the 24 hours before `usual_until`."""
    parameters = command_id, json.dumps(edges, ensure_ascii=False), *period, usual_until
    return NearbyRows(*json.loads(link.value(_SURROUNDINGS, parameters, patient=True)))


def newest_rows(link: BoundedConnection, moment: int) -> dict[str, int]:
    """The time of the newest row up to the moment, for each feed that has one and for the decision log."""
    found = json.loads(link.value(_ENDS, (moment,)))
    return {table: newest for table, newest in found.items() if newest is not None}
