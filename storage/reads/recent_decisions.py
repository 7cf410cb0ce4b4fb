"""What the operator's page reads: the newest calls beside what their carriers did, and the feeds' ages."""

import json
from collections.abc import Sequence
from typing import Any, NamedTuple

from fabroute.storage.connection.bounded import BoundedConnection, Parameter
from fabroute.storage.decisions import ANSWERS, CANCELLED
from fabroute.storage.reads.advice import COMPLETED_MOVES
from fabroute.storage.reads.plant_log import FEEDS, LATEST

LISTED_CALLS = 50
# No index holds carriers or parts of ids, so a search for those stops here.
SEARCHED_CALLS = 50_000
_NO_LIMIT = LATEST - 1


class LoggedCall(NamedTuple):
    """Times are microseconds."""

    command_id: str
    called_at: int
    decision_time: int
    carrier_id: str | None
    origin: str
    destination: str
    shadow: bool
    arm: str | None
    fallback_reason: str | None
    detail: str | None
    # Empty for a fallback.
    path: Sequence[str]
    devices: Sequence[str] | None
    queue_seconds: float | None
    total_seconds: float | None
    total_p90_seconds: float | None
    candidates: Sequence[Sequence[Any]] | None
    # As `Advice.moves`.
    moves: Sequence[tuple[str, str, int | None, int]] | None
    # Whether the command was cancelled or aborted.
    ended: bool


class Pulse(NamedTuple):
    # Seconds from each feed's newest row to the moment asked about.
    feed_lags: dict[str, float | None]
    # In the hour before that moment.
    calls: int
    fallbacks: int
    # Seconds since the model was built, by the database's clock.
    model_age: float | None


def _calls(chosen: str) -> str:
    return f"""
        SELECT coalesce(json_agg(json_build_array(
            command_id, fabroute.micros(called_at), fabroute.micros(decision_time),
            coalesce(standing.carrier_id, command.carrier_id), standing.origin, standing.destination, shadow,
            arm, fallback_reason, detail, standing.path, devices, queue_seconds, total_seconds,
            total_p90_seconds, candidates, ({COMPLETED_MOVES}), command.ended_at IS NOT NULL OR EXISTS (
                SELECT FROM fabroute.decision AS later WHERE later.command_id = standing.command_id
                    AND later.outcome = '{CANCELLED}' AND later.called_at > standing.called_at
            )
        ) ORDER BY decision_time DESC, called_at DESC), '[]')
        FROM ({chosen} ORDER BY decision_time DESC LIMIT {LISTED_CALLS}) AS standing
        LEFT JOIN fabroute.transport_command AS command USING (command_id)
    """


def _holds(column: str, parameter: str) -> str:
    return f"strpos(lower({column}), lower({parameter}::text)) > 0"


def _newest(table: str, own: str) -> str:
    return f"""(
        SELECT * FROM {table} WHERE {own} <= fabroute.moment($1) ORDER BY {own} DESC LIMIT {SEARCHED_CALLS}
    ) AS newest"""


_NEWEST = _calls(f"SELECT * FROM {ANSWERS} WHERE decision_time <= fabroute.moment($1)")
_ONE = _calls(f"SELECT * FROM {ANSWERS} WHERE command_id = $1 AND called_at = fabroute.moment($2)")
_KEPT = f"""
    (NOT $2::boolean OR nullif(fallback_reason, 'trial_control') IS NOT NULL)
    AND ($3::text = '' OR EXISTS (
        SELECT FROM unnest(path || ARRAY[origin, destination]) AS node WHERE {_holds("node", "$3")}
    ))
"""
_FILTERED = _calls(f"SELECT * FROM {_newest(ANSWERS, 'decision_time')} WHERE {_KEPT}")
_FOUND = _calls(f"""
    SELECT * FROM {ANSWERS} WHERE decision_time <= fabroute.moment($1) AND {_KEPT}
    AND command_id = ANY (ARRAY(
        SELECT $4::text
        UNION ALL (
            SELECT command_id FROM {_newest(ANSWERS, "decision_time")}
            WHERE ({_holds("command_id", "$4")} OR {_holds("carrier_id", "$4")}) AND {_KEPT}
            LIMIT {LISTED_CALLS}
        ) UNION ALL (
            SELECT command_id FROM {_newest("fabroute.transport_command", "decided_at")}
            WHERE {_holds("carrier_id", "$4")} LIMIT {LISTED_CALLS}
        )
    ))
""")

_LAGS = ", ".join(
    f"""'{table}', (SELECT ($1::bigint - fabroute.micros(max({own}))) / 1e6 FROM fabroute.{table}
        WHERE {own} <= fabroute.moment($1::bigint) AND {own} > '-infinity')"""
    for table, own in FEEDS.items()
)
_PULSE = f"""
    SELECT json_build_array(
        json_build_object({_LAGS}), count(*), count(nullif(fallback_reason, 'trial_control')),
        (SELECT extract(epoch FROM now() - built_at) FROM fabroute.model WHERE model_id = $2::text)
    )
    FROM {ANSWERS}
    WHERE decision_time BETWEEN fabroute.moment($1::bigint - 3600000000) AND fabroute.moment($1::bigint)
"""


def newest_calls(link: BoundedConnection, until: int = _NO_LIMIT) -> list[LoggedCall]:
    return _read(link, _NEWEST, until)


def find_calls(
    link: BoundedConnection, text: str, fallbacks_only: bool = False, node: str = "", until: int = _NO_LIMIT
) -> list[LoggedCall]:
    """Newest first: recent calls whose command or carrier holds the text, and that command's of any age.

    `node` is any part of the name of a node on the route, or of one of its ends.
    """
    filters = until, str(fallbacks_only), node
    return _read(link, _FOUND, *filters, text) if text else _read(link, _FILTERED, *filters)


def one_call(link: BoundedConnection, command_id: str, called_at: int) -> LoggedCall | None:
    return next(iter(_read(link, _ONE, command_id, called_at)), None)


def read_pulse(link: BoundedConnection, moment: int, model_id: str | None) -> Pulse:
    return Pulse(*json.loads(link.value(_PULSE, (moment, model_id))))


def _read(link: BoundedConnection, statement: str, *parameters: Parameter) -> list[LoggedCall]:
    return list(map(LoggedCall._make, json.loads(link.value(statement, parameters))))
