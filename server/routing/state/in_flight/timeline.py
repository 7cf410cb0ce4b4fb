"""Works out where one command's carrier is believed to be, at every decision time."""

from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise
from operator import attrgetter
from typing import NamedTuple

from fabroute.server.routing.records import COMPLETED, NEVER, Command, Decision, Traversal, known_from


class Plan(NamedTuple):
    """The route that applies for decision times in [start, end)."""

    start: int
    end: int
    made_at: int
    path: Sequence[str]
    # The row and the call that the plan comes from. The call is None if the row has a different route.
    command: Command | None = None
    decision: Decision | None = None
    # True if the path is from the call, and false if it is from the row.
    advised: bool = False


# (start, end, since): for decision times in [start, end), the carrier has been at this edge since `since`.
Stay = tuple[int, int, int]
NO_STAY: Stay = (NEVER, NEVER, 0)


def plans(command: Command | None, decisions: Sequence[Decision]) -> Iterator[Plan]:
    """Yield the command's plans in order of time.

    The latest call applies until the command's row is known. After that, a call applies only if it asks
    again. A cancellation ends every earlier plan, and the next call reopens the command.
    """
    row_from = known_from(command.decided_at, command.recorded_at) + 1 if command else NEVER
    over = max(row_from, command.ended_at + 1) if command and command.ended_at is not None else NEVER
    changes = sorted(time for time in {row_from, *(d.decision_time for d in decisions)} if time < over)
    # Sorted by time, so that one pass finds the latest call at each change.
    due, latest = deque(sorted(decisions, key=attrgetter("decision_time"))), None
    row_cancelled = False
    for start, end in pairwise([*changes, over]):
        while due and due[0].decision_time <= start:
            decision = due.popleft()
            if latest is None or _call_order(decision) > _call_order(latest):
                latest = decision
            row_cancelled |= bool(
                command and decision.cancels and decision.decision_time >= command.decided_at
            )
        row = command if start >= row_from else None
        if latest and row_cancelled and (latest.cancels or latest.path):
            yield Plan(start, end, latest.decision_time, latest.path, row, latest, advised=True)
        elif row and not (latest and _reroutes(latest, row)):
            agreeing = latest if latest and tuple(latest.path) == tuple(row.path) else None
            yield Plan(start, end, row.decided_at, row.path, row, agreeing)
        elif latest:
            yield Plan(start, end, latest.decision_time, latest.path, row, latest, advised=True)


def _call_order(decision: Decision) -> tuple[int, int, tuple[str, ...]]:
    return decision.called_at, decision.decision_time, tuple(decision.path)


def _reroutes(decision: Decision, command: Command) -> bool:
    asked_again = decision.asked_again or decision.origin != command.origin
    return bool(asked_again and decision.decision_time >= command.decided_at and decision.path)


def journeys(plans: Iterable[Plan], traversals: Sequence[Traversal], expiry: int) -> Iterator["Journey"]:
    """Yield a journey for each plan. If a move shows that advice was not followed, use the row's path."""
    for plan in plans:
        if len(plan.path) > 1:
            journey = Journey(plan, expiry)
            journey.see(traversals)
            yield journey
            if journey.ignored_from is not None and (row := plan.command):
                own = Plan(journey.ignored_from, plan.end, row.decided_at, row.path, row)
                yield from journeys([own], traversals, expiry)


class Journey:
    """A carrier's progress along one plan, with a stay for each edge.

    After a move that was aborted or off the plan, its position is unknown until it moves on the plan again.
    """

    __slots__ = ("_expiry", "_since", "_start", "edges", "ignored_from", "plan", "position", "stays")

    def __init__(self, plan: Plan, expiry: int) -> None:
        self.plan, self.edges, self._expiry = plan, list(pairwise(plan.path)), expiry
        self.stays = [NO_STAY] * len(self.edges)
        self.position, self._start, self._since = 0, plan.start, plan.made_at
        self.ignored_from: int | None = None
        if plan.advised and plan.decision and plan.decision.waiting_since is not None:
            self._since = plan.decision.waiting_since
        self._stay_until(plan.end)

    def see(self, traversals: Iterable[Traversal]) -> bool:
        """Apply traversals, given in the order in which they became known.

        Return False if all of them came too late to affect this plan.
        """
        plan, edges, mattered = self.plan, self.edges, False
        for row in traversals:
            seen = max(plan.start, known_from(row.completed_at, row.recorded_at) + 1)
            if seen >= plan.end or self.position == len(edges) or self.ignored_from is not None:
                break
            edge, mattered = (row.from_node, row.to_node), True
            expected = edge == edges[self.position]
            if not expected and edge not in edges:
                before_plan = row.completed_at <= plan.made_at or row.to_node == plan.path[0]
                if not before_plan and row.from_node != row.to_node:
                    self._lose_sight(seen)
                    self.ignored_from = seen if plan.advised else None
            elif row.outcome != COMPLETED:
                if row.completed_at > plan.made_at:
                    self._lose_sight(seen)
            elif expected or edge in edges[self.position :]:
                self._stay_until(seen)
                self.position = edges.index(edge, self.position) + 1
                self._start, self._since = seen, row.completed_at
        if mattered:
            self._stay_until(plan.end)
        return mattered

    def _lose_sight(self, seen: int) -> None:
        self._stay_until(seen)
        self._start = NEVER

    def _stay_until(self, end: int) -> None:
        if self.position < len(self.edges) and self._start != NEVER:
            self.stays[self.position] = self._start, min(end, self._since + self._expiry + 1), self._since
