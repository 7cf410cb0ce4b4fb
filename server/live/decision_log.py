"""Writes decisions to the database in batches. Failed writes are retried, and lost rows are counted."""

import logging
import os
import socket
import threading
import time
from collections import deque
from collections.abc import Callable, Sequence
from typing import NamedTuple

import psycopg
from sqlalchemy import Engine

from fabroute.server.calls import Call, Mode, Reply
from fabroute.server.live.own_decisions import OwnDecisions
from fabroute.server.observability.logs import fields
from fabroute.server.observability.metrics import Metrics
from fabroute.server.routing.answer import Answer, Status
from fabroute.server.routing.records import Decision
from fabroute.storage.connection.bounded import BoundedConnection
from fabroute.storage.connection.database import describe_failure
from fabroute.storage.decisions import CANCELLED, DecisionRow, append_decisions

MAX_UNWRITTEN = 50_000
_BATCH_ROWS = 500
_WRITE_EVERY_SECONDS = 0.05
_RETRY_SECONDS = 0.25
_CLOSING_SECONDS = 5
# A live call logs only the fastest few of the other candidates, up to this many nodes in all.
_MOST_OTHERS = 4
_MOST_OTHER_NODES = 512

log = logging.getLogger(__name__)


class _Entry(NamedTuple):
    row: DecisionRow
    # None for a shadow call, which does not count as load.
    decision: Decision | None


