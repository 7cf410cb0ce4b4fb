"""The rows that decisions are made from. Training, the twin and the server all fill one of these."""

from collections.abc import Iterable, Sequence

from fabroute.server.routing.feeds import COMMANDS, TELEMETRY, is_stale
from fabroute.server.routing.network.reference import Reference
from fabroute.server.routing.records import MINUTE, Bucket, Closure, Command, Decision, Event, Traversal
from fabroute.server.routing.state.buckets import telemetry_cutoff
from fabroute.server.routing.state.closures import ClosedEdges
from fabroute.server.routing.state.in_flight.ledger import Ledger
from fabroute.server.routing.state.readings import Readings
from fabroute.server.routing.state.row_store import LONG_AGO
from fabroute.server.routing.state.telemetry import Telemetry

_FORGET_EVERY = 10 * MINUTE


class PlantState:
    """It applies the as-of rules itself, so it may hold rows from after a decision time. Not thread-safe."""

    def __init__(self, reference: Reference) -> None:
        self._reference = reference
        self.ledger = Ledger(reference)
        self.telemetry = Telemetry(reference.graph)
        self.readings = Readings(reference.graph)
        self.closed_edges = ClosedEdges(reference.graph)
        self._forgotten_at = LONG_AGO

    @property
    def closures(self) -> list[Closure]:
        return self.closed_edges.closures

    def put_command(
        self,
        command_id: str,
        command: Command | None,
        traversals: Iterable[Traversal],
        decisions: Sequence[Decision],
    ) -> None:
        """Replace all that is held on this command."""
        self.ledger.put(command_id, command, traversals, decisions)

    def put_minutes(self, start: int, end: int, buckets: Iterable[Bucket]) -> None:
        """Replace the minutes in [start, end)."""
        self.telemetry.put(start, end, buckets)

    def put_readings(self, start: int, end: int, readings: Iterable[Event]) -> None:
        """Replace the events of READING_KINDS that were observed in [start, end)."""
        self.readings.put(start, end, readings)

    def put_closures(self, closures: Iterable[Closure]) -> None:
        """Replace them all."""
        self.closed_edges = ClosedEdges(self._reference.graph, closures)

    def forget_before(self, moment: int) -> None:
        """Free rows that no decision from `moment` on can need. Cheap enough to call for every decision."""
        if abs(moment - self._forgotten_at) >= _FORGET_EVERY:
            self._forgotten_at = moment
            self.ledger.forget_before(moment - self._reference.command_lookback)
            self.ledger.forget_steps_before(moment)
            self.readings.forget_before(moment)
            self.telemetry.put(LONG_AGO, moment - self._reference.telemetry_lookback, ())

    def stale_feeds(self, moment: int) -> list[str]:
        limits = self._reference.silence_limits
        return [
            feed
            for feed, limit in limits.items()
            if is_stale(feed, self._heard_until(feed, moment), moment, limit)
        ]

    def _heard_until(self, feed: str, moment: int) -> int:
        if feed == TELEMETRY:
            return telemetry_cutoff(moment) - self.telemetry.silence(moment)
        times = self.ledger.command_times if feed == COMMANDS else self.ledger.traversal_times
        return times.newest_known(moment)
