"""Rows of other shapes than an input table's, held in a temporary table while they are made into its rows."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from sqlalchemy import Connection, text

from fabroute.storage.connection.locks import Lock, hold
from fabroute.storage.ingest import staging
from fabroute.storage.ingest.loading import COLUMNS, copy_columns


class SourceRow(NamedTuple):
    """A file's row or, with line 0, a stored traversal. It begins with that table's columns."""

    line: int
    command_id: str | None
    seq: int | None
    from_node: str | None
    to_node: str | None
    device: str | None
    queued_at: int | None
    started_at: int | None
    completed_at: int | None
    outcome: str | None
    recorded_at: int | None
    carrier_id: str | None
    node_id: str | None
    event: str | None
    event_at: int | None
    arrived_at: int | None
    departed_at: int | None
    # The command, or else the carrier.
    owner: str | None

    @classmethod
    def of(cls, row: Mapping[str, Any]) -> "SourceRow":
        """A row that has not been through the source table."""
        owners = (f"{kind} {row[f'{kind}_id']}" for kind in ("command", "carrier") if row.get(f"{kind}_id"))
        return cls._make(map(row.get, cls._fields))._replace(owner=next(owners, None))

    def turn(self) -> tuple[str, int, int, int]:
        """For sorting such rows as `by_owner` does."""
        when = next(filter(None, (getattr(self, name) for name in _TIMES)), 0)
        return self.owner or "", when, self.seq or 0, self.line


_TRAVERSAL = ", ".join(COLUMNS["edge_traversal"])
_OWNER = """coalesce('command ' || command_id, 'carrier ' || carrier_id) COLLATE "C\""""
_TIMES = ("event_at", "arrived_at", "departed_at", "queued_at", "started_at", "completed_at")
_WHEN = f"coalesce({', '.join(_TIMES)})"
# The end of the id that a carrier's chained legs are given or, with ~, a command whose id was used before.
_CHAINED = "[@~][0-9]{8}T[0-9]{6}Z(#[0-9]+)?$"
_GIVEN_UP = ("aborted", "cancelled", "canceled", "failed")
_NO_DETAILS = "NULL, NULL, NULL, NULL, NULL, NULL"


def hold_source(connection: Connection, columns: Sequence[str], batches: Iterable[Sequence[Any]]) -> int:
    """Each batch holds the rows' line numbers, then the values of each of `columns`."""
    connection.exec_driver_sql(
        f"""
        {staging.SESSION};
        DROP TABLE IF EXISTS pg_temp.source;
        CREATE TEMP TABLE source ON COMMIT DROP AS
            SELECT 0::bigint AS line, t.*, carrier_id, from_node AS node_id, outcome AS event,
                queued_at AS event_at, queued_at AS arrived_at, queued_at AS departed_at,
                decided_at, origin, destination, carrier_type, priority, ended_at
            FROM fabroute.edge_traversal t, fabroute.transport_command WITH NO DATA
        """
    )
    count = copy_columns(connection, "pg_temp.source", ["line", *columns], batches)
    connection.exec_driver_sql("ANALYZE pg_temp.source (command_id, carrier_id)")
    # What is made of these rows depends on those that are stored.
    hold(connection, Lock.IMPORT)
    return count


def by_owner(connection: Connection) -> Iterator[SourceRow]:
    """Each owner's rows in order of time, together with its stored traversals."""
    listed = ", ".join(
        f"fabroute.micros({name})" if name.endswith("_at") else name for name in SourceRow._fields
    )
    query = f"""
        WITH span AS (
            SELECT min({_WHEN}) - interval '1 day' AS first, max({_WHEN}) + interval '1 day' AS last
            FROM pg_temp.source WHERE coalesce(command_id, carrier_id) IS NOT NULL
        ), chained AS (
            SELECT DISTINCT command_id, regexp_replace(command_id, :chained, '') AS stem,
                substring(command_id FROM '([@~])[^@~]*$') = '@' AS is_carriers
            FROM fabroute.edge_traversal
            WHERE (completed_at IS NULL
                    OR completed_at BETWEEN (SELECT first FROM span) AND (SELECT last FROM span))
                AND (SELECT first FROM span) IS NOT NULL AND command_id ~ :chained
        )
        SELECT {listed} FROM (
            SELECT {", ".join(SourceRow._fields[:-1])}, {_OWNER} AS owner FROM pg_temp.source
            UNION ALL
            SELECT 0, {_TRAVERSAL}, {_NO_DETAILS}, 'command ' || command_id FROM fabroute.edge_traversal
            WHERE command_id IN (SELECT command_id FROM pg_temp.source)
            UNION ALL
            SELECT 0, {_TRAVERSAL}, {_NO_DETAILS}, 'carrier ' || stem
            FROM fabroute.edge_traversal JOIN chained USING (command_id)
            WHERE is_carriers AND stem IN (SELECT carrier_id FROM pg_temp.source WHERE command_id IS NULL)
            UNION ALL
            SELECT 0, {_TRAVERSAL}, {_NO_DETAILS}, 'command ' || stem
            FROM fabroute.edge_traversal JOIN chained USING (command_id)
            WHERE NOT is_carriers AND stem IN (SELECT command_id FROM pg_temp.source)
        ) AS together ORDER BY owner, {_WHEN}, departed_at, seq, line
    """
    with connection.execute(text(query).execution_options(yield_per=5000), {"chained": _CHAINED}) as rows:
        yield from map(SourceRow._make, rows)


