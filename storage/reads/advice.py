"""Reading the decision log beside what the carriers then did."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from sqlalchemy import Connection, text

from fabroute.storage.decisions import ANSWERS

# The figures cover this many of the newest calls, which bounds their time and memory.
MOST_CALLS = 200_000

_NEWEST = f"SELECT * FROM {ANSWERS} ORDER BY decision_time DESC LIMIT {MOST_CALLS}"


class CallCount(NamedTuple):
    shadow: bool
    fallback_reason: str | None
    calls: int


class Advice(NamedTuple):
    """The answer that stood when a command set out, and the command's rows. Times are microseconds."""

    command_id: str
    shadow: bool
    decision_time: int
    origin: str
    destination: str
    # Empty for a fallback.
    path: Sequence[str]
    total_seconds: float | None
    total_p90_seconds: float | None
    top_risk: float | None
    miss_probability: float | None
    # Each scored candidate's path and total seconds.
    candidates: Sequence[tuple[Sequence[str], float]] | None
    # None where the command has no row, or was cancelled.
    plan: Sequence[str] | None
    # Its completed traversals in order: from, to, when it began to wait, and when it arrived.
    moves: Sequence[tuple[str, str, int | None, int]] | None


_CALLS = f"""
    SELECT shadow, fallback_reason, count(*) FROM ({_NEWEST}) AS newest
    GROUP BY 1, 2 ORDER BY 3 DESC, 2
"""

# `Advice.moves`, for a decision that the outer query calls `standing`.
COMPLETED_MOVES = """
    SELECT json_agg(
        json_build_array(
            from_node, to_node, fabroute.micros(least(queued_at, started_at)), fabroute.micros(completed_at)
        )
        ORDER BY seq
    )
    FROM fabroute.edge_traversal
    WHERE command_id = standing.command_id
        AND completed_at IS NOT NULL AND coalesce(outcome, 'completed') = 'completed'
"""

# A retry supersedes the call before it. A call from a relay concerns only part of the route.
_ADVICE = f"""
    WITH calls AS (
        SELECT *,
            first_value(origin) OVER (PARTITION BY command_id ORDER BY decision_time, called_at) AS start
        FROM ({_NEWEST}) AS newest
    ), standing AS (
        SELECT DISTINCT ON (command_id, shadow) * FROM calls WHERE origin = start
        ORDER BY command_id, shadow, called_at DESC
    )
    SELECT command_id, shadow, fabroute.micros(decision_time), origin, destination, path, total_seconds,
        total_p90_seconds, top_risk, miss_probability, candidates,
        (
            SELECT path FROM fabroute.transport_command
            WHERE command_id = standing.command_id AND ended_at IS NULL
        ),
        ({COMPLETED_MOVES})
    FROM standing
"""


def call_counts(connection: Connection) -> list[CallCount]:
    return list(map(CallCount._make, connection.execute(text(_CALLS))))


def advice_given(connection: Connection) -> Iterator[Advice]:
    """One for each command, or two where it had both shadow and live calls."""
    return map(Advice._make, connection.execute(text(_ADVICE).execution_options(yield_per=5000)))
