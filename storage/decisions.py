"""Appending to the decision log."""

import json
from collections.abc import Sequence
from typing import NamedTuple

from fabroute.storage.connection.bounded import BoundedConnection
from fabroute.storage.schema import REVISION

# The `outcome` of a row that logs a CancelCommand call. Its origin, destination and path are empty.
CANCELLED = "cancelled"
# The log without those rows, for a FROM clause.
ANSWERS = f"(SELECT * FROM fabroute.decision WHERE outcome <> '{CANCELLED}') AS decision"


class DecisionRow(NamedTuple):
    """The columns of `fabroute.decision`. Times are microseconds."""

    command_id: str
    called_at: int
    replica: str
    decision_time: int
    model_id: str | None
    shadow: bool
    origin: str
    destination: str
    deadline: int | None
    outcome: str
    fallback_reason: str | None
    path: Sequence[str] = ()
    queue_seconds: float | None = None
    transfer_seconds: float | None = None
    total_seconds: float | None = None
    total_p90_seconds: float | None = None
    top_risk: float | None = None
    miss_probability: float | None = None
    # Scored candidates' paths, each with its total seconds.
    candidates: Sequence[tuple[Sequence[str], float]] | None = None
    devices: Sequence[str] | None = None
    carrier_id: str | None = None
    priority: int | None = None
    detail: str | None = None
    trial_id: int | None = None
    arm: str | None = None
    asked_again: bool | None = None
    waiting_since: int | None = None
    carrier_type: str | None = None
    model_seconds: float | None = None
    model_p90_seconds: float | None = None


_APPEND = f"""
    INSERT INTO fabroute.decision (
        server_revision,
        command_id, called_at, replica, decision_time, model_id, shadow, origin, destination, deadline,
        outcome, fallback_reason, path, queue_seconds, transfer_seconds, total_seconds, total_p90_seconds,
        top_risk, miss_probability, candidates, devices, carrier_id, priority, detail, trial_id, arm,
        asked_again, waiting_since, carrier_type, model_seconds, model_p90_seconds
    )
    SELECT '{REVISION}',
           command_id, fabroute.moment(called_at), replica, fabroute.moment(decision_time), model_id, shadow,
           origin, destination, fabroute.moment(deadline), outcome, fallback_reason, path, queue_seconds,
           transfer_seconds, total_seconds, total_p90_seconds, top_risk, miss_probability, candidates,
           devices, carrier_id, priority, detail, trial_id, arm, asked_again, fabroute.moment(waiting_since),
           carrier_type, model_seconds, model_p90_seconds
    FROM json_to_recordset($1::json) AS given (
        command_id text, called_at bigint, replica text, decision_time bigint, model_id text, shadow boolean,
        origin text, destination text, deadline bigint, outcome text, fallback_reason text, path text[],
        queue_seconds float8, transfer_seconds float8, total_seconds float8, total_p90_seconds float8,
        top_risk float8, miss_probability float8, candidates jsonb, devices text[], carrier_id text,
        priority integer, detail text, trial_id bigint, arm text, asked_again boolean, waiting_since bigint,
        carrier_type text, model_seconds float8, model_p90_seconds float8
    )
    ON CONFLICT DO NOTHING
"""


def append_decisions(link: BoundedConnection, rows: Sequence[DecisionRow]) -> None:
    """All or none. Safe to repeat when it is not known whether an attempt committed."""
    link.value(_APPEND, (json.dumps([row._asdict() for row in rows], ensure_ascii=False),), writes=True)
