"""The request for the carriers under way, and its answer, independent of gRPC."""

from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from fabroute.server.routing.state.in_flight.description import OpenCommand
from fabroute.server.routing.state.in_flight.rows import CommandEvidence

MAX_DELIVERIES = 5000
# A guessed route is not a plan, and a command is over if its carrier has moved under a newer one.
_NOT_LISTED = CommandEvidence.HABIT, CommandEvidence.MOVED_ON


class StaleData(Exception):
    """A feed has been silent for so long that the carriers' positions are unknown."""


class TooManyDeliveries(Exception):
    """More commands are open than one answer can list."""


def _any_time(set_out_at: int) -> bool:
    return True


def never(set_out_at: int) -> bool:
    return False


@dataclass(slots=True)
class Poll:
    decision_time: int
    reroutes_only: bool = False
    # If empty, all open commands are listed.
    command_ids: Collection[str] = frozenset()
    # Says whether a command that started at a given time may be offered a reroute.
    may_reroute: Callable[[int], bool] = _any_time

    def wanted(self, commands: Sequence[OpenCommand]) -> list[tuple[int, OpenCommand]]:
        """Return the commands to list, each with its index in `commands`."""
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

    def in_order(self, deliveries: Iterable["OpenDelivery"]) -> list["OpenDelivery"]:
        return sorted(
            (each for each in deliveries if each.reroute or not self.reroutes_only),
            key=lambda each: (-each.reroute.saving_seconds if each.reroute else 0.0, each.command.command_id),
        )


class Reroute(NamedTuple):
    # It starts at the first node of the delivery's route.
    route: Sequence[str]
    saving_seconds: float
    reason: str


@dataclass(slots=True)
class OpenDelivery:
    command: OpenCommand
    # Both are None where its route is closed until further notice, or has an edge that is not known.
    expected_at: int | None = None
    p90_at: int | None = None
    late: bool = False
    reroute: Reroute | None = None
