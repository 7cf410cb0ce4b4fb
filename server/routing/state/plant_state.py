"""The rows that decisions are made from. Training, the twin and the server each fill a PlantState."""

from collections.abc import Iterable, Sequence

from fabroute.server.routing.feeds import COMMANDS, TELEMETRY, is_stale
from fabroute.server.routing.network.reference import Reference
from fabroute.server.routing.network.usual_times import UsualTimes
from fabroute.server.routing.records import LONG_AGO, Bucket, Closure, Command, Decision, Event, Traversal
from fabroute.server.routing.state.buckets import telemetry_cutoff
from fabroute.server.routing.state.closures import ClosedEdges
from fabroute.server.routing.state.in_flight.ledger import TIDY_EVERY, Ledger
from fabroute.server.routing.state.picture import Baseline, Picture
from fabroute.server.routing.state.readings import Readings
from fabroute.server.routing.state.stock import Stores, edges_into_full
from fabroute.server.routing.state.telemetry import Telemetry


class PlantState:
    """It ignores rows that were not known at the decision time, so it may hold later ones.

    Not thread-safe.
    """

    def __init__(self, reference: Reference) -> None:
        self._reference = reference
        self.ledger = Ledger(reference)
        self.telemetry = Telemetry(reference.graph)
        self.readings = Readings(reference)
        self.closed_edges = ClosedEdges(reference.graph)
        self._forgotten_at = LONG_AGO
        self._baseline: Baseline | None = None
        self._picture: Picture | None = None

    def picture(self, moment: int, usual: UsualTimes | None = None) -> Picture:
        """Return the picture at this moment. It is cached until the moment or a row changes."""
        usual = usual or self._reference.usual
        if self._baseline is None or self._baseline.usual is not usual:
            self._baseline, self._picture = Baseline.of(self._reference, usual), None
        if self._picture is None or self._picture.moment != moment:
            standing = self.readings.at(moment)
            self._picture = Picture(self._baseline, self.ledger, standing, self.closed_edges, moment)
        return self._picture

    def prepare(self, moment: int) -> None:
        """Compute what changes only once a minute. A server does this while it waits for the database.

        It affects no answer, because a row that is put afterwards discards whatever depends on it.
        """
        self.telemetry.windows(moment)
        self.readings.at(moment)
        self.ledger.track_record.drift(moment)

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
        """Replace all the rows that are held for this command."""
        self._picture = None
        self.ledger.put(command_id, command, traversals, decisions)

    def put_minutes(self, start: int, end: int, buckets: Iterable[Bucket]) -> None:
        """Replace the minutes in [start, end)."""
        self.telemetry.put(start, end, buckets)

    def put_readings(self, start: int, end: int, readings: Iterable[Event]) -> None:
        """Replace the events of READING_KINDS that were observed in [start, end)."""
        self._picture = None
        self.readings.put(start, end, readings)

    def put_closures(self, closures: Iterable[Closure]) -> None:
        """Replace all the closures."""
        self._picture = None
        self.closed_edges = ClosedEdges(self._reference.graph, closures)

    def forget_before(self, moment: int, *, early: bool = False) -> None:
        """Free the rows that no decision from `moment` on needs. This is cheap enough for every decision.

        It does the work only now and then. With `early` it does so a little sooner, to spare a later call.
        """
        if abs(moment - self._forgotten_at) >= (TIDY_EVERY * 3 // 4 if early else TIDY_EVERY):
            self._forgotten_at, self._picture = moment, None
            self.readings.forget_before(moment)
            self.ledger.forget_before(self.moves_needed_from(moment))
            self.ledger.forget_steps_before(moment)
            self.telemetry.put(LONG_AGO, moment - self._reference.telemetry_lookback, ())

    def warm_up(self, moment: int) -> Picture:
        """Load the kernels, including those that only capacities would need."""
        picture = self.picture(moment)
        finishes, commands = self.ledger.finishes.during(moment, moment), picture.traffic.commands
        edges_into_full(Stores(self._reference.graph).counted({}), finishes, commands, picture.plant)
        self.forget_before(moment)
        return picture

    def older_moves_needed(self, moment: int) -> dict[str, int]:
        """Return the nodes whose moves from before the lookback still matter, each with the time from which
        they do.
        """
        return self.readings.standing_since_before(moment - self._reference.command_lookback)

    def moves_needed_from(self, moment: int) -> int:
        return min(
            self.older_moves_needed(moment).values(), default=moment - self._reference.command_lookback
        )

    def stale_feeds(self, moment: int) -> list[str]:
        limits = self._reference.silence_limits
        return [feed for feed, limit in limits.items() if self._is_stale(feed, moment, limit)]

    def _is_stale(self, feed: str, moment: int, limit: int) -> bool:
        if feed == TELEMETRY:
            return is_stale(feed, telemetry_cutoff(moment) - self.telemetry.silence(moment), moment, limit)
        times = self.ledger.command_times if feed == COMMANDS else self.ledger.traversal_times
        # The row that was found last time is usually still recent enough, which spares a search.
        return is_stale(feed, times.last_found(moment), moment, limit) and is_stale(
            feed, times.newest_known(moment), moment, limit
        )
