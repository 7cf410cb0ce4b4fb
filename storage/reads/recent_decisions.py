"""What the operator's page reads: the newest calls beside what their carriers did, and the feeds' ages."""

import json
from collections.abc import Sequence
from typing import Any, NamedTuple

from fabroute.storage.connection.bounded import BoundedConnection, Parameter
from fabroute.storage.reads.advice import COMPLETED_MOVES
from fabroute.storage.reads.plant_log import FEEDS

LISTED_CALLS = 50
# No index holds carriers or parts of ids, so a search for those stops here.
SEARCHED_CALLS = 50_000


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
            total_p90_seconds, candidates, ({COMPLETED_MOVES}), command.ended_at IS NOT NULL
        ) ORDER BY decision_time DESC, called_at DESC), '[]')
        FROM ({chosen} ORDER BY decision_time DESC LIMIT {LISTED_CALLS}) AS standing
        LEFT JOIN fabroute.transport_command AS command USING (command_id)
    """


def _holds(column: str) -> str:
    return f"strpos(lower({column}), lower($1::text)) > 0"


_NEWEST = _calls("SELECT * FROM fabroute.decision")
_ONE = _calls("SELECT * FROM fabroute.decision WHERE command_id = $1 AND called_at = fabroute.moment($2)")
_FOUND = _calls(f"""
    SELECT * FROM fabroute.decision WHERE command_id = ANY (ARRAY(
        SELECT $1::text
        UNION ALL (
            SELECT command_id FROM (
                SELECT command_id, carrier_id FROM fabroute.decision
                ORDER BY decision_time DESC LIMIT {SEARCHED_CALLS}
            ) AS newest WHERE {_holds("command_id")} OR {_holds("carrier_id")} LIMIT {LISTED_CALLS}
        ) UNION ALL (
            SELECT command_id FROM (
                SELECT command_id, carrier_id FROM fabroute.transport_command
                ORDER BY decided_at DESC LIMIT {SEARCHED_CALLS}
            ) AS newest WHERE {_holds("carrier_id")} LIMIT {LISTED_CALLS}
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
    FROM fabroute.decision
    WHERE decision_time BETWEEN fabroute.moment($1::bigint - 3600000000) AND fabroute.moment($1::bigint)
"""


def newest_calls(link: BoundedConnection) -> list[LoggedCall]:
    return _read(link, _NEWEST)


def find_calls(link: BoundedConnection, text: str) -> list[LoggedCall]:
    """Newest first: recent calls whose command or carrier holds the text, and that command's of any age."""
    return _read(link, _FOUND, text)


def one_call(link: BoundedConnection, command_id: str, called_at: int) -> LoggedCall | None:
    return next(iter(_read(link, _ONE, command_id, called_at)), None)


def read_pulse(link: BoundedConnection, moment: int, model_id: str | None) -> Pulse:
    return Pulse(*json.loads(link.value(_PULSE, (moment, model_id))))


def _read(link: BoundedConnection, statement: str, *parameters: Parameter) -> list[LoggedCall]:
    return list(map(LoggedCall._make, json.loads(link.value(statement, parameters))))
