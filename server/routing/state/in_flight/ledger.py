"""Commands, decisions and traversals, laid out for as-of reading."""

from collections.abc import Iterable, Sequence
from functools import lru_cache
from hashlib import blake2b
from itertools import pairwise
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from fabroute.server.routing.compiled import Ints, compiled
from fabroute.server.routing.feeds import COMMANDS
from fabroute.server.routing.network.reference import Reference
from fabroute.server.routing.network.trips import clean_moves
from fabroute.server.routing.records import COMPLETED, MINUTE, Command, Decision, Traversal, known_from
from fabroute.server.routing.state.in_flight.timeline import NO_STAY, plans, stays
from fabroute.server.routing.state.row_store import LONG_AGO, NEVER, RowStore

COUNTS_FROM = 0
# A step is an edge of a plan. While the carrier is at it, it and the next STEPS_AFTER rows are still to come.
COUNTS_UNTIL, SINCE, STEP_EDGE, STEPS_AFTER, OWNER = range(1, 6)
# ANY_CAR: the plan does not say which of several devices. ORDERED: when the command was first heard of.
ANY_CAR, BASIS, PRIORITY, CARRIER, ORDERED, END_NODE = range(6, 12)
# What a step rests on: a plan in force, advice that no row has borne out yet, or, from GUESSED_AFTER up,
# the habit of carriers that finish the edge with that number.
PLANNED, UNCONFIRMED, GUESSED_AFTER = range(3)
# A finish is a completed traversal. Times are in microseconds, and -1 is unknown.
FINISHED_AT, FINISH_EDGE, FINISH_DEVICE, QUEUE, TRANSFER = range(1, 6)
# Its command's priority and carrier are known only from FINISH_ORDERED on.
FINISH_PRIORITY, FINISH_CARRIER, FINISH_ORDERED = range(6, 9)
# An abort has COUNTS_FROM, FINISHED_AT and this.
ABORT_DEVICE = 2
# Where the site logs its commands, advice that no row has borne out after this long went unused.
_ADVICE_LASTS = 5 * MINUTE


class _Order(NamedTuple):
    priority: int
    # Zero where the carrier is not known.
    carrier: int
    known_from: int


@lru_cache(4096)
def owner_of(command_id: str) -> int:
    """A number for a command that does not depend on the order of loading."""
    return int.from_bytes(blake2b(command_id.encode(errors="replace"), digest_size=7).digest())


