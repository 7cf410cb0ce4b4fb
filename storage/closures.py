"""The closure table, as operators write and read it. Rows are in the field order of `routing.records`."""

from typing import NamedTuple

from sqlalchemy import Connection, text

from fabroute.storage.reads.plant_log import CLOSURE_COLUMNS, Row

_AT = "fabroute.moment(:at)"
_NOT_OVER = f"(ends_at IS NULL OR ends_at > greatest(starts_at, {_AT}))"


class Target(NamedTuple):
    """What a closure closes."""

    node_id: str | None = None
    to_node: str | None = None
    device: str | None = None


def add_closure(
    connection: Connection,
    target: Target,
    starts_at: int,
    ends_at: int | None,
    reason: str | None,
    recorded_at: int | None,
) -> Row:
    statement = f"""
        INSERT INTO fabroute.closure (starts_at, ends_at, node_id, to_node, device, reason, recorded_at)
        VALUES (fabroute.moment(:starts_at), fabroute.moment(:ends_at), :node_id, :to_node, :device, :reason,
            fabroute.moment(:recorded_at))
        RETURNING {CLOSURE_COLUMNS}"""
    values = {"starts_at": starts_at, "ends_at": ends_at, "reason": reason, "recorded_at": recorded_at}
    return tuple(connection.execute(text(statement), target._asdict() | values).one())


def end_closures(connection: Connection, target: Target, at: int, planned_too: bool) -> list[Row]:
    """End the target's current closures. With `planned_too`, a future one gets an end equal to its start."""
    same = " AND ".join(f"nullif({column}, '') IS NOT DISTINCT FROM :{column}" for column in Target._fields)
    statement = f"""UPDATE fabroute.closure SET ends_at = greatest(starts_at, {_AT})
        WHERE {same} AND {_NOT_OVER} AND (:planned_too OR starts_at <= {_AT}) RETURNING {CLOSURE_COLUMNS}"""
    values = target._asdict() | {"at": at, "planned_too": planned_too}
    return [tuple(row) for row in connection.execute(text(statement), values)]


def read_closures_from(connection: Connection, at: int | None) -> list[Row]:
    """The closures that have not ended at `at`, and recent ones that end before they start.

    All if `at` is None.
    """
    wanted = (
        "true"
        if at is None
        else f"{_NOT_OVER} OR (ends_at < starts_at AND starts_at > {_AT} - interval '7 days')"
    )
    query = f"""SELECT {CLOSURE_COLUMNS} FROM fabroute.closure WHERE {wanted}
        ORDER BY starts_at, node_id, to_node, device"""
    return [tuple(row) for row in connection.execute(text(query), {"at": at})]
