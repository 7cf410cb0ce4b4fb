"""A dedicated connection for answering calls, on which every statement has a timeout."""

import re
import select
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import psycopg
from psycopg import pq
from sqlalchemy import Engine

from fabroute.storage.connection.encodings import Spelling, spelling_of
from fabroute.storage.connection.locks import wait_for_tables_sql
from fabroute.storage.connection.sessions import fixed_settings, set_sql

_BRIEF_SECONDS = 5
_PATIENT_SECONDS = 60
_CANCEL_SECONDS = 1
# During a long read, a second session is asked this often whether the database still lives.
_WITNESS_EVERY_SECONDS = 0.2
# That session may have to log in first, so this much of its delay is not counted as silence.
_WITNESS_GRACE_SECONDS = 0.6

# Every statement here reads index ranges, and a plan made while a table was empty must still do so.
# It must also group by hashing, since it cannot tell a minute's range from three days'.
_PLANNING = {"enable_seqscan": "off", "enable_sort": "off", "jit": "off"}
SESSION = set_sql(
    _PLANNING | {"plan_cache_mode": "force_generic_plan", "default_transaction_isolation": "read committed"},
    local=False,
)
# A statement that holds one table and waits for another must time out before a site's transaction checks for
# a deadlock. Otherwise PostgreSQL aborts the site's transaction. The timeout is a small part of
# deadlock_timeout, because the statement may wait for each of its tables in turn.
_ABOUT_SESSION = b"""SELECT concat_ws(' ', pg_backend_pid(), pg_is_in_recovery(),
    least(50, ceil(extract(epoch FROM current_setting('deadlock_timeout')::interval) * 1000 / 20)))"""
STANDBY = "it is a standby, which lags and cannot log decisions, and no primary answers"

Parameter = str | int | None


class NotQuick(Exception):
    """The work cannot finish by `hurry_until`. Nothing was changed, so it can be tried again."""


class _NoAnswer(psycopg.OperationalError):
    pass


