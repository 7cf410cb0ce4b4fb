"""Commands with their cleaned queue and transfer times."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

from fabroute.server.routing.records import COMPLETED, DAY, SECOND, Log, Traversal, known_from

# A time more than this before a row's completion is taken to be a placeholder, such as 1900 or 1970.
_LONGEST_EDGE = 7 * DAY

CLEANING_RULES = {
    "started_before_queued": "started before they were queued: wait taken as zero",
    "queued_at_inferred": "had no queued_at: the previous edge's completion was used",
    "queue_unknown": "had no queued_at and no previous edge: used only for transfer time",
    "aborted": "were not completed: left out",
    "transfer_unknown": "had no start, or ended before it: left out",
    "not_an_edge": "had a blank node, or the same node at both ends: left out",
}


class Hop(NamedTuple):
    """An edge as the log names it. The device is empty where none is named."""

    from_node: str
    to_node: str
    device: str


class Move(NamedTuple):
    """A completed traversal that can be learned from."""

    row: Traversal
    started_at: int
    # None if the log does not give it.
    queued_at: int | None

    @property
    def edge(self) -> tuple[str, str]:
        return self.row.from_node, self.row.to_node

    @property
    def queue_seconds(self) -> float:
        return math.nan if self.queued_at is None else (self.started_at - self.queued_at) / SECOND

    @property
    def transfer_seconds(self) -> float:
        return (self.row.completed_at - self.started_at) / SECOND


class Trip(NamedTuple):
    command_id: str
    decided_at: int
    # Empty if the command has no row, and is known only from its traversals.
    plan: Sequence[str]
    carrier_type: str | None
    priority: int | None
    moves: Sequence[Move]


def clean_moves(
    traversals: Iterable[Traversal],
    touched: Counter[str] | None = None,
    arrivals: dict[str, int] | None = None,
) -> Iterator[Move]:
    """Clean the times of one command's rows. A row uses information only from the rows before it.

    `arrivals` carries that information from one call to the next.
    """
    arrivals = {} if arrivals is None else arrivals
    for row in traversals:
        earliest = row.completed_at - _LONGEST_EDGE
        stated = row.queued_at is not None and row.queued_at >= earliest
        queued_at = row.queued_at if stated else arrivals.get(row.from_node)
        if queued_at is not None and queued_at < earliest:
            queued_at = None
        rule = None
        if row.outcome != COMPLETED:
            rule = "aborted"
        elif not row.from_node.strip() or not row.to_node.strip() or row.from_node == row.to_node:
            rule = "not_an_edge"
        elif row.started_at is None or not earliest <= row.started_at <= row.completed_at:
            rule = "transfer_unknown"
        else:
            if queued_at is None:
                rule = "queue_unknown"
            elif not stated:
                rule = "queued_at_inferred"
            elif row.started_at < queued_at:
                rule = "started_before_queued"
            yield Move(row, row.started_at, None if queued_at is None else min(queued_at, row.started_at))
        if row.outcome == COMPLETED:
            arrivals[row.to_node] = row.completed_at
        if rule and touched is not None:
            touched[rule] += 1


def traversals_by_command(traversals: Iterable[Traversal]) -> dict[str, list[Traversal]]:
    grouped: defaultdict[str, list[Traversal]] = defaultdict(list)
    for row in traversals:
        grouped[row.command_id].append(row)
    return grouped


def known_trips(log: Log, start: int, until: int, touched: Counter[str] | None = None) -> list[Trip]:
    """Return the commands decided from `start` on, oldest first, with the rows known before `until`."""
    commands = {c.command_id: c for c in log.commands if known_from(c.decided_at, c.recorded_at) < until}
    known = (row for row in log.traversals if known_from(row.completed_at, row.recorded_at) < until)
    trips = []
    for command_id, rows in traversals_by_command(known).items():
        command = commands.get(command_id)
        decided_at = command.decided_at if command else min(_earliest_time(row) for row in rows)
        if decided_at < start:
            continue
        moves = list(clean_moves(sorted(rows, key=lambda row: row.seq), touched))
        if moves and command:
            trips.append(
                Trip(command_id, decided_at, command.path, command.carrier_type, command.priority, moves)
            )
        elif moves:
            trips.append(Trip(command_id, decided_at, (), None, None, moves))
    return sorted(trips, key=lambda trip: (trip.decided_at, trip.command_id))


def _earliest_time(row: Traversal) -> int:
    times = (row.queued_at, row.started_at, row.completed_at)
    return min(time for time in times if time is not None and time >= row.completed_at - _LONGEST_EDGE)


def has_arrived(trip: Trip) -> bool:
    """Return True if the moves cover the whole route."""
    rows = [move.row for move in trip.moves]
    joined = all(first.to_node == second.from_node for first, second in pairwise(rows))
    return joined and (
        not trip.plan or (trip.plan[0], trip.plan[-1]) == (rows[0].from_node, rows[-1].to_node)
    )


def is_whole(trip: Trip) -> bool:
    """Return True if the moves cover the whole route, and every time is known."""
    return has_arrived(trip) and all(move.queued_at is not None for move in trip.moves)
