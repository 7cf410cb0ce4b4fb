"""An in-memory copy of the recent rows, as a PlantState that change notes keep up to date."""

import time
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial

from fabroute.server.live.active_model import ActiveModel, LoadedModel
from fabroute.server.live.frozen_routes import FrozenRoutes
from fabroute.server.live.own_decisions import OwnDecisions
from fabroute.server.live.trial_arms import Trial
from fabroute.server.observability.live_error import LiveError
from fabroute.server.routing.records import (
    CLOSURE_NOTICE,
    DAY,
    MINUTE,
    NEVER,
    READING_LIFETIME,
    Bucket,
    Closure,
    Command,
    Decision,
    Event,
    Traversal,
)
from fabroute.server.routing.state.buckets import telemetry_cutoff
from fabroute.server.routing.state.plant_state import PlantState
from fabroute.storage.connection.bounded import BoundedConnection, NotQuick
from fabroute.storage.reads.changes import (
    BRIEF_SPAN,
    Changes,
    Position,
    Rows,
    is_unchanged,
    read_changes,
    read_closures,
    read_minutes,
    read_moved_at,
    read_newest_readings,
    read_readings,
    read_trials,
    require_schema,
)

# The decision time may step back this far without a reload.
_BEHIND = 10 * MINUTE
# Rows are read this far ahead. Small steps keep the latency of calls even.
_AHEAD = MINUTE
# After this many buckets have been re-read in one minute of decision time, further late events wait for the
# next minute.
_REREAD_BUCKETS = 10_000
# The same limit for searches of the old readings, each of which scans several days of rows.
_OLD_REREADS = 2
# For readings this old, the state may hold only the newest one of each place. A change to that one can make
# any earlier reading matter, so all of them are read again.
_THINNED_AFTER = 90 * MINUTE
# A command's rows are cached for this long after a change. Later, a change reads all of them again.
_HELD_FOR = 15 * MINUTE
# Applying changes to more commands than this is too slow for the caller's own thread.
_QUICK_COMMANDS = 50
# If the model's log ended this long ago, calls are more likely to be about that time than about now.
_OLD_LOG = 7 * DAY
# If a decision time is this close to the clock, the next call is expected to be about the present too.
_PRESENT = MINUTE
# A late feed keeps changing the minute that was read ahead. That minute is read again at most this often.
_READ_AHEAD_EVERY = MINUTE // 4
# Closures are read this much further ahead than needed, so that they are not read again at every call.
_CLOSURES_AHEAD = 10 * MINUTE
# A period that only unlogged calls use, such as dry runs, is freed after this long with no such call.
_ASIDE_SECONDS = 300


# A command's row, its traversals and its decisions.
_Rows = tuple[Command | None, Sequence[Traversal], Sequence[Decision]]