class DecisionLog:
    def __init__(self, engine: Engine, own: OwnDecisions, metrics: Metrics) -> None:
        self._link = BoundedConnection(engine)
        self._own = own
        self._metrics = metrics
        self._replica = f"{socket.gethostname()}:{os.getpid()}"
        self._lock = threading.Lock()
        self._last_called_at = 0
        self._unwritten: deque[_Entry] = deque()
        self._failing = False
        self._wake = threading.Event()
        self._closed = False
        self._thread = threading.Thread(target=self._run, name="decision-log", daemon=True)
        self._thread.start()
        metrics.unwritten_decisions.set_function(lambda: len(self._unwritten))

    def record(self, call: Call, reply: Reply) -> None:
        """Queue a decision for writing. Any thread may call this, and it never waits for the database."""
        self._append(lambda called_at: _row(call, reply, called_at, self._replica))

    def record_cancellation(self, command_id: str, moment: int) -> bool:
        """Queue a cancellation for writing. Return False if the queue is full."""
        return self._append(
            lambda called_at: DecisionRow(
                command_id, called_at, self._replica, moment, None, False, "", "", None, CANCELLED, None
            )
        )

    def _append(self, row_at: Callable[[int], DecisionRow]) -> bool:
        with self._lock:
            # This time orders a command's calls, so it must increase even if the clock steps back.
            self._last_called_at = max(self._last_called_at + 1, time.time_ns() // 1000)
            row = row_at(self._last_called_at)
            if len(self._unwritten) >= MAX_UNWRITTEN:
                self._lose(row, "too many decisions are waiting to be written")
                return False
            decision = None if row.shadow else _as_load(row)
            if decision:
                self._own.made(decision)
            self._unwritten.append(_Entry(row, decision))
            return True

    def flush(self, seconds: float = _CLOSING_SECONDS) -> bool:
        """Wait until every queued row is written. Return False on timeout."""
        give_up_at = time.monotonic() + seconds
        self._wake.set()
        while self._unwritten and time.monotonic() < give_up_at:
            time.sleep(0.002)
        return not self._unwritten

    def close(self) -> None:
        self.flush()
        self._closed = True
        self._wake.set()
        self._thread.join(timeout=0.5)
        if lost := len(self._unwritten):
            self._metrics.lost_decisions.inc(lost)
            log.error("decisions were not logged before the server stopped", extra=fields(lost=lost))

    def _run(self) -> None:
        while not self._closed:
            self._wake.wait(_RETRY_SECONDS if self._failing else _WRITE_EVERY_SECONDS)
            self._wake.clear()
            try:
                while self._unwritten and not self._closed:
                    self._write(min(len(self._unwritten), _BATCH_ROWS))
                    self._failing = False
            except Exception as error:
                if not self._failing:
                    cause = describe_failure(error) or repr(error)
                    log.warning("decisions cannot be logged yet", extra=fields(cause=cause))
                self._failing = True
        self._link.close()

    def _write(self, count: int) -> None:
        """Write the oldest entries. An entry leaves the queue only when it is committed or rejected."""
        rows = [self._unwritten[index].row for index in range(count)]
        try:
            append_decisions(self._link, rows)
            self._metrics.logged_decisions.inc(count)
        except (psycopg.DataError, psycopg.IntegrityError) as error:
            if count > 1:
                # Split the batch, so that one invalid row does not lose the others.
                self._write(count // 2)
                self._write(count - count // 2)
                return
            self._lose(rows[0], describe_failure(error))
        for _ in rows:
            if decision := self._unwritten.popleft().decision:
                self._own.settled(decision)

    def _lose(self, row: DecisionRow, cause: str | None) -> None:
        self._metrics.lost_decisions.inc()
        log.error("a decision was not logged", extra=fields(command_id=row.command_id, cause=cause))


def _row(call: Call, reply: Reply, called_at: int, replica: str) -> DecisionRow:
    request, answer, chosen = call.request, reply.answer, reply.answer.selected
    shadow = call.mode is Mode.SHADOW
    return DecisionRow(
        command_id=request.command_id,
        called_at=called_at,
        replica=replica,
        decision_time=reply.decision_time,
        model_id=reply.model_id,
        shadow=shadow,
        origin=request.origin,
        destination=request.destination,
        deadline=request.deadline,
        outcome=answer.outcome.name.lower(),
        fallback_reason=answer.fallback_reason.name.lower() if answer.fallback_reason else None,
        path=chosen.path if chosen else (),
        queue_seconds=chosen.queue_seconds if chosen else None,
        transfer_seconds=chosen.transfer_seconds if chosen else None,
        total_seconds=chosen.total_seconds if chosen else None,
        total_p90_seconds=chosen.total_p90_seconds if chosen else None,
        top_risk=chosen.risks[-1] if chosen else None,
        miss_probability=chosen.miss_probability if chosen else None,
        candidates=_candidates(answer, shadow) if chosen else None,
        devices=(chosen.edge_devices or None) if chosen else None,
        carrier_id=request.carrier_id,
        priority=request.priority,
        detail=answer.detail or None,
        trial_id=reply.trial_id,
        arm=reply.arm,
        asked_again=request.asks_again,
        waiting_since=answer.waiting_since,
        carrier_type=request.carrier_type,
        model_seconds=chosen.model_seconds if chosen else None,
        model_p90_seconds=chosen.model_p90_seconds if chosen else None,
    )


def _candidates(answer: Answer, shadow: bool) -> list[tuple[Sequence[str], float]]:
    """Return the candidates to log.

    A shadow call logs them all, so that the report can find the MCS's own route among them.
    """
    scored = [each for each in answer.candidates if each.status is Status.SCORED]
    if not shadow:
        others = [each for each in scored if each is not answer.selected]
        others.sort(key=lambda each: each.total_seconds)
        del others[_MOST_OTHERS:]
        while sum(len(each.path) for each in others) > _MOST_OTHER_NODES:
            others.pop()
        scored = [answer.selected, *others] if answer.selected else others
    return [(each.path, each.total_seconds) for each in scored]


def _as_load(row: DecisionRow) -> Decision:
    return Decision(
        row.command_id,
        row.decision_time,
        row.called_at,
        row.origin,
        tuple(row.path),
        tuple(row.devices) if row.devices else None,
        row.carrier_id,
        row.priority,
        row.asked_again,
        row.waiting_since,
        row.total_seconds,
        row.total_p90_seconds,
        row.deadline,
        row.destination,
        row.carrier_type,
        row.outcome == CANCELLED,
        row.model_seconds,
        row.model_p90_seconds,
    )
