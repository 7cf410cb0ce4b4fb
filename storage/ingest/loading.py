"""Rows into the input tables, by binary COPY. Times are whole microseconds since the Unix epoch."""

import select
import struct
from collections.abc import Iterable, Sequence
from functools import lru_cache
from itertools import chain, islice, repeat
from typing import Any, cast

import psycopg
from psycopg.postgres import types
from sqlalchemy import Connection

from fabroute.storage.connection.encodings import Spelling, spelling_of
from fabroute.storage.tables import INPUT_TABLES

Row = Sequence[Any]

# In the order of the routing records' fields.
COLUMNS = {table.name: tuple(table.columns.keys()) for table in INPUT_TABLES}

_BATCH = 2000
_POSTGRES_EPOCH = 946_684_800_000_000
_TIME, _TEXT, _TEXT_ARRAY = types["timestamptz"].oid, types["text"].oid, types["text"].array_oid
# Sent already in their wire form, which is several times quicker than psycopg's datetimes and lists.
_SENT_AS = {_TIME: types["int8"].oid, _TEXT_ARRAY: types["bytea"].oid}


def copy_rows(connection: Connection, table: str, rows: Iterable[Row]) -> int:
    """Append rows to an input table as they are, in the caller's transaction. Returns how many."""
    remaining = iter(rows)
    first = next(remaining, None)
    if first is None:
        return 0
    remaining = chain([first], remaining)
    batches = iter(lambda: list(zip(*islice(remaining, _BATCH), strict=True)), [])
    # A row may leave out a table's last columns, as those written for an earlier schema do.
    return copy_columns(connection, f"fabroute.{table}", COLUMNS[table][: len(first)], batches)


def copy_columns(
    connection: Connection, relation: str, names: Sequence[str], batches: Iterable[Sequence[Sequence[Any]]]
) -> int:
    """Each batch holds one sequence of values for each of `names`."""
    listed = ", ".join(names)
    # Through SQLAlchemy, so that it knows a transaction has begun.
    with connection.exec_driver_sql(f"SELECT {listed} FROM {relation} LIMIT 0") as empty:
        kinds = [cast(int, column[1]) for column in empty.cursor.description]
    driver = cast(psycopg.Connection[Any], connection.connection.driver_connection)
    count, spelling = 0, spelling_of(driver)
    with (
        driver.cursor() as cursor,
        cursor.copy(f"COPY {relation} ({listed}) FROM STDIN (FORMAT BINARY)") as copy,
    ):
        copy.set_types([_SENT_AS.get(kind, kind) for kind in kinds])
        write_row = copy.write_row
        for batch in batches:
            columns = [_on_wire(values, kind, spelling) for values, kind in zip(batch, kinds, strict=True)]
            _await_sending(driver)
            for row in zip(*columns, strict=True):
                write_row(row)
            count += len(columns[0])
    return count


def analyze(connection: Connection, table: str) -> None:
    """Refresh the planner's statistics. PostgreSQL passes over a table that this role may not analyze."""
    connection.exec_driver_sql(f"ANALYZE (SKIP_LOCKED) fabroute.{table}")


def _await_sending(driver: psycopg.Connection[Any]) -> None:
    """Wait until libpq has sent its buffer. Over a slow link, it would otherwise hold most of the file."""
    socket = select.poll()
    socket.register(driver.pgconn.socket)
    while driver.pgconn.flush():
        socket.poll()


def _on_wire(values: Sequence[Any], kind: int, spelling: Spelling) -> Sequence[Any]:
    if kind == _TIME:
        return [None if time is None else time - _POSTGRES_EPOCH for time in values]
    if kind == _TEXT_ARRAY:
        return [None if path is None else _text_array(path, spelling) for path in values]
    return values


def _text_array(items: Sequence[str], spelling: Spelling) -> bytes:
    head = struct.pack("!5i", 1, 0, _TEXT, len(items), 1)
    return head + b"".join(map(_array_item, items, repeat(spelling)))


@lru_cache(maxsize=16_384)
def _array_item(item: str, spelling: Spelling) -> bytes:
    data = spelling.encode(item)
    return len(data).to_bytes(4) + data
