"""Where one command's carrier is believed to be, for every decision time."""

from collections import deque
from collections.abc import Iterator, Sequence
from itertools import pairwise
from operator import attrgetter
from typing import NamedTuple

from fabroute.server.routing.records import COMPLETED, Command, Decision, Traversal, known_from
from fabroute.server.routing.state.row_store import NEVER


class Plan(NamedTuple):
    """The route in force for decision times in [start, end)."""

    start: int
    end: int
    made_at: int
    path: Sequence[str]
    # The row and the call that it rests on. A call is left out where the row has another route.
    command: Command | None = None
    decision: Decision | None = None


# For decision times in [start, end) the carrier has been at this edge since `since`: (start, end, since).
Stay = tuple[int, int, int]
NO_STAY: Stay = (NEVER, NEVER, 0)


def plans(command: Command | None, decisions: Sequence[Decision]) -> Iterator[Plan]:
    """The latest call counts until the command's row is known; after that, only a call from a relay does."""
    row_from = known_from(command.decided_at, command.recorded_at) + 1 if command else NEVER
    over = max(row_from, command.ended_at + 1) if command and command.ended_at is not None else NEVER
    changes = sorted(time for time in {row_from, *(d.decision_time for d in decisions)} if time < over)
    # By time, so that one pass finds the latest call that counts at each change.
    due, latest = deque(sorted(decisions, key=attrgetter("decision_time"))), None
    for start, end in pairwise([*changes, over]):
        while due and due[0].decision_time <= start:
            decision = due.popleft()
            if latest is None or _call_order(decision) > _call_order(latest):
                latest = decision
        row = command if start >= row_from else None
        if row and not (latest and _reroutes(latest, row)):
            agreeing = latest if latest and tuple(latest.path) == tuple(row.path) else None
            yield Plan(start, end, row.decided_at, row.path, row, agreeing)
        elif latest:
            yield Plan(start, end, latest.decision_time, latest.path, row, latest)


def _call_order(decision: Decision) -> tuple[int, int, tuple[str, ...]]:
    return decision.called_at, decision.decision_time, tuple(decision.path)


def _reroutes(decision: Decision, command: Command) -> bool:
    from_relay = decision.origin != command.origin and decision.decision_time >= command.decided_at
    return from_relay and len(decision.path) > 0


def stays(
    plan: Plan, edges: list[tuple[str, str]], traversals: Sequence[Traversal], expiry: int
) -> list[Stay]:
    """One stay for each of the plan's edges. `traversals` are in the order they became known."""
    found = [NO_STAY] * len(edges)
    position, start, since = 0, plan.start, plan.made_at
    end = plan.end
    for row in traversals:
        seen = max(plan.start, known_from(row.completed_at, row.recorded_at) + 1)
        if seen >= end or position == len(edges):
            break
        edge = (row.from_node, row.to_node)
        if edge not in edges:
            before_plan = row.completed_at <= plan.made_at or row.to_node == plan.path[0]
            if not before_plan and row.from_node != row.to_node:
                end = seen
        elif row.outcome != COMPLETED:
            if row.completed_at > plan.made_at and start != NEVER:
                # The carrier counts again only if it is seen to move on.
                found[position] = (start, min(seen, since + expiry + 1), since)
                start = NEVER
        elif edges[position] == edge or edge in edges[position:]:
            if start != NEVER:
                found[position] = (start, min(seen, since + expiry + 1), since)
            position, start, since = edges.index(edge, position) + 1, seen, row.completed_at
    if position < len(edges) and start != NEVER:
        found[position] = (start, min(end, since + expiry + 1), since)
    return found
