"""Answers calls one at a time, so that each call sees the decision before it.

If no other call is waiting and the database is fast, a call runs on the caller's thread. Otherwise it is
handed to the advisor's own thread, so that no caller can block on a database socket.
"""

import logging
import math
import queue
import threading
import time
from collections.abc import Callable
from concurrent.futures import CancelledError, Future, wait
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from typing import Any, TypeVar

import psycopg
from sqlalchemy import Engine

from fabroute.server.calls import Call, Mode, Reply
from fabroute.server.errors import DatabaseUnavailable, NoModel, Overloaded
from fabroute.server.live.active_model import STILL_LOADING, ActiveModel
from fabroute.server.live.decision_log import DecisionLog
from fabroute.server.live.mirror import Mirror, MirroredPeriod
from fabroute.server.live.own_decisions import OwnDecisions
from fabroute.server.live.polling import Polling
from fabroute.server.live.trial_arms import MCS, Trial, assignment, control_of, in_control
from fabroute.server.live.turns import TOO_MANY, Turn, Turns
from fabroute.server.observability.live_error import LiveError
from fabroute.server.observability.logs import fields
from fabroute.server.observability.metrics import Metrics
from fabroute.server.routing.answer import Answer, FallbackReason, Outcome
from fabroute.server.routing.deliveries.delivery import Poll
from fabroute.server.settings import ServerSettings
from fabroute.storage.connection.bounded import BoundedConnection, NotQuick
from fabroute.storage.connection.database import describe_failure
from fabroute.storage.schema import SchemaMismatch

# How often the database is polled between calls, to check its health and to notice a new model.
_HEARTBEAT_SECONDS = 0.2
# How long the database may be silent before a call gets a fallback. The first limit is for a call with no
# deadline, and the second is for any call.
_SILENCE_WITH_NO_DEADLINE = 0.16
_SILENCE_OF_AN_OUTAGE = 2.0
# A call with no deadline is answered after this long, whatever is holding it up.
_LONGEST_WAIT_SECONDS = 10.0
# This share of a caller's timeout is reserved for sending the reply.
_RESERVED_SHARE = 0.3
_MOST_RESERVED_SECONDS = 0.5
# How long a call waits for the database on the caller's own thread: at most these seconds, and at most this
# share of its timeout.
_HURRY_SECONDS = 0.04
_HURRY_SHARE = 0.25
_LEAST_HURRY_SECONDS = 0.005
# Waiting this long for one step of a poll is quicker than handing the call to another thread.
_STEP_SECONDS = 0.003
# If a call times out behind a read this long, the database is reported as the cause, not overload.
_LONG_READ_SECONDS = 0.03
_SILENT = "The database is not answering: it may be stopped, frozen or locked."
_HELD = "The guard ended trial {}, so fabroute chooses no routes until `fabroute trial resume`."
_CONTROL = "Trial {} is measuring the MCS's own routing now, so there is no advice."
_TOO_SLOW = "The database could not be read in time."

_Found = TypeVar("_Found")

log = logging.getLogger(__name__)


class _Errand(Enum):
    """The reasons for waking the advisor's thread, other than an inspection."""

    CALLS = auto()
    READ_AHEAD = auto()
    STOP = auto()


@dataclass(slots=True)
class _Inspection:
    function: Callable[[MirroredPeriod], Any]
    found: Future[Any] = field(default_factory=Future)