class MirroredPeriod:
    """The rows that one model needs for the decision times from `first` to `last`."""

    def __init__(self, loaded: LoadedModel, moment: int) -> None:
        self.loaded = loaded
        self.state = PlantState(loaded.model.reference)
        self.first = moment - _BEHIND
        self.last = moment + _AHEAD
        # The decision time of the last update.
        self.moment = moment
        # Telemetry is held for the minutes before this one, except those in `changed_minutes`.
        self.minutes_end = self.oldest_reading
        self.changed_minutes: set[int] = set()
        self.cutoff: int | None = None
        self.read_ahead_at = moment
        self.reread_buckets = 0
        # For some nodes, moves from before the lookback are held too. This gives the start time for each.
        self.older_moves: dict[str, int] = {}
        self.older_moves_checked = False
        # The closures that were read. No other closure matters before the decision time `closures_until`.
        self.closures: list[Closure] = []
        self.closures_until = moment
        # A cache of the rows of recently changed commands, in two generations split at `_held_since`.
        self._held: dict[str, _Rows] = {}
        self._held_before: dict[str, _Rows] = {}
        self._held_since = moment

    def hold(self, command_id: str, rows: _Rows) -> None:
        self._held[command_id] = rows

    def held(self, command_id: str) -> _Rows | None:
        return self._held.get(command_id) or self._held_before.get(command_id)

    def prepare(self, moment: int) -> None:
        if telemetry_cutoff(moment) <= self.minutes_end:
            self.state.prepare(moment)

    def move_to(self, moment: int) -> None:
        self.moment, self.first = moment, max(self.first, moment - _BEHIND)
        self.state.forget_before(self.first)
        if moment - self._held_since >= _HELD_FOR:
            self._held, self._held_before, self._held_since = {}, self._held, moment

    @property
    def oldest_minute(self) -> int:
        return (self.first - self.loaded.model.telemetry_lookback) // MINUTE * MINUTE

    @property
    def oldest_reading(self) -> int:
        return min(self.oldest_minute, (self.first - READING_LIFETIME) // MINUTE * MINUTE)


@dataclass
class _Round:
    """Calls that all arrived before one read began, so that this read is enough for all of them."""

    # The commands that may get a decision in this round, and their rows once they are read.
    command_ids: set[str]
    rows: dict[str, _Rows] = field(default_factory=dict)
    read: bool = False


@dataclass
class _Track:
    """A period, and the position in the change notes up to which it has been updated."""

    position: Position | None = None
    stretch: MirroredPeriod | None = None
    # The commands whose rows must be read again, and whether closures and trials must be too.
    unread: set[str] = field(default_factory=set)
    small_tables_unread: bool = True
    # The last read, if it found no change. Only then is the cheap `is_unchanged` query tried first.
    idle: Changes | None = None


class Mirror:
    """Holds all rows of each command that is active in the period or its lookback. Not thread-safe.

    A change is marked as read only after it is in the state, so any read can safely raise NotQuick.
    """

    def __init__(
        self,
        link: BoundedConnection,
        models: ActiveModel,
        own: OwnDecisions,
        live_error: LiveError | None = None,
    ) -> None:
        self._link = link
        self._models = models
        self._own = own
        self._live_error = live_error
        # The main track follows the logged calls and the clock. `_aside` serves calls about other times.
        self._track = self._main = _Track()
        self._aside, self._aside_until = _Track(), 0.0
        # The decision time of the newest call, if `_aside` served it.
        self._aside_moment: int | None = None
        self._last_moment: int | None = None
        self._round = _Round(set())
        self._follows_clock = False
        # Any thread may read this. It is kept during an outage, so that a fallback can name its trial arm.
        self.trials: Sequence[Trial] = ()
        self.frozen_routes = FrozenRoutes()

    @property
    def period(self) -> MirroredPeriod | None:
        return self._main.stretch

    def reset(self) -> None:
        """Discard the state. Call this after any failure, because a change may have been half applied."""
        self._track = self._main = _Track()
        self._aside = _Track()

    def begin_round(self, command_ids: set[str]) -> None:
        self._round = _Round(command_ids)

    def keep_up(self) -> None:
        """Apply the changes between calls. After a start, an outage or a new model, reload everything."""
        self.begin_round(set())
        if time.monotonic() > self._aside_until:
            self._aside, self._aside_moment = _Track(), None
        aside_moment = self._aside_moment
        self._keep_main_up()
        # Update `_aside` only if it served the newest call. Otherwise one dry run would double this work.
        if aside_moment is not None:
            self._turn_to(self._aside)
            self._brought_to(aside_moment, moves=True)

    @property
    def can_read_ahead(self) -> bool:
        """Whether `read_ahead` has work to do. Any thread may read this."""
        stretch = self._track.stretch
        return (
            stretch is not None
            and stretch.minutes_end <= telemetry_cutoff(stretch.moment)
            and abs(stretch.moment - stretch.read_ahead_at) >= _READ_AHEAD_EVERY
        )

    def read_ahead(self) -> None:
        """Read the telemetry that the next minute's first call would have to read, and free old rows.

        That minute is already over, and the state hides it until then.
        """
        if stretch := self._track.stretch:
            stretch.read_ahead_at = stretch.moment
            self._read_minutes(stretch, stretch.minutes_end, stretch.minutes_end + MINUTE)
            stretch.minutes_end += MINUTE
            self._read_older_moves(stretch)
            stretch.state.forget_before(stretch.first, early=True)

    def _keep_main_up(self) -> None:
        self._turn_to(self._main)
        now = time.time_ns() // 1000
        if self._follows_clock:
            self._lead_to(now)
            return
        self._read_changes(None)
        if loaded := self._models.loaded:
            until = loaded.model.until
            self._lead_to(self._last_moment or (until if now - until > _OLD_LOG else now))

    def at(self, moment: int) -> MirroredPeriod | None:
        """Bring the state up to this moment, with the rows committed before the round began.

        Return None if there is no model.
        """
        self._aside_moment = None
        return self._lead_to(moment)

    def _lead_to(self, moment: int) -> MirroredPeriod | None:
        if moment != self._last_moment:
            self._last_moment, self._follows_clock = moment, abs(time.time_ns() // 1000 - moment) < _PRESENT
        self._turn_to(self._main)
        return self._brought_to(moment, moves=True)

    def glance_at(self, moment: int, is_poll: bool = False) -> MirroredPeriod | None:
        """Like `at`, but for a call that is not logged. The time of `period` does not change.

        The one exception is a replay's polls, which move it forward in small steps between the logged calls.
        """
        main = self._main.stretch
        if is_poll and main and not self._follows_clock and 0 < moment - main.moment <= _AHEAD:
            return self.at(moment)
        if main and main.first <= moment <= main.moment + _AHEAD:
            self._turn_to(self._main)
            self._aside_moment = None
            return self._brought_to(moment, moves=False)
        self._turn_to(self._aside)
        self._aside_moment, self._aside_until = moment, time.monotonic() + _ASIDE_SECONDS
        return self._brought_to(moment, moves=True)

    def _turn_to(self, track: _Track) -> None:
        if track is not self._track:
            # This track missed the server's newest decisions. The change notes cover those already logged.
            track.unread |= set(self._own.command_ids())
            self._track, self._round.read = track, False

    def _brought_to(self, moment: int, moves: bool) -> MirroredPeriod | None:
        stretch = self._track.stretch
        if stretch and not stretch.first <= moment <= stretch.last + stretch.loaded.model.command_lookback:
            stretch = self._track.stretch = None
        # Always do a short read before a long one, to find out quickly whether the database answers.
        small_step = stretch and 0 < moment - stretch.last <= BRIEF_SPAN - _AHEAD
        if small_step or not self._caught_up_without_reading():
            self._read_changes(moment + _AHEAD if small_step else None, moment)
        if self._track.stretch and moment > self._track.stretch.last:
            self._read_changes(moment + _AHEAD)
        stretch = self._track.stretch or self._load(moment)
        if stretch:
            if moves:
                stretch.move_to(moment)
            self._read_telemetry(stretch, telemetry_cutoff(moment))
        return stretch

    def _caught_up_without_reading(self) -> bool:
        """Apply this server's newest decisions. Return True if the next call needs no database read."""
        self._track.unread |= self._own.take_made()
        if not (self._track.stretch and self._round.read and self._track.unread <= self._round.rows.keys()):
            return False
        while self._track.unread:
            command_id = self._track.unread.pop()
            self._put(self._track.stretch, command_id, self._round.rows[command_id])
        return True

    def _read_changes(self, extend_to: int | None, moment: int | None = None) -> None:
        self._track.unread |= self._own.take_news() | self._round.command_ids
        self._round.rows, self._round.read = {}, False
        changes = self._changes(extend_to, moment)
        if self._link.hurry_until and len(changes.command_ids) + len(changes.moved) > _QUICK_COMMANDS:
            raise NotQuick
        self._models.follow(changes.active_model)
        stretch = self._track.stretch
        if stretch is None or changes.everything or stretch.loaded is not self._models.loaded:
            self._track.stretch, self._track.unread, self._track.small_tables_unread = None, set(), True
        else:
            stretch.last = extend_to or stretch.last
            self._apply(stretch, changes)
            self._track.unread = changes.unread_ids | self._apply_moves(stretch, changes.moved)
            self._track.small_tables_unread |= changes.small_tables or stretch.last > stretch.closures_until
        found = changes.commands or changes.traversals or changes.decisions or changes.moved
        self._track.idle = changes if changes.position == self._track.position and not found else None
        self._track.position = changes.position
        if stretch and self._track.unread:
            self._apply(stretch, read_changes(self._link, None, stretch.first, self._track.unread))
            self._track.unread = set()
        if self._track.small_tables_unread:
            self._read_small_tables(self._track.stretch)
        self._round.read = True

    def _changes(self, extend_to: int | None, moment: int | None) -> Changes:
        stretch, idle = self._track.stretch, self._track.idle
        if self._track.position is None:
            require_schema(self._link)
        if stretch is None:
            return read_changes(self._link, None)
        if idle and extend_to is None and is_unchanged(self._link, idle.position, self._track.unread):
            return idle._replace(command_ids=self._track.unread)
        active_in = None if extend_to is None else (stretch.last, extend_to)
        return read_changes(
            self._link,
            self._track.position,
            stretch.first,
            self._track.unread,
            active_in,
            news_only=True,
            meanwhile=None if moment is None else partial(stretch.prepare, moment),
        )

    def _load(self, moment: int) -> MirroredPeriod | None:
        if self._models.loaded is None:
            return None
        if self._link.hurry_until:
            raise NotQuick
        stretch = MirroredPeriod(self._models.loaded, moment)
        active_in = stretch.first - stretch.loaded.model.command_lookback - 1, stretch.last
        changes = read_changes(self._link, None, stretch.first, self._own.command_ids(), active_in)
        self._apply(stretch, changes)
        self._read_small_tables(stretch)
        self._track.position, self._track.stretch, self._track.idle = changes.position, stretch, None
        return stretch

    def _read_small_tables(self, stretch: MirroredPeriod | None) -> None:
        self.trials = [Trial._make(row) for row in read_trials(self._link)]
        self.frozen_routes.read(self._link, self.trials)
        if stretch:
            start, until = (
                stretch.first - stretch.loaded.model.command_lookback,
                stretch.last + _CLOSURES_AHEAD,
            )
            closures = list(map(Closure._make, read_closures(self._link, start, until + CLOSURE_NOTICE)))
            # The change may be to a closure of next month.
            if closures != stretch.closures:
                stretch.state.put_closures(closures)
            stretch.closures, stretch.closures_until = closures, until
        self._track.small_tables_unread = False

    def _apply(self, stretch: MirroredPeriod, changes: Changes) -> None:
        commands = {row[0]: Command._make(row) for row in changes.commands}
        traversals: defaultdict[str, list[Traversal]] = defaultdict(list)
        for row in changes.traversals:
            traversals[row[0]].append(Traversal._make(row))
        logged: defaultdict[str, list[Decision]] = defaultdict(list)
        for command_id, at, called_at, origin, path, devices, *rest in changes.decisions:
            route = tuple(path), tuple(devices) if devices else None
            logged[command_id].append(Decision(command_id, at, called_at, origin, *route, *rest))
        for command_id in changes.command_ids:
            rows = commands.get(command_id), traversals.get(command_id, ()), logged.get(command_id, ())
            if command_id in self._round.command_ids:
                self._round.rows[command_id] = rows
            self._put(stretch, command_id, rows)
        held = range(stretch.oldest_reading, stretch.minutes_end)
        stretch.changed_minutes.update(minute for minute in changes.telemetry_minutes if minute in held)

    def _apply_moves(self, stretch: MirroredPeriod, moved: Rows) -> set[str]:
        """Apply new moves to the cached rows. Return the commands that are not in the cache."""
        unread = set()
        for command_id, unchanged, others in moved:
            held, seqs = stretch.held(command_id), set(unchanged or ())
            kept = [row for row in held[1] if row.seq in seqs] if held else []
            if held and len(kept) == len(unchanged or ()):
                self._put(
                    stretch, command_id, (held[0], [*kept, *map(Traversal._make, others or ())], held[2])
                )
            else:
                unread.add(command_id)
        return unread

    def _put(self, stretch: MirroredPeriod, command_id: str, rows: _Rows) -> None:
        command, moves, logged = rows
        stretch.hold(command_id, rows)
        if self._live_error:
            self._live_error.see(command_id, moves)
        decisions = self._own.added_to(logged, command_id)
        if not (
            (command and command.decided_at <= stretch.last)
            or any(move.completed_at <= stretch.last for move in moves)
            or any(decision.decision_time <= stretch.last for decision in decisions)
        ):
            # All its rows are in the future. They are read again when the decision time reaches them.
            command, moves, decisions = None, (), ()
        stretch.state.put_command(command_id, command, moves, decisions)

    def _read_telemetry(self, stretch: MirroredPeriod, cutoff: int) -> None:
        if cutoff != stretch.cutoff:
            stretch.cutoff, stretch.reread_buckets = cutoff, 0
        changed = stretch.changed_minutes
        if changed == {cutoff} and stretch.minutes_end == cutoff + MINUTE:
            # A late event in the minute that was read ahead. No call needs that minute yet.
            stretch.minutes_end = changed.pop()
        if changed and stretch.reread_buckets < _REREAD_BUCKETS:
            old = min(changed) <= max(stretch.oldest_minute, stretch.first - _THINNED_AFTER)
            start = stretch.oldest_reading if old else min(changed)
            end = min(max(max(changed), stretch.oldest_minute) + MINUTE, stretch.minutes_end)
            stretch.reread_buckets += self._read_minutes(stretch, start, end)
            changed.clear()
        if cutoff > stretch.minutes_end:
            self._read_minutes(stretch, stretch.minutes_end, cutoff)
            stretch.minutes_end = cutoff
        if not stretch.older_moves_checked:
            self._read_older_moves(stretch)

    def _read_older_moves(self, stretch: MirroredPeriod) -> None:
        """Read the moves since a count or an alarm that is older than the lookback but still valid."""
        needed, held = stretch.state.older_moves_needed(stretch.first), stretch.older_moves
        if missing := {node: since for node, since in needed.items() if since < held.get(node, NEVER)}:
            end = stretch.first - stretch.loaded.model.command_lookback
            command_ids = read_moved_at(self._link, missing, min(missing.values()), end)
            changes = read_changes(self._link, None, stretch.first, command_ids)
            # Reset these commands first, because the state may have dropped their earliest moves.
            for command_id in command_ids:
                stretch.state.put_command(command_id, None, (), ())
            self._apply(stretch, changes)
        stretch.older_moves, stretch.older_moves_checked = needed, True

    def _read_minutes(self, stretch: MirroredPeriod, start: int, end: int) -> int:
        """Read the telemetry of these minutes. Return the cost of the read, in buckets."""
        link, state = self._link, stretch.state
        recent = min(max(start, stretch.oldest_minute), end)
        cost, stretch.older_moves_checked = 0, False
        if start < recent:
            rows = read_newest_readings(link, max(start, stretch.oldest_reading), recent, stretch.first)
            state.put_readings(start, recent, [Event._make(row) for row in rows])
            cost += _REREAD_BUCKETS // _OLD_REREADS
        if recent < end:
            buckets, rows = read_minutes(link, recent, end), read_readings(link, recent, end)
            state.put_minutes(recent, end, map(Bucket._make, buckets))
            state.put_readings(recent, end, [Event._make(row) for row in rows])
            cost += len(buckets) + len(rows)
        return cost
