"""Stores commands, decisions and traversals, so that they can be read as of any decision time."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from hashlib import blake2b

from fabroute.server.routing.compiled import Records
from fabroute.server.routing.network.reference import Reference
from fabroute.server.routing.network.trips import clean_moves
from fabroute.server.routing.records import (
    COMPLETED,
    LONG_AGO,
    MINUTE,
    NEVER,
    Command,
    Decision,
    Traversal,
    known_from,
)
from fabroute.server.routing.state.in_flight.description import OpenCommand
from fabroute.server.routing.state.in_flight.drift import Delivered, delivered
from fabroute.server.routing.state.in_flight.finishes import Finishes
from fabroute.server.routing.state.in_flight.rows import (
    ABORT,
    HEARTBEAT,
    STAY_FIELDS,
    STEP,
    CommandEvidence,
    width,
)
from fabroute.server.routing.state.in_flight.steps import Identity, Step, Steps
from fabroute.server.routing.state.in_flight.time_ordered import TimeOrderedRows
from fabroute.server.routing.state.in_flight.timeline import Journey, journeys, plans
from fabroute.server.routing.state.in_flight.track_record import TrackRecord
from fabroute.server.routing.state.row_store import RowStore

# Rows are freed this often, and this long after a command seems to be over. It affects no answer.
TIDY_EVERY = 10 * MINUTE


@lru_cache(4096)
def owner_of(command_id: str) -> int:
    """Return a number for a command that does not depend on the order of loading."""
    return int.from_bytes(blake2b(command_id.encode(errors="replace"), digest_size=7).digest())


@dataclass(slots=True)
class _Track:
    """The cached state of an open command.

    With it, adding a traversal does not reprocess the earlier ones.
    """

    owner: int
    identity: Identity
    command: Command | None = None
    decisions: tuple[Decision, ...] = ()
    # Its traversals in the order given, and in the order in which they became known.
    given: tuple[Traversal, ...] = ()
    rows: list[Traversal] = field(default_factory=list)
    arrivals: dict[str, int] = field(default_factory=dict)
    journeys: list[Journey] = field(default_factory=list)
    delivered: Delivered | None = None

    def rows_beyond(self, given: tuple[Traversal, ...]) -> list[Traversal] | None:
        """Return the new rows, or None unless `given` only appends rows that became known later."""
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
        self._step_maker = Steps(reference)
        self.steps = RowStore(width(STEP))
        self.finishes = Finishes(reference)
        self.aborts = TimeOrderedRows(width(ABORT))
        self._guesses = reference.onward_moves is not None
        self.command_times = TimeOrderedRows(width(HEARTBEAT))
        self.traversal_times = TimeOrderedRows(width(HEARTBEAT))
        self.track_record = TrackRecord(reference.command_lookback)
        self._tracks: dict[str, _Track] = {}
        self._command_ids: dict[int, str] = {}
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
        identity = track.identity if track and same_plans else self._first_identity(command, decisions)
        new = track.rows_beyond(given) if track and (identity == track.identity or not track.rows) else None
        if track is None or new is None:
            self._remove(command_id)
            if not (command or given or decisions):
                return
            track = self._tracks[command_id] = _Track(owner_of(command_id), identity)
            self._command_ids[track.owner] = command_id
            new, same_plans = sorted(given, key=_known_order), False
        elif same_plans and not new:
            return

        track.identity, track.given = identity, given
        self._add_traversals(track, new)
        times = [self._last_activity.get(command_id, LONG_AGO), *[row.completed_at for row in new]]
        if not same_plans:
            self._put_command_time(track, command)
            track.command, track.decisions = command, decisions
            times += [call.decision_time for call in decisions] + ([command.decided_at] if command else [])
        self._last_activity[command_id] = max(times)
        if track.delivered or any(call.path[-1] in track.arrivals for call in decisions if call.path):
            self._put_delivered(track)
        # A guessed route depends on every row, so it is recomputed. A plan only needs to advance.
        if self._guesses or not (same_plans and self._move_on(command_id, track, new)):
            self.steps.put(command_id, self._steps(track))

    def is_tracked(self, command_id: str) -> bool:
        return command_id in self._tracks

    def describe(self, commands: Records, steps: Records, moment: int) -> list[OpenCommand]:
        """Add names, routes and promises to the open commands' records."""
        described = []
        fields = (commands[name].tolist() for name in ("owner", "step", "since", "chance", "evidence"))
        for owner, step, since, chance, evidence in zip(*fields, strict=True):
            command_id, left = self._command_ids[owner], steps["steps_after"].item(step) + 1
            track = self._tracks[command_id]
            plan = next((each.plan for each in track.journeys[::-1] if each.plan.start <= moment), None)
            if plan:
                route = plan.path[-left - 1 :]
            else:
                pairs = [self._graph.edges[edge] for edge in steps["edge"][step:][:left]]
                route = [pairs[0][0], *(end for _, end in pairs)]
            described.append(
                OpenCommand(
                    command_id,
                    tuple(route),
                    since,
                    chance,
                    CommandEvidence(evidence),
                    moment,
                    plan,
                    track.decisions,
                    track.given,
                )
            )
        return described

    def forget_before(self, moment: int) -> None:
        for command_id in [key for key, last in self._last_activity.items() if last < moment]:
            del self._last_activity[command_id]
            self._untrack(command_id)
        for store in self._stores:
            store.forget_before(moment)

    def forget_steps_before(self, moment: int) -> None:
        """Free the plans of finished commands. Their moves are kept, because those matter for hours."""
        for command_id in list(self._tracks):
            if self._last_activity[command_id] + TIDY_EVERY <= moment:
                stays = self.steps.of(command_id)[:, :STAY_FIELDS].tolist()
                if all(start == NEVER or end <= moment for start, end, _ in stays):
                    self._untrack(command_id)
        self.steps.tidy()

    @property
    def _stores(self) -> tuple[TimeOrderedRows, ...]:
        return self.finishes, self.aborts, self.command_times, self.traversal_times, self.track_record

    def _untrack(self, command_id: str) -> None:
        if track := self._tracks.pop(command_id, None):
            self._command_ids.pop(track.owner, None)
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

    def _put_delivered(self, track: _Track) -> None:
        before, track.delivered = track.delivered, delivered(track.rows, track.decisions)
        if before and before != track.delivered:
            self.track_record.drop(track.owner)
        if track.delivered and before != track.delivered:
            self.track_record.add((*track.delivered, track.owner))

    def _first_identity(self, command: Command | None, decisions: Sequence[Decision]) -> Identity:
        calls = (call for call in decisions if not call.cancels)
        call, issued = min(calls, key=_made_order, default=None), _issued(command)
        if command and issued and (call is None or issued[0] < call.decision_time):
            return self._identity(command, issued[0])
        return self._identity(call, call.decision_time) if call else Identity(self._usual_priority, 0, NEVER)

    def _identity(self, source: Command | Decision, heard_at: int) -> Identity:
        carrier = source.carrier_id
        return Identity(
            self._usual_priority if source.priority is None else source.priority,
            owner_of(carrier) if carrier and carrier not in self._placeholders else 0,
            heard_at,
        )

    def _steps(self, track: _Track) -> list[Step]:
        track.journeys = list(journeys(plans(track.command, track.decisions), track.rows, self._expiry))
        steps = []
        for journey in track.journeys:
            if source := journey.plan.command or journey.plan.decision:
                identity = self._identity(source, track.identity.heard_at)
                steps += self._step_maker.planned(journey, track.owner, identity)
        planned_from = track.journeys[0].plan.start if track.journeys else NEVER
        guessed_until = min([planned_from, *(call.decision_time for call in track.decisions if call.cancels)])
        return steps + self._step_maker.guessed(track.owner, track.rows, guessed_until)

    def _move_on(self, command_id: str, track: _Track, rows: Sequence[Traversal]) -> bool:
        """Advance along the plan. Return False if the rows show that the advice was not followed."""
        offset = 0
        for journey in track.journeys:
            first = journey.position
            if journey.see(rows):
                if journey.ignored_from is not None:
                    return False
                stays = self._step_maker.stays(journey, first, journey.position + 1)
                self.steps.of(command_id)[offset + first : offset + first + len(stays), :STAY_FIELDS] = stays
            offset += len(journey.edges)
        return True

    def _add_traversals(self, track: _Track, rows: Sequence[Traversal]) -> None:
        owner, nodes = track.owner, self._graph.store_index
        track.rows += rows
        for row in rows:
            times = known_from(row.completed_at, row.recorded_at) + 1, row.completed_at
            self.traversal_times.add((*times, owner))
            edge, device, proves = self._place(row)
            if row.is_abort and device >= 0:
                self.aborts.add((*times, device, owner))
            # A move with no usable times still shows where a carrier went, and that its device works.
            work = -1, -1, -1, 0
            for _, started_at, queued_at in clean_moves((row,), arrivals=track.arrivals):
                queue = -1 if queued_at is None else started_at - queued_at
                work = edge, device, queue, row.completed_at - started_at
            if row.outcome == COMPLETED:
                ends = nodes.get(row.from_node, -1), nodes.get(row.to_node, -1)
                self.finishes.add((*times, *work, *ends, proves, *track.identity, 0, owner))

    def _place(self, row: Traversal) -> tuple[int, int, int]:
        """Return the row's edge, the device that it counts for, and the device that certainly made the move.

        Each is -1 if there is none.
        """
        graph = self._graph
        edge, named = (
            graph.edge_of(row.from_node, row.to_node, row.device),
            graph.device_named(row.device or ""),
        )
        if edge < 0:
            return edge, named, named
        device = self._edge_devices[edge]
        if row.device and graph.device_names[edge]:
            return edge, device, named
        return edge, device, device if graph.next_car[edge] == edge else -1


def _made_order(call: Decision) -> tuple[int, int]:
    return call.decision_time, call.called_at


def _issued(command: Command | None) -> tuple[int, int] | None:
    """Return the first decision time at which the row counts, and its `decided_at`."""
    return (known_from(command.decided_at, command.recorded_at) + 1, command.decided_at) if command else None


def _known_order(row: Traversal) -> tuple[int, int]:
    return known_from(row.completed_at, row.recorded_at), row.seq
