"""The question about the carriers under way, and its answer, free of any transport."""

from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from fabroute.server.routing.state.in_flight.description import OpenCommand
from fabroute.server.routing.state.in_flight.rows import CommandEvidence

MAX_DELIVERIES = 5000
# A guess from habit is no plan, and a command whose carrier has moved on under another is over.
_NOT_LISTED = CommandEvidence.HABIT, CommandEvidence.MOVED_ON


class StaleData(Exception):
    """A feed has been silent for so long that no carrier's place is known."""


class TooManyDeliveries(Exception):
    """More commands are open than one answer lists."""


def _any_time(set_out_at: int) -> bool:
    return True


@dataclass(slots=True)
class Poll:
    decision_time: int
    reroutes_only: bool = False
    # Empty: all that are open.
    command_ids: Collection[str] = frozenset()
    # Whether a command that set out at that time may be named for a reroute.
    may_reroute: Callable[[int], bool] = _any_time

    def wanted(self, commands: Sequence[OpenCommand]) -> list[tuple[int, OpenCommand]]:
        """Each with its place among those given."""
        wanted = [
            (number, command)
            for number, command in enumerate(commands)
            if command.evidence not in _NOT_LISTED
            and (not self.command_ids or command.command_id in self.command_ids)
        ]
        if len(wanted) > MAX_DELIVERIES:
            raise TooManyDeliveries(
                f"{len(wanted):,} commands are open, and one answer lists at most {MAX_DELIVERIES:,}. "
                "Ask about fewer with command_ids, or end the commands that are over."
            )
        return wanted

    def in_order(self, deliveries: Iterable["Delivery"]) -> list["Delivery"]:
        return sorted(
            (each for each in deliveries if each.reroute or not self.reroutes_only),
            key=lambda each: (-each.reroute.saving_seconds if each.reroute else 0.0, each.command.command_id),
        )


class Reroute(NamedTuple):
    # From the first node of the delivery's route.
    route: Sequence[str]
    saving_seconds: float
    reason: str


@dataclass(slots=True)
class Delivery:
    command: OpenCommand
    # Both are None where its route is closed until further notice, or has an edge that is not known.
    expected_at: int | None = None
    p90_at: int | None = None
    late: bool = False
    reroute: Reroute | None = None
