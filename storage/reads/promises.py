"""Reading the newest promises, with the moves that followed them."""

from collections.abc import Sequence
from typing import Any

from sqlalchemy import Connection, text

from fabroute.storage.reads.plant_log import DECISION_COLUMNS, TRAVERSAL_COLUMNS

# It bounds the search through a long run of fallbacks.
_MOST_CALLS = 20_000
_NEWEST = f"""
    SELECT command_id FROM (
        SELECT command_id, decision_time, model_seconds FROM fabroute.decision
        WHERE decision_time <= fabroute.moment(:until) ORDER BY decision_time DESC LIMIT {_MOST_CALLS}
    ) AS newest WHERE model_seconds IS NOT NULL ORDER BY decision_time DESC LIMIT :promises
"""
_DECISIONS = (
    f"SELECT {DECISION_COLUMNS} FROM fabroute.decision WHERE command_id IN ({_NEWEST}) AND NOT shadow"
)
_TRAVERSALS = f"""SELECT {TRAVERSAL_COLUMNS} FROM fabroute.edge_traversal
    WHERE command_id IN ({_NEWEST}) AND fabroute.minute_of(completed_at) IS NOT NULL"""

Rows = Sequence[Sequence[Any]]


def newest_promises(connection: Connection, until: int, promises: int) -> tuple[Rows, Rows]:
    """Return the decisions and the traversals of the commands that got the newest routes."""
    limits = {"until": until, "promises": promises}
    return connection.execute(text(_DECISIONS), limits).all(), connection.execute(
        text(_TRAVERSALS), limits
    ).all()