class Ledger:
    def __init__(self, reference: Reference) -> None:
        self._graph = reference.graph
        self._edge_devices: list[int] = reference.graph.edge_device.tolist()
        self._expiry = reference.expiry
        self._logs_commands = COMMANDS in reference.silence_limits
        self._onward = onward = reference.onward_moves
        self._usual_priority = reference.service_order.usual_priority
        self._placeholders = frozenset(reference.placeholder_carriers)
        self.steps = RowStore(12)
        self.finishes = RowStore(9)
        self.aborts = RowStore(3)
        # For each edge: the odds that a carrier last seen finishing it has simply arrived.
        self.guess_odds = onward.ends / onward.chance.clip(1e-9) if onward else np.zeros(0)
        # When each row counts from, and its own time: the signs that a feed is alive.
        self.command_times = RowStore(2)
        self.traversal_times = RowStore(2)
        self._last_activity: dict[str, int] = {}
        self._steps_end: dict[str, int] = {}

    def put(
        self,
        command_id: str,
        command: Command | None,
        traversals: Iterable[Traversal],
        decisions: Sequence[Decision],
    ) -> None:
        rows = sorted(traversals, key=lambda row: (known_from(row.completed_at, row.recorded_at), row.seq))
        issued = (
            [(known_from(command.decided_at, command.recorded_at) + 1, command.decided_at)] if command else []
        )
        moved = [(known_from(row.completed_at, row.recorded_at) + 1, row.completed_at) for row in rows]
        self.command_times.put(command_id, issued)
        self.traversal_times.put(command_id, moved)
        sources = self._orders(command, decisions)
        first = min(sources, key=attrgetter("known_from"), default=_Order(self._usual_priority, 0, NEVER))
        steps = self._steps(owner_of(command_id), command, rows, decisions, first.known_from)
        self.steps.put(command_id, steps)
        self._steps_end.pop(command_id, None)
        if steps:
            self._steps_end[command_id] = max(
                step[COUNTS_UNTIL] * (step[COUNTS_FROM] != NEVER) for step in steps
            )
        self.finishes.put(command_id, self._finishes(rows, first))
        self.aborts.put(command_id, self._aborts(rows))
        times = [own for _, own in issued + moved] + [decision.decision_time for decision in decisions]
        if times:
            self._last_activity[command_id] = max(times)
        else:
            self._last_activity.pop(command_id, None)

    def forget_before(self, moment: int) -> None:
        for command_id in [key for key, last in self._last_activity.items() if last < moment]:
            self.put(command_id, None, (), ())

    def forget_steps_before(self, moment: int) -> None:
        """A command's moves matter for hours, and its plan only while it is under way."""
        for command_id in [key for key, end in self._steps_end.items() if end <= moment]:
            self.steps.put(command_id, ())
            del self._steps_end[command_id]

    def _orders(self, command: Command | None, decisions: Sequence[Decision]) -> list[_Order]:
        orders = [
            self._order(call, call.decision_time)
            for call in sorted(decisions, key=lambda call: call[1:3])[:1]
        ]
        if command:
            orders.append(self._order(command, known_from(command.decided_at, command.recorded_at) + 1))
        return orders

    def _order(self, source: Command | Decision, heard_at: int) -> _Order:
        carrier = source.carrier_id
        return _Order(
            self._usual_priority if source.priority is None else source.priority,
            owner_of(carrier) if carrier and carrier not in self._placeholders else 0,
            heard_at,
        )

    def _steps(
        self,
        owner: int,
        command: Command | None,
        rows: Sequence[Traversal],
        decisions: Sequence[Decision],
        ordered: int,
    ) -> list[tuple[int, ...]]:
        graph, planned_from = self._graph, NEVER
        steps: list[tuple[int, ...]] = []
        for plan in plans(command, decisions):
            pairs = list(pairwise(plan.path))
            if not (pairs and (source := plan.command or plan.decision)):
                continue
            planned_from = min(planned_from, plan.start)
            order = (*self._order(source, ordered), graph.node_index.get(plan.path[-1], -1))
            named = plan.decision.devices if plan.decision else None
            devices = named if named and len(named) == len(pairs) else [""] * len(pairs)
            for place, (start, end, since) in enumerate(stays(plan, pairs, rows, self._expiry)):
                basis, cars = PLANNED, graph.cars.get(pairs[place], (-1,))
                if place == 0 and self._logs_commands and not plan.command:
                    basis, end = UNCONFIRMED, min(end, since + _ADVICE_LASTS + 1)
                edge = graph.edge_of(*pairs[place], devices[place]) if len(cars) > 1 else cars[0]
                any_car = len(cars) > 1 and not devices[place]
                steps.append((start, end, since, edge, len(pairs) - place - 1, owner, any_car, basis, *order))
        return steps + self._guessed_steps(owner, rows, planned_from)

    def _guessed_steps(
        self, owner: int, rows: Sequence[Traversal], planned_from: int
    ) -> list[tuple[int, ...]]:
        """With no plan, a carrier is taken to go on as others have from the edge that it last finished."""
        if self._onward is None:
            return []
        graph, unknown = self._graph, (self._usual_priority, 0, NEVER, -1)
        starts = [known_from(row.completed_at, row.recorded_at) + 1 for row in rows]
        steps: list[tuple[int, ...]] = []
        newest = LONG_AGO
        for row, start, following in zip(rows, starts, [*starts[1:], NEVER], strict=False):
            finished = graph.edge_of(row.from_node, row.to_node, row.device)
            end, newest = (
                min(following, planned_from, row.completed_at + self._expiry + 1),
                max(newest, row.completed_at),
            )
            if finished < 0 or row.outcome != COMPLETED or row.completed_at < newest or start >= end:
                continue
            route = self._onward.likely_route(finished)
            for place, edge in enumerate(route):
                stay = NO_STAY if place else (start, end, row.completed_at)
                any_car = graph.next_car[edge] != edge
                steps.append(
                    (*stay, edge, len(route) - place - 1, owner, any_car, GUESSED_AFTER + finished, *unknown)
                )
        return steps

    def _place(self, row: Traversal) -> tuple[int, int]:
        """Its edge and its device, or -1."""
        edge = self._graph.edge_of(row.from_node, row.to_node, row.device)
        return edge, self._edge_devices[edge] if edge >= 0 else self._graph.device_index.get(
            row.device or "", -1
        )

    def _finishes(self, rows: Sequence[Traversal], order: _Order) -> list[tuple[int, ...]]:
        finishes: list[tuple[int, ...]] = []
        for row, started_at, queued_at in clean_moves(rows):
            counts_from = known_from(row.completed_at, row.recorded_at) + 1
            queue = -1 if queued_at is None else started_at - queued_at
            finishes.append(
                (
                    counts_from,
                    row.completed_at,
                    *self._place(row),
                    queue,
                    row.completed_at - started_at,
                    *order,
                )
            )
        return finishes

    def _aborts(self, rows: Sequence[Traversal]) -> list[tuple[int, ...]]:
        aborted = ((row, self._place(row)[1]) for row in rows if row.is_abort)
        return [
            (known_from(row.completed_at, row.recorded_at) + 1, row.completed_at, device)
            for row, device in aborted
            if device >= 0
        ]


@compiled
def newest_known(times: Ints, moment: int) -> int:
    newest = LONG_AGO
    for row in range(len(times)):
        if times[row, COUNTS_FROM] <= moment and times[row, 1] > newest:
            newest = times[row, 1]
    return newest
