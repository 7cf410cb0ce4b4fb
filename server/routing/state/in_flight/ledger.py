"""Commands, decisions and traversals, laid out for as-of reading."""

from collections.abc import Iterable, Sequence
from hashlib import blake2b
from itertools import pairwise

from fabroute.server.routing.compiled import Ints, compiled
from fabroute.server.routing.network.reference import Reference
from fabroute.server.routing.network.trips import clean_moves
from fabroute.server.routing.records import Command, Decision, Traversal, known_from
from fabroute.server.routing.state.in_flight.timeline import plans, stays
from fabroute.server.routing.state.row_store import LONG_AGO, RowStore

COUNTS_FROM = 0
# A step is an edge of a plan. While the carrier is at it, it and the next STEPS_AFTER rows are still to come.
COUNTS_UNTIL, SINCE, STEP_EDGE, STEPS_AFTER, OWNER = range(1, 6)
# A finish is a completed traversal. Times are in microseconds, and -1 is unknown.
FINISHED_AT, FINISH_EDGE, FINISH_DEVICE, QUEUE, TRANSFER = range(1, 6)


def owner_of(command_id: str) -> int:
    """A number for a command that does not depend on the order of loading."""
    return int.from_bytes(blake2b(command_id.encode(errors="replace"), digest_size=7).digest())


class Ledger:
    def __init__(self, reference: Reference) -> None:
        self._graph = reference.graph
        self._edge_devices = reference.graph.edge_device.tolist()
        self._expiry = reference.expiry
        self.steps = RowStore(6)
        self.finishes = RowStore(6)
        # When each row counts from, and its own time: the signs that a feed is alive.
        self.command_times = RowStore(2)
        self.traversal_times = RowStore(2)
        self._last_activity: dict[str, int] = {}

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
        self.steps.put(command_id, self._steps(command_id, command, rows, decisions))
        self.finishes.put(command_id, self._finishes(rows))
        times = [own for _, own in issued + moved] + [decision.decision_time for decision in decisions]
        if times:
            self._last_activity[command_id] = max(times)
        else:
            self._last_activity.pop(command_id, None)

    def forget_before(self, moment: int) -> None:
        for command_id in [key for key, last in self._last_activity.items() if last < moment]:
            self.put(command_id, None, (), ())

    def _steps(
        self,
        command_id: str,
        command: Command | None,
        rows: Sequence[Traversal],
        decisions: Sequence[Decision],
    ) -> list[tuple[int, ...]]:
        owner = owner_of(command_id)
        edge_index = self._graph.edge_index
        steps: list[tuple[int, ...]] = []
        for plan in plans(command, decisions):
            edges = list(pairwise(plan.path))
            after = len(edges)
            for edge, stay in zip(edges, stays(plan, edges, rows, self._expiry), strict=True):
                after -= 1
                steps.append((*stay, edge_index.get(edge, -1), after, owner))
        return steps

    def _finishes(self, rows: Sequence[Traversal]) -> list[tuple[int, ...]]:
        finishes: list[tuple[int, ...]] = []
        for row, started_at, queued_at in clean_moves(rows):
            edge = self._graph.edge_index.get((row.from_node, row.to_node), -1)
            device = (
                self._edge_devices[edge] if edge >= 0 else self._graph.device_index.get(row.device or "", -1)
            )
            counts_from = known_from(row.completed_at, row.recorded_at) + 1
            queue = -1 if queued_at is None else started_at - queued_at
            finishes.append(
                (counts_from, row.completed_at, edge, device, queue, row.completed_at - started_at)
            )
        return finishes


@compiled
def newest_known(times: Ints, moment: int) -> int:
    newest = LONG_AGO
    for row in range(len(times)):
        if times[row, COUNTS_FROM] <= moment and times[row, 1] > newest:
            newest = times[row, 1]
    return newest
