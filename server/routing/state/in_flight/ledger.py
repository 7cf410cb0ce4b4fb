"""Commands, decisions and traversals, laid out for as-of reading."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from hashlib import blake2b

import numpy as np

from fabroute.server.routing.network.reference import Reference
from fabroute.server.routing.network.trips import clean_moves
from fabroute.server.routing.records import MINUTE, Command, Decision, Traversal, known_from
from fabroute.server.routing.state.in_flight.finishes import Finishes
from fabroute.server.routing.state.in_flight.rows import COUNTS_FROM, COUNTS_UNTIL, END_NODE, STEP_EDGE
from fabroute.server.routing.state.in_flight.steps import Order, Step, Steps
from fabroute.server.routing.state.in_flight.time_ordered import TimeOrderedRows
from fabroute.server.routing.state.in_flight.timeline import Progress, plans
from fabroute.server.routing.state.row_store import LONG_AGO, NEVER, RowStore

# A command that seems to be over may have more rows to come for this long.
_FOLLOWED_ON_FOR = 10 * MINUTE


@lru_cache(4096)
def owner_of(command_id: str) -> int:
    """A number for a command that does not depend on the order of loading."""
    return int.from_bytes(blake2b(command_id.encode(errors="replace"), digest_size=7).digest())


@dataclass(slots=True)
class _Track:
    """What is laid out of a command under way, so that its next traversal costs no more than its first."""

    owner: int
    order: Order
    command: Command | None = None
    decisions: tuple[Decision, ...] = ()
    # Its traversals as they were given, and in the order in which they became known.
    given: tuple[Traversal, ...] = ()
    rows: list[Traversal] = field(default_factory=list)
    arrivals: dict[str, int] = field(default_factory=dict)
    plans: list[Progress] = field(default_factory=list)

    def rows_beyond(self, given: tuple[Traversal, ...]) -> list[Traversal] | None:
        """None unless these only add rows that became known later."""
        if given[: len(self.given)] != self.given:
            return None
        new = sorted(given[len(self.given) :], key=_known_order)
        return None if new and self.rows and _known_order(new[0]) < _known_order(self.rows[-1]) else new


class Ledger:
    def __init__(self, reference: Reference) -> None:
        self._graph = reference.graph
        self._edge_devices: list[int] = reference.graph.edge_device.tolist()
        self._expiry = reference.expiry
        self._usual_priority = reference.service_order.usual_priority
        self._placeholders = frozenset(reference.placeholder_carriers)
        self._layout = Steps(reference)
        self.steps = RowStore(END_NODE + 1)
        self.finishes = Finishes(reference)
        self.aborts = TimeOrderedRows(4)
        # For each edge: the odds that a carrier last seen finishing it has simply arrived.
        onward = reference.onward_moves
        self.guess_odds = onward.ends / onward.chance.clip(1e-9) if onward else np.zeros(0)
        # The signs that a feed is alive.
        self.command_times = TimeOrderedRows(3)
        self.traversal_times = TimeOrderedRows(3)
        self._tracks: dict[str, _Track] = {}
        self._last_activity: dict[str, int] = {}

    def put(
        self,
        command_id: str,
        command: Command | None,
        traversals: Iterable[Traversal],
        decisions: Sequence[Decision],
    ) -> None:
        given, decisions, track = tuple(traversals), tuple(decisions), self._tracks.get(command_id)
        same_plans = track is not None and track.command == command and track.decisions == decisions
        order = track.order if track and same_plans else self._first_order(command, decisions)
        new = track.rows_beyond(given) if track and (order == track.order or not track.rows) else None
        if track is None or new is None:
            self._remove(command_id)
            if not (command or given or decisions):
                return
            track = self._tracks[command_id] = _Track(owner_of(command_id), order)
            new, same_plans = sorted(given, key=_known_order), False
        elif same_plans and not new:
            return

        track.order, track.given = order, given
        self._add_traversals(track, new)
        times = [self._last_activity.get(command_id, LONG_AGO), *[row.completed_at for row in new]]
        if not same_plans:
            self._put_command_time(track, command)
            track.command, track.decisions = command, decisions
            times += [call.decision_time for call in decisions] + ([command.decided_at] if command else [])
        self._last_activity[command_id] = max(times)
        # Guesses hang on every row, where a plan only moves on.
        if same_plans and not len(self.guess_odds):
            self._move_on(command_id, track, new)
        else:
            self.steps.put(command_id, self._steps(track))

    def forget_before(self, moment: int) -> None:
        for command_id in [key for key, last in self._last_activity.items() if last < moment]:
            del self._last_activity[command_id]
            self._untrack(command_id)
        for store in self._stores:
            store.forget_before(moment)

    def forget_steps_before(self, moment: int) -> None:
        """A command's moves matter for hours, and its plan only while it is under way."""
        for command_id in list(self._tracks):
            if self._last_activity[command_id] + _FOLLOWED_ON_FOR <= moment:
                stays = self.steps.of(command_id)[:, :STEP_EDGE].tolist()
                if all(stay[COUNTS_FROM] == NEVER or stay[COUNTS_UNTIL] <= moment for stay in stays):
                    self._untrack(command_id)
        self.steps.tidy()

    @property
    def _stores(self) -> tuple[TimeOrderedRows, ...]:
        return self.finishes, self.aborts, self.command_times, self.traversal_times

    def _untrack(self, command_id: str) -> None:
        if self._tracks.pop(command_id, None):
            self.steps.put(command_id, ())

    def _remove(self, command_id: str) -> None:
        if self._last_activity.pop(command_id, None) is not None:
            self._untrack(command_id)
            for store in self._stores:
                store.drop(owner_of(command_id))

    def _put_command_time(self, track: _Track, command: Command | None) -> None:
        before, now = _issued(track.command), _issued(command)
        if before and before != now:
            self.command_times.drop(track.owner)
        if now and before != now:
            self.command_times.add((*now, track.owner))

    def _first_order(self, command: Command | None, decisions: Sequence[Decision]) -> Order:
        call, issued = min(decisions, key=lambda call: call[1:3], default=None), _issued(command)
        if command and issued and (call is None or issued[0] < call.decision_time):
            return self._order(command, issued[0])
        return self._order(call, call.decision_time) if call else Order(self._usual_priority, 0, NEVER)

    def _order(self, source: Command | Decision, heard_at: int) -> Order:
        carrier = source.carrier_id
        return Order(
            self._usual_priority if source.priority is None else source.priority,
            owner_of(carrier) if carrier and carrier not in self._placeholders else 0,
            heard_at,
        )

    def _steps(self, track: _Track) -> list[Step]:
        steps, track.plans = [], []
        for plan in plans(track.command, track.decisions):
            if len(plan.path) > 1 and (source := plan.command or plan.decision):
                progress = Progress(plan, self._expiry)
                progress.see(track.rows)
                track.plans.append(progress)
                order = self._order(source, track.order.known_from)
                steps += self._layout.planned(progress, track.owner, order)
        planned_from = track.plans[0].plan.start if track.plans else NEVER
        return steps + self._layout.guessed(track.owner, track.rows, planned_from)

    def _move_on(self, command_id: str, track: _Track, rows: Sequence[Traversal]) -> None:
        offset = 0
        for progress in track.plans:
            first = progress.position
            if progress.see(rows):
                stays = self._layout.stays(progress, first, progress.position + 1)
                self.steps.of(command_id)[offset + first : offset + first + len(stays), :STEP_EDGE] = stays
            offset += len(progress.edges)

    def _add_traversals(self, track: _Track, rows: Sequence[Traversal]) -> None:
        owner = track.owner
        track.rows += rows
        for row in rows:
            times = known_from(row.completed_at, row.recorded_at) + 1, row.completed_at
            self.traversal_times.add((*times, owner))
            if row.is_abort and (device := self._place(row)[1]) >= 0:
                self.aborts.add((*times, device, owner))
        for row, started_at, queued_at in clean_moves(rows, arrivals=track.arrivals):
            times = known_from(row.completed_at, row.recorded_at) + 1, row.completed_at
            lengths = -1 if queued_at is None else started_at - queued_at, row.completed_at - started_at
            self.finishes.add((*times, *self._place(row), *lengths, *track.order, 0, owner))

    def _place(self, row: Traversal) -> tuple[int, int]:
        """Its edge and its device, or -1."""
        edge = self._graph.edge_of(row.from_node, row.to_node, row.device)
        if edge >= 0:
            return edge, self._edge_devices[edge]
        return edge, self._graph.device_index.get(row.device or "", -1)


def _issued(command: Command | None) -> tuple[int, int] | None:
    """When its row counts from, and its own time."""
    return (known_from(command.decided_at, command.recorded_at) + 1, command.decided_at) if command else None


def _known_order(row: Traversal) -> tuple[int, int]:
    return known_from(row.completed_at, row.recorded_at), row.seq
