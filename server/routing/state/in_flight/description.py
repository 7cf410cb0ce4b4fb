"""Describes an open command: its carrier, where it has been, and what it was promised."""

from collections.abc import Sequence
from typing import NamedTuple

from fabroute.server.routing.records import COMPLETED, SECOND, Command, Decision, Traversal, known_from
from fabroute.server.routing.state.in_flight.drift import standing_calls
from fabroute.server.routing.state.in_flight.rows import CommandEvidence
from fabroute.server.routing.state.in_flight.timeline import Plan


class Promise(NamedTuple):
    """The arrival times that a call was given. They are None if it got no route."""

    expected_at: int | None
    p90_at: int | None
    deadline: int | None

    @classmethod
    def of(cls, call: Decision) -> "Promise":
        expected_at, p90_at = (
            None if seconds is None else call.decision_time + round(seconds * SECOND)
            for seconds in (call.total_seconds, call.total_p90_seconds)
        )
        return cls(expected_at, p90_at, call.deadline)

    def is_missed_by(self, arrival: float) -> bool:
        return any(limit is not None and arrival > limit for limit in (self.p90_at, self.deadline))


class OpenCommand(NamedTuple):
    command_id: str
    # The rest of its plan, from the last node that it is known to have reached.
    route: Sequence[str]
    since: int
    # The probability that a carrier is really there, and the evidence for it.
    chance: float
    evidence: CommandEvidence
    moment: int
    # None if there is no plan, and the route is guessed from what most carriers do.
    plan: Plan | None
    # All the rows that are held. Some may be later than `moment`.
    decisions: Sequence[Decision]
    traversals: Sequence[Traversal]

    @property
    def calls(self) -> list[Decision]:
        return standing_calls(self.decisions, self.moment)

    @property
    def promise(self) -> Promise | None:
        """The promise of its first call."""
        return Promise.of(calls[0]) if (calls := self.calls) else None

    @property
    def set_out_at(self) -> int:
        row = self.plan and self.plan.command
        times = [call.decision_time for call in self.calls[:1]] + ([row.decided_at] if row else [])
        return min(times, default=self.since)

    @property
    def sources(self) -> list[Command | Decision]:
        """The rows that may give its carrier and destination: the command's row, then its calls, newest
        first.
        """
        row = self.plan and self.plan.command
        return [row, *self.calls[::-1]] if row else [*self.calls[::-1]]

    @property
    def carrier_id(self) -> str | None:
        return next((each.carrier_id for each in self.sources if each.carrier_id), None)

    @property
    def carrier_type(self) -> str | None:
        return next((each.carrier_type for each in self.sources if each.carrier_type), None)

    @property
    def priority(self) -> int | None:
        return next((each.priority for each in self.sources if each.priority is not None), None)

    @property
    def visited(self) -> list[str]:
        """The nodes that it is known to have left, in order."""
        known = (
            row for row in self.traversals if known_from(row.completed_at, row.recorded_at) < self.moment
        )
        left = [row.from_node for row in sorted(known, key=_seq) if row.outcome == COMPLETED]
        return [node for node in left if node not in self.route]


def _seq(row: Traversal) -> int:
    return row.seq