def renumber(connection: Connection, orders: Mapping[str, Sequence[int]]) -> None:
    """Number these commands' stored legs from 1. `orders` has their present numbers, in the right order."""
    # Move the legs to unused numbers first, because PostgreSQL checks the key row by row.
    aside = -(2**62)
    legs = [(command, seq, place) for command, own in orders.items() for place, seq in enumerate(own, 1)]
    wanted = dict(zip(("commands", "seqs", "places"), map(list, zip(*legs, strict=True)), strict=True))
    moved = f"""
        UPDATE fabroute.edge_traversal t SET seq = {aside} + place
        FROM unnest(CAST(:commands AS text[]), CAST(:seqs AS bigint[]), CAST(:places AS bigint[]))
            AS ranked (command_id, seq, place)
        WHERE (t.command_id, t.seq) = (ranked.command_id, ranked.seq)
    """
    connection.execute(text(moved), wanted)
    back = f"""UPDATE fabroute.edge_traversal SET seq = seq - ({aside})
        WHERE command_id = ANY(:commands) AND seq < {aside // 2}"""
    connection.execute(text(back), {"commands": list(orders)})


def has_own_legs(connection: Connection) -> bool:
    """Whether stored legs take any of the source's commands by way of another node."""
    query = """SELECT EXISTS (SELECT FROM pg_temp.source s JOIN fabroute.edge_traversal t USING (command_id)
        WHERE (t.from_node = s.origin) <> (t.to_node = s.destination))"""
    return bool(connection.exec_driver_sql(query).scalar_one())


def stage_commands(connection: Connection, along_legs: bool) -> int:
    """The path is straight from origin to destination or, with `along_legs`, the one that was driven."""
    driven = """(
        SELECT s.origin || array_agg(t.to_node ORDER BY t.seq) FROM fabroute.edge_traversal t
        WHERE t.command_id = s.command_id AND t.outcome IS NOT DISTINCT FROM 'completed'
        HAVING (array_agg(t.from_node ORDER BY t.seq))[1] = s.origin
    )"""
    path = driven if along_legs else "ARRAY[origin, destination]"
    staging.stage(connection, "transport_command", (), ())
    return connection.exec_driver_sql(
        f"""
        INSERT INTO pg_temp.staged (line, {", ".join(COLUMNS["transport_command"])})
        SELECT line, command_id, coalesce(decided_at, queued_at, started_at), origin, destination, path,
            carrier_id, carrier_type, priority,
            coalesce(ended_at, CASE WHEN outcome IN {_GIVEN_UP} THEN completed_at END), recorded_at
        FROM (SELECT *, {path} AS path FROM pg_temp.source s) AS routed
        WHERE path[cardinality(path)] = destination
        """
    ).rowcount


def stage_direct_legs(connection: Connection, has_starts: bool) -> int:
    """Stage one leg for each command that has started.

    Without start times, the whole time is transfer time.
    """
    connection.exec_driver_sql("DELETE FROM pg_temp.source WHERE line IN (SELECT line FROM pg_temp.conflict)")
    staging.stage(connection, "edge_traversal", (), ())
    asked = "coalesce(queued_at, decided_at)"
    # If every command has an ended_at, it is a normal end time and not a cancellation.
    given_up = """CASE WHEN ended_at IS NOT NULL AND EXISTS (
        SELECT FROM pg_temp.source WHERE ended_at IS NULL AND completed_at IS NOT NULL) THEN 'aborted' END"""
    started = "started_at" if has_starts else asked
    return connection.exec_driver_sql(
        f"""
        INSERT INTO pg_temp.staged (line, {_TRAVERSAL})
        SELECT line, command_id, 1, origin, destination, device, {asked}, {started},
            completed_at, coalesce(outcome, {given_up}), recorded_at
        FROM pg_temp.source WHERE coalesce(started_at, completed_at) IS NOT NULL
        """
    ).rowcount