class BoundedConnection:
    """For one thread, though any may ask for `silence`. It connects on first use and after a failure."""

    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        # Not the engine's own pool, whose ping of an idle connection can hang.
        self._pool = engine.pool.recreate()
        self._connection: psycopg.Connection[Any] | None = None
        self._spelling = Spelling()
        # None behind a pooler, where the next statement may reach another session.
        self._prepared: dict[str, bytes] | None = None
        self._local_settings = b""
        self._silent_since: float | None = None
        self._locked_out_since: float | None = None
        self._witness: BoundedConnection | None = None
        self._socket = -1
        # While set, by the monotonic clock, a read that would last beyond it raises NotQuick.
        self.hurry_until: float | None = None
        # If a hurried read gave up before its result arrived: when that wait began.
        self._unclaimed_since: float | None = None

    @property
    def connected(self) -> bool:
        return self._connection is not None

    def silence(self) -> float:
        """Return how many seconds the database has left a trivial query unanswered."""
        since, witness = self._locked_out_since or self._silent_since, self._witness
        # An answer that has arrived, and only waits for its thread to be run, is not silence.
        if not (since or witness) or (self._socket >= 0 and _ready(self._socket, select.POLLIN, 0)):
            return 0.0
        if since is None:
            return max(0.0, witness.silence() - _WITNESS_GRACE_SECONDS) if witness else 0.0
        waited = time.monotonic() - since
        return waited if since in (self._locked_out_since, self._silent_since) else 0.0

    def value(
        self,
        statement: str,
        parameters: Sequence[Parameter] = (),
        patient: bool = False,
        writes: bool = False,
        meanwhile: Callable[[], None] | None = None,
    ) -> bytes:
        """Run one statement in its own transaction. Returns the text of the first value, if any, as UTF-8.

        `meanwhile` is optional work for the time in which the database runs the statement. It may be skipped.
        """
        if self.hurry_until and (patient or self._unclaimed_since or statement not in (self._prepared or ())):
            raise NotQuick
        try:
            pgconn = (self._connection or self._connect()).pgconn
            if self._unclaimed_since:
                self._results(pgconn, patient=False)
                self._unclaimed_since = None
            encode = self._spelling.encode
            values = [None if parameter is None else encode(str(parameter)) for parameter in parameters]
            started = time.monotonic()
            while True:
                try:
                    data = self._run(pgconn, statement, values, patient, meanwhile)
                    return data if type(self._spelling) is Spelling else self._spelling.decode(data).encode()
                except psycopg.errors.LockNotAvailable as error:
                    if self.hurry_until:
                        raise NotQuick from error
                    if time.monotonic() - started > _BRIEF_SECONDS:
                        raise
                    self._locked_out_since = started
                    tables = {*re.findall(r"fabroute\.(\w+)", statement), "change_note"}
                    self._run(pgconn, wait_for_tables_sql(sorted(tables), writes), (), False)
                    if patient:
                        self._locked_out_since = None
        except NotQuick:
            raise
        except BaseException:
            self.close()
            raise
        finally:
            self._silent_since = self._locked_out_since = None
            if witness := self._witness:
                self._witness = None
                witness.close()

    def close(self) -> None:
        connection, self._connection, self._socket = self._connection, None, -1
        self._prepared = self._unclaimed_since = None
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
        self._socket, self._spelling = pgconn.socket, spelling_of(connection)
        pgconn.send_query(_ABOUT_SESSION)
        pid, standby, lock_milliseconds = self._result(pgconn).decode().split()
        if standby == "t":
            raise psycopg.OperationalError(STANDBY)
        settings = fixed_settings(connection) | _PLANNING | {"lock_timeout": lock_milliseconds}
        # A pooler makes up the process id that it gives its clients.
        if int(pid) == pgconn.backend_pid:
            self._prepared = {}
            pgconn.send_query(f"{SESSION}; {set_sql(settings, local=False)}".encode())
            self._result(pgconn)
        else:
            calls = ", ".join(f"set_config('{name}', '{value}', true)" for name, value in settings.items())
            self._prepared, self._local_settings = None, f"SELECT {calls}".encode()
        return connection

    def _run(
        self,
        pgconn: pq.abc.PGconn,
        statement: str,
        values: Sequence[bytes | None],
        patient: bool,
        meanwhile: Callable[[], None] | None = None,
    ) -> bytes:
        if self._prepared is None:
            return self._run_pooled(pgconn, statement, values, patient)
        if statement not in self._prepared:
            name = b"fabroute_%d" % len(self._prepared)
            pgconn.send_prepare(name, statement.encode())
            self._result(pgconn)
            self._prepared[statement] = name
        pgconn.send_query_prepared(self._prepared[statement], values)
        if meanwhile:
            meanwhile()
        return self._result(pgconn, patient)

    def _run_pooled(
        self, pgconn: pq.abc.PGconn, statement: str, values: Sequence[bytes | None], patient: bool
    ) -> bytes:
        """The settings travel with the statement, in one transaction and one round trip."""
        pgconn.enter_pipeline_mode()
        pgconn.send_query_params(b"BEGIN ISOLATION LEVEL READ COMMITTED", None)
        pgconn.send_query_params(self._local_settings, None)
        pgconn.send_query_params(statement.encode(), values)
        pgconn.send_query_params(b"COMMIT", None)
        pgconn.pipeline_sync()
        results = self._results(pgconn, patient, pipelined=True)
        pgconn.exit_pipeline_mode()
        if pgconn.transaction_status == pq.TransactionStatus.INERROR:
            pgconn.send_query(b"ROLLBACK")
            self._result(pgconn)
        return _first_value(results, 2)

    def _result(self, pgconn: pq.abc.PGconn, patient: bool = False) -> bytes:
        return _first_value(self._results(pgconn, patient), 0)

    def _results(
        self, pgconn: pq.abc.PGconn, patient: bool, pipelined: bool = False
    ) -> list[pq.abc.PGresult]:
        seconds = _PATIENT_SECONDS if patient else _BRIEF_SECONDS
        give_up_at = time.monotonic() + seconds
        results: list[pq.abc.PGresult] = []
        while True:
            unsent = pgconn.flush()
            if unsent or pgconn.is_busy():
                if not self._wait(select.POLLIN | (select.POLLOUT if unsent else 0), give_up_at, patient):
                    raise _NoAnswer(f"it gave no answer for {seconds} s")
                try:
                    pgconn.consume_input()
                except psycopg.OperationalError:
                    # If the database sent an error before it closed the session, raise that, as it says more.
                    _first_value(results, None)
                    raise
            elif (result := pgconn.get_result()) is None:
                if not pipelined or pgconn.status == pq.ConnStatus.BAD:
                    return results
            elif result.status == pq.ExecStatus.PIPELINE_SYNC:
                return results
            else:
                results.append(result)

    def _wait(self, events: int, give_up_at: float, patient: bool) -> bool:
        if not patient:
            # Only this wait is the database's. A pause of this process elsewhere is not its fault.
            now = time.monotonic()
            self._silent_since = self._unclaimed_since or now
            ready = _ready(self._socket, events, (self.hurry_until or give_up_at) - now)
            if self.hurry_until and not ready:
                self._unclaimed_since = now
                raise NotQuick
            self._silent_since = None if ready else now
            return ready
        self._silent_since = None
        while not _ready(self._socket, events, _WITNESS_EVERY_SECONDS):
            if time.monotonic() > give_up_at:
                return False
            self._ask_witness()
        return True

    def _ask_witness(self) -> None:
        """Check through a second session that the database is alive.

        A long read alone looks like a freeze.
        """
        witness = self._witness = self._witness or BoundedConnection(self._engine)
        try:
            witness.value("SELECT 1")
        except psycopg.Error as error:
            # A refusal is a sign of life too.
            if isinstance(error, _NoAnswer | psycopg.errors.ConnectionTimeout):
                raise


def _first_value(results: Sequence[pq.abc.PGresult], index: int | None) -> bytes:
    for result in results:
        if result.status == pq.ExecStatus.FATAL_ERROR:
            error = psycopg.errors.error_from_result(result)
            raise error if error.sqlstate else psycopg.OperationalError(str(error))
    if index is None or not results[index].ntuples:
        return b""
    return results[index].get_value(0, 0) or b""


def _ready(socket: int, events: int, seconds: float) -> bool:
    poller = select.poll()
    poller.register(socket, events)
    return bool(poller.poll(max(0.0, seconds) * 1000))