class Advisor:
    def __init__(self, engine: Engine, settings: ServerSettings, metrics: Metrics) -> None:
        own = OwnDecisions()
        self._metrics = metrics
        self._link = BoundedConnection(engine)
        self._live_error = LiveError(metrics)
        # The query detects a database that freezes while the first model is loading.
        self.models = ActiveModel(engine, settings.policy, lambda: self._link.value("SELECT 1"))
        self.decisions = DecisionLog(engine, own, metrics)
        self._mirror = Mirror(self._link, self.models, own, self._live_error)
        self._turns = Turns(settings.max_calls)
        # Held by whichever thread uses the mirror.
        self._working = threading.Lock()
        self.polling = Polling(self._working, lambda: self._turns.under_way)
        self._beat_at = 0.0
        self._errands: queue.SimpleQueue[_Errand | _Inspection] = queue.SimpleQueue()
        self._failure: Exception | None = None
        self._reading_since: float | None = None
        self._long_read_ended = -math.inf
        self._started = threading.Event()
        self._thread = threading.Thread(target=self._run, name="advisor", daemon=True)
        self._thread.start()

    def wait_until_ready(self) -> None:
        """Block until the active model is loaded, or the database is found to be unavailable."""
        while not (self._started.wait(0.02) or self.outage()):
            pass
        if isinstance(self._failure, SchemaMismatch):
            raise self._failure

    def outage(self) -> str | None:
        """Return why the database cannot be read, or None if it can."""
        if failure := self._failure:
            return _cause(failure)
        return _SILENT if self._link.silence() >= _SILENCE_OF_AN_OUTAGE else None

    def answer(self, call: Call, seconds_left: float | None = None) -> Reply:
        """Answer before the timeout, with a fallback if necessary, or raise one of `errors`.

        Any thread may call this.
        """
        loaded, priority = self.models.loaded, call.request.priority
        urgency = self._turns.enter(call, loaded.model.reference.priority_of(priority) if loaded else 0)
        try:
            self._refuse_after_failure()
            started = time.monotonic()
            if reply := self._answer_here(call, seconds_left):
                return reply
            spent = time.monotonic() - started
            return self._wait_for(Turn(call, urgency), None if seconds_left is None else seconds_left - spent)
        except (DatabaseUnavailable, NoModel) as error:
            if call.mode in (Mode.SCORE, Mode.LIST):
                raise
            return self._fall_back(call, error)
        finally:
            self._turns.leave()

    @property
    def has_reading_to_do(self) -> bool:
        return self._failure is None and self._mirror.can_read_ahead

    def read_ahead(self) -> None:
        """Call this when a reply has been sent. It does not block."""
        self._errands.put(_Errand.READ_AHEAD)

    def list_deliveries(self, call: Call, seconds_left: float | None = None) -> Reply:
        """Like `answer`, for a call of Mode.LIST. Only the first step waits in the queue of calls."""
        started = time.monotonic()
        with self.polling.slot():
            reply = self.answer(call, seconds_left)
            self.polling.finish(reply.steps or iter(()), started + _patience(seconds_left))
        return reply

    def cancel(self, call: Call) -> None:
        """Record a cancellation without blocking.

        Any thread may call this, and every later call sees the result.
        """
        if not self.decisions.record_cancellation(call.request.command_id, _moment(call)):
            raise DatabaseUnavailable("Too many decisions are waiting for the database. Cancel again later.")

    def inspect(self, function: Callable[[MirroredPeriod], _Found], seconds: float = 2.0) -> _Found:
        """Run a short, read-only function after the calls that are waiting. Any thread may call this.

        The function sees the state as of `period.moment`, and must not keep a reference to any of it. Raises
        NoModel, DatabaseUnavailable, or Overloaded if the function could not start in time.
        """
        if cause := self.outage():
            raise DatabaseUnavailable(cause)
        inspection = _Inspection(function)
        self._errands.put(inspection)
        if not wait([inspection.found], seconds).done and inspection.found.cancel():
            raise Overloaded("The server is busy with calls, or with reading the tables.")
        found: _Found = inspection.found.result()
        return found

    def close(self) -> None:
        self.decisions.close()
        self._errands.put(_Errand.STOP)
        self._thread.join(timeout=0.5)

    def _answer_here(self, call: Call, seconds_left: float | None) -> Reply | None:
        """Answer on the caller's thread. Return None if other calls are waiting, or the read is too slow."""
        hurry = _HURRY_SECONDS if seconds_left is None else min(_HURRY_SECONDS, _HURRY_SHARE * seconds_left)
        if not (
            hurry >= _LEAST_HURRY_SECONDS
            and self._turns.under_way == 1
            and self._working.acquire(timeout=_STEP_SECONDS)
        ):
            return None
        try:
            if self._mirror.period is None:
                return None
            now = time.monotonic()
            self._link.hurry_until, self._beat_at = now + hurry, now + _HEARTBEAT_SECONDS
            self._mirror.begin_round(set())
            return self._route(call, self._period_for(call))
        except NotQuick:
            return None
        finally:
            self._link.hurry_until = None
            self._working.release()

    def _wait_for(self, turn: Turn, seconds_left: float | None) -> Reply:
        patience, tolerated_silence = _patience(seconds_left), _SILENCE_WITH_NO_DEADLINE
        if seconds_left is not None:
            # Do not wait for a database that has already been silent for longer than this call's timeout.
            tolerated_silence = min(max(patience, _SILENCE_WITH_NO_DEADLINE), _SILENCE_OF_AN_OUTAGE)
        give_up_at = turn.give_up_at = time.monotonic() + patience
        error: Exception = DatabaseUnavailable(_SILENT)
        queued = False
        while (silence := self._link.silence()) < tolerated_silence:
            if not queued:
                self._turns.add(turn)
                self._errands.put(_Errand.CALLS)
                queued = True
            if (left := give_up_at - time.monotonic()) <= 0:
                error = self._why_late(turn, patience)
                break
            try:
                return turn.reply.result(min(left, tolerated_silence - silence))
            except TimeoutError:
                continue
            except CancelledError:
                raise Overloaded(TOO_MANY) from None
        self._turns.remove(turn)
        if turn.reply.cancel():
            raise error
        return turn.reply.result()

    def _refuse_after_failure(self) -> None:
        """After a database failure, refuse every call until a heartbeat succeeds."""
        if failure := self._failure:
            raise DatabaseUnavailable(_cause(failure))

    def _why_late(self, turn: Turn, waited: float) -> Exception:
        if self.models.loaded is None and self.models.loading:
            return NoModel(STILL_LOADING)
        since, now = self._reading_since, time.monotonic()
        reading_long = since is not None and now - since >= _LONG_READ_SECONDS
        if turn.begun or reading_long or now - self._long_read_ended <= waited:
            return DatabaseUnavailable(_TOO_SLOW)
        return Overloaded("The calls ahead of this one did not finish in time. Try again.")

    def _fall_back(self, call: Call, error: Exception) -> Reply:
        reason = (
            FallbackReason.NO_MODEL if isinstance(error, NoModel) else FallbackReason.DATABASE_UNAVAILABLE
        )
        reply = Reply(Answer(Outcome.FALLBACK, fallback_reason=reason, detail=str(error)), _moment(call))
        reply.trial_id, reply.arm = assignment(self._mirror.trials, reply.decision_time) or (None, None)
        if call.mode.logged:
            self.decisions.record(call, reply)
        return reply

    def _run(self) -> None:
        while True:
            try:
                work = [self._errands.get(timeout=max(0, self._beat_at - time.monotonic()))]
            except queue.Empty:
                work = []
            with self._working:
                work += [self._errands.get() for _ in range(self._errands.qsize())]
                if turns := self._turns.in_order():
                    self._take_round(turns)
                    self._beat_at = time.monotonic() + _HEARTBEAT_SECONDS
                elif time.monotonic() >= self._beat_at:
                    self._between_calls(self._mirror.keep_up)
                    self._beat_at = time.monotonic() + _HEARTBEAT_SECONDS
                    work.append(_Errand.READ_AHEAD)
                if _Errand.READ_AHEAD in work and self.has_reading_to_do and not self._turns.under_way:
                    self._between_calls(self._mirror.read_ahead)
                for each in work:
                    if each is _Errand.STOP:
                        self.models.close()
                        return self._link.close()
                    if isinstance(each, _Inspection):
                        self._show(each)

    def _take_round(self, turns: list[Turn]) -> None:
        """Answer these calls. If a more urgent one arrives, stop, so that it goes first in the next round."""
        # The last call is left out, because the next round's read picks up its decision.
        live = (turn.call for turn in turns[:-1] if turn.call.mode is Mode.LIVE)
        self._mirror.begin_round({call.request.command_id for call in live})
        for turn in turns:
            if not self._turns.claim(turn):
                return self._errands.put(_Errand.CALLS)
            if not turn.reply.cancelled():
                self._take(turn)
        return None

    def _show(self, inspection: _Inspection) -> None:
        if not inspection.found.set_running_or_notify_cancel():
            return
        try:
            self._refuse_after_failure()
            if (period := self._mirror.period) is None:
                raise NoModel(self.models.absence)
            inspection.found.set_result(inspection.function(period))
        except Exception as error:
            inspection.found.set_exception(error)

    def _between_calls(self, read: Callable[[], None]) -> None:
        try:
            self._read(read)
        except DatabaseUnavailable:
            pass
        except Exception:
            log.exception("the changes in the tables could not be applied")
        self._started.set()

    def _take(self, turn: Turn) -> None:
        call, turn.begun = turn.call, True
        try:
            self._refuse_after_failure()
            stretch = self._period_for(call)
            if turn.reply.set_running_or_notify_cancel():
                turn.reply.set_result(self._route(call, stretch))
        except Exception as error:
            if turn.reply.running() or turn.reply.set_running_or_notify_cancel():
                turn.reply.set_exception(error)

    def _period_for(self, call: Call) -> MirroredPeriod:
        moment = call.request.decision_time = _moment(call)
        mirror, logged = self._mirror, call.mode.logged
        stretch = self._read(
            lambda: mirror.at(moment) if logged else mirror.glance_at(moment, bool(call.poll))
        )
        if stretch is None:
            raise NoModel(self.models.absence)
        return stretch

    def _read(self, read: Callable[[], MirroredPeriod | None]) -> MirroredPeriod | None:
        was_connected = self._link.connected
        started = self._reading_since = time.monotonic()
        try:
            stretch = read()
        except (psycopg.Error, SchemaMismatch) as error:
            self._mirror.reset()
            if was_connected and not self._link.connected and time.monotonic() - started < 1:
                # One dropped connection is not an outage, so try again.
                return self._read(read)
            if self._failure is None:
                log.error("the database cannot be read", extra=fields(cause=_cause(error)))
            self._failure = error
            raise DatabaseUnavailable(_cause(error)) from error
        except NotQuick:
            raise
        except Exception:
            self._mirror.reset()
            raise
        finally:
            if (ended := time.monotonic()) - started >= _LONG_READ_SECONDS:
                self._long_read_ended = ended
            self._reading_since = None
        if self._failure:
            log.info("the database can be read again")
            self._failure = None
        if stretch:
            self._metrics.read_seconds.observe(ended - started)
        return stretch

    def _route(self, call: Call, stretch: MirroredPeriod) -> Reply:
        if call.poll:
            return self._begin_poll(call.poll, call.request.decision_time, stretch)
        started = time.monotonic()
        request, loaded = call.request, stretch.loaded
        trial_id = arm = None
        if call.mode is Mode.SCORE:
            answer = Answer(Outcome.FALLBACK, loaded.router.score(request, stretch.state))
        else:
            trial_id, arm = assignment(self._mirror.trials, request.decision_time) or (None, None)
            if trial := in_control(self._mirror.trials, request.decision_time):
                answer = self._control_answer(trial, call, stretch, held=arm is None)
            else:
                answer = loaded.router.select(request, stretch.state)
        thresholds = loaded.model.risk_thresholds
        reply = Reply(answer, request.decision_time, loaded.model_id, thresholds, trial_id, arm)
        reply.unknown_closed = loaded.router.unknown_closed(request)
        if reply.unknown_closed:
            self._metrics.unknown_closed.inc(len(reply.unknown_closed))
        self._metrics.route_seconds.observe(time.monotonic() - started)
        if call.mode.logged:
            self.decisions.record(call, reply)
            self._live_error.expect(request.command_id, answer.selected)
        return reply

    def _begin_poll(self, poll: Poll, moment: int, stretch: MirroredPeriod) -> Reply:
        loaded, trials = stretch.loaded, self._mirror.trials
        # A carrier that started in a trial's control arm stays in that arm until it arrives.
        advising = in_control(trials, moment) is None
        wanted = poll.may_reroute
        poll = replace(
            poll,
            decision_time=moment,
            may_reroute=lambda at: advising and wanted(at) and not in_control(trials, at),
        )
        reply = Reply(Answer(Outcome.FALLBACK), moment, loaded.model_id, loaded.model.risk_thresholds)
        reply.steps = loaded.router.find_deliveries(poll, stretch.state, reply.deliveries)
        next(reply.steps)
        return reply

    def _control_answer(self, trial: Trial, call: Call, stretch: MirroredPeriod, held: bool) -> Answer:
        if control_of(trial) == MCS:
            detail = (_HELD if held else _CONTROL).format(trial.trial_id)
            return Answer(Outcome.FALLBACK, fallback_reason=FallbackReason.TRIAL_CONTROL, detail=detail)
        routes = self._mirror.frozen_routes.of(trial)
        answer = stretch.loaded.router.select_usual(call.request, stretch.state, routes)
        if held and answer.selected:
            answer.detail = f"{answer.detail} {_HELD.format(trial.trial_id)}"
        return answer


def _patience(seconds_left: float | None) -> float:
    """Return how many seconds may be spent on a call."""
    if seconds_left is None:
        return _LONGEST_WAIT_SECONDS
    return seconds_left - min(_RESERVED_SHARE * seconds_left, _MOST_RESERVED_SECONDS)


def _cause(failure: Exception) -> str:
    return describe_failure(failure) or str(failure)


def _moment(call: Call) -> int:
    return time.time_ns() // 1000 if call.at_present else call.request.decision_time
