"""Compares predicted with actual times, for carriers that followed this server's advice to the end."""

from collections import OrderedDict
from collections.abc import Sequence
from itertools import pairwise

from fabroute.server.observability.metrics import Metrics
from fabroute.server.routing.answer import CandidateScore
from fabroute.server.routing.network.trips import clean_moves
from fabroute.server.routing.records import Traversal

_MAX_WATCHED = 20_000


class LiveError:
    """Only the mirror's thread uses this. It feeds the metrics, and never affects an answer."""

    def __init__(self, metrics: Metrics) -> None:
        self._metrics = metrics
        self._watched: OrderedDict[str, tuple[Sequence[str], float, float]] = OrderedDict()

    def expect(self, command_id: str, chosen: CandidateScore | None) -> None:
        self._watched.pop(command_id, None)
        if chosen is not None:
            self._watched[command_id] = chosen.path, chosen.total_seconds, chosen.total_p90_seconds
            if len(self._watched) > _MAX_WATCHED:
                self._watched.popitem(last=False)

    def see(self, command_id: str, traversals: Sequence[Traversal]) -> None:
        """Call this with all of a command's rows, whenever they change."""
        if command_id not in self._watched:
            return
        path, predicted, p90 = self._watched[command_id]
        if len(traversals) < len(path) - 1 or all(row.to_node != path[-1] for row in traversals):
            return
        moves = list(clean_moves(sorted(traversals, key=lambda row: row.seq)))[1 - len(path) :]
        if [move.edge for move in moves] != list(pairwise(path)):
            return
        del self._watched[command_id]
        if all(move.queued_at is not None for move in moves):
            actual = sum(move.queue_seconds + move.transfer_seconds for move in moves)
            self._metrics.delivered(predicted, p90, actual)
