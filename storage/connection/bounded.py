"""A connection of the request path's own, on which no statement can wait for ever."""

import select
import time
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import psycopg
from psycopg import pq
from sqlalchemy import Engine

_BRIEF_SECONDS = 5
_PATIENT_SECONDS = 60
_CANCEL_SECONDS = 1

# Every statement here reads index ranges, and a plan made while a table was empty must still do so.
SESSION = """
    SET plan_cache_mode = force_generic_plan; SET enable_seqscan = off; SET jit = off;
    SET extra_float_digits = 1; SET default_transaction_isolation = 'read committed'
"""

Parameter = str | int | None


class BoundedConnection:
    """For one thread, though any may ask for `silence`. It connects on first use and after a failure."""

    def __init__(self, engine: Engine) -> None:
        # Not the engine's own pool, whose ping of an idle connection can hang.
        self._pool = engine.pool.recreate()
        self._connection: psycopg.Connection[Any] | None = None
        # None behind a pooler, where the next statement may reach another session.
        self._prepared: dict[str, bytes] | None = None
        self._silent_since: float | None = None
        self._socket = -1

    @property
    def connected(self) -> bool:
        return self._connection is not None

    def silence(self) -> float:
        """Seconds for which the database has owed an answer that should have come at once."""
        since = self._silent_since
        # An answer that has arrived, and only waits for its thread to be run, is not silence.
        if since is None or (self._socket >= 0 and _ready(self._socket, select.POLLIN, 0)):
            return 0.0
        waited = time.monotonic() - since
        return waited if self._silent_since == since else 0.0

    def value(self, statement: str, parameters: Sequence[Parameter] = (), patient: bool = False) -> bytes:
        """Run one statement in its own transaction. Returns the text of the first value, if any."""
        try:
            pgconn = (self._connection or self._connect()).pgconn
            values = [None if parameter is None else str(parameter).encode() for parameter in parameters]
            if self._prepared is None:
                pgconn.send_query_params(statement.encode(), values)
            else:
                if statement not in self._prepared:
                    name = self._prepared[statement] = b"fabroute_%d" % len(self._prepared)
                    pgconn.send_prepare(name, statement.encode())
                    self._result(pgconn)
                pgconn.send_query_prepared(self._prepared[statement], values)
            return self._result(pgconn, patient)
        except BaseException:
            self.close()
            raise
        finally:
            self._silent_since = None

    def close(self) -> None:
        connection, self._connection, self._socket = self._connection, None, -1
        if connection is None:
            return
        if connection.pgconn.transaction_status == pq.TransactionStatus.ACTIVE:
            # A session waiting for a lock does not notice that its client left, and would keep its slot.
            with suppress(psycopg.Error):
                connection.cancel_safe(timeout=_CANCEL_SECONDS)
        connection.close()

    def _connect(self) -> psycopg.Connection[Any]:
        self._silent_since = time.monotonic()
        pooled = self._pool.connect()
        connection = self._connection = pooled.driver_connection
        assert isinstance(connection, psycopg.Connection)
        pooled.detach()
        pgconn = connection.pgconn
        self._socket = pgconn.socket
        pgconn.send_query(b"SELECT pg_backend_pid()")
        # A pooler makes up the process id that it gives its clients.
        direct = int(self._result(pgconn)) == pgconn.backend_pid
        self._prepared = {} if direct else None
        if direct:
            pgconn.send_query(SESSION.encode())
            self._result(pgconn)
        return connection

    def _result(self, pgconn: pq.abc.PGconn, patient: bool = False) -> bytes:
        seconds = _PATIENT_SECONDS if patient else _BRIEF_SECONDS
        give_up_at = time.monotonic() + seconds
        results: list[pq.abc.PGresult] = []
        while True:
            unsent = pgconn.flush()
            if unsent or pgconn.is_busy():
                events = select.POLLIN | (select.POLLOUT if unsent else 0)
                # Only this wait is the database's. A pause of this process elsewhere is not its fault.
                self._silent_since = None if patient else time.monotonic()
                if not _ready(self._socket, events, give_up_at - time.monotonic()):
                    raise psycopg.OperationalError(f"it gave no answer for {seconds} s")
                self._silent_since = None
                pgconn.consume_input()
            elif (result := pgconn.get_result()) is None:
                return (results[0].get_value(0, 0) or b"") if results[0].ntuples else b""
            elif result.status == pq.ExecStatus.FATAL_ERROR:
                error = psycopg.errors.error_from_result(result)
                raise error if error.sqlstate else psycopg.OperationalError(str(error))
            else:
                results.append(result)


def _ready(socket: int, events: int, seconds: float) -> bool:
    poller = select.poll()
    poller.register(socket, events)
    return bool(poller.poll(max(0.0, seconds) * 1000))
