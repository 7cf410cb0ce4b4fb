"""The period that `report` and `bottlenecks` cover, and the rows that they need for it."""

from typing import NamedTuple

from sqlalchemy import Engine

from fabroute.jobs.moments import show_time
from fabroute.jobs.rebuild.log_loading import bounded_start, load_log, newest_data
from fabroute.jobs.settings import Settings
from fabroute.server.routing.network.trips import Trip, known_trips
from fabroute.server.routing.records import DAY, Log
from fabroute.storage.errors import FabrouteError

# Commands begin before a period and end after it, and their rows may be recorded late.
_MARGIN = DAY


class TimeSpan(NamedTuple):
    start: int
    end: int

    @property
    def length(self) -> int:
        return self.end - self.start

    @property
    def before(self) -> "TimeSpan":
        return TimeSpan(self.start - self.length, self.start)

    def within(self, other: "TimeSpan") -> "TimeSpan":
        """Its length is zero or less where the two do not overlap."""
        return TimeSpan(max(self.start, other.start), min(self.end, other.end))


class AskedPeriod(NamedTuple):
    """`--from`, `--until` and `--last`. Each may be left out."""

    start: int | None = None
    end: int | None = None
    length: int | None = None

    def span(self, newest: int, settings: Settings) -> TimeSpan:
        """By default it ends with the log, which may be an old export, and is a reference period long."""
        end = newest if self.end is None else self.end
        length = self.length or int(min(settings.reference_days, 1e5) * DAY)
        return TimeSpan(end - length if self.start is None else self.start, end)


def load_period(engine: Engine, settings: Settings, asked: AskedPeriod) -> tuple[Log, list[Trip], TimeSpan]:
    """The log of the period and of the one before, as far as memory allows. Commands come oldest first."""
    newest = newest_data(engine)
    if newest is None:
        raise FabrouteError("The database holds no logs yet. Load them with `fabroute import`.")
    span = asked.span(newest, settings)
    until = min(newest, span.end + _MARGIN)
    days = max(0.0, (until - span.before.start) / DAY)
    start = bounded_start(engine, until, settings.model_copy(update={"reference_days": days}))
    if span.start < start < span.end and (asked.start is not None or asked.length):
        raise FabrouteError(
            f"The period holds more rows than FABROUTE_MAX_LOADED_TRAVERSALS lets into memory. Start it at "
            f"{show_time(start)} or later, or raise that setting."
        )
    log = load_log(engine, start, until)
    trips = known_trips(log, start, until)
    if not any(span.start <= move.row.completed_at < span.end for trip in trips for move in trip.moves):
        asked_for = f"from {show_time(span.start)}" + (
            f" to {show_time(span.end)}" if span.length > 0 else " on"
        )
        raise FabrouteError(
            f"No move was completed {asked_for}. The log ends at {show_time(newest)}. Choose another period."
        )
    return log, trips, span
