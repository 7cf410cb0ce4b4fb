"""The period that `report` and `bottlenecks` cover, and the rows that they need for it."""

from typing import NamedTuple

from sqlalchemy import Engine

from fabroute.jobs.moments import show_time
from fabroute.jobs.rebuild.log_loading import EARLIEST, LEAD_IN, newest_data
from fabroute.jobs.rebuild.stored_log import StoredLog
from fabroute.jobs.settings import Settings
from fabroute.server.routing.network.history.columns import History
from fabroute.server.routing.network.history.reading import read_history
from fabroute.server.routing.records import DAY
from fabroute.storage.errors import FabrouteError
from fabroute.storage.reads import plant_log

# Commands begin before a period and end after it, and their rows may be recorded late.
_MARGIN = DAY
# These take about 1 GB as columns.
MOST_TRAVERSALS = 25_000_000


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


def read_asked_period(
    engine: Engine, settings: Settings, asked: AskedPeriod
) -> tuple[StoredLog, History, TimeSpan]:
    """Read the period and the one before it, as far as memory allows."""
    newest = newest_data(engine)
    if newest is None:
        raise FabrouteError("The database holds no logs yet. Load them with `fabroute import`.")
    span = asked.span(newest, settings)
    until = min(newest, span.end + _MARGIN)
    with plant_log.snapshot(engine) as connection:
        wanted = max(EARLIEST, min(until, span.before.start) - LEAD_IN)
        start = plant_log.start_within(connection, "edge_traversal", wanted, until, MOST_TRAVERSALS)
    if span.start < start < span.end and (asked.start is not None or asked.length):
        raise FabrouteError(
            f"The period holds more than {MOST_TRAVERSALS:,} traversals, which is too many for memory. "
            f"Start it at {show_time(start)} or later."
        )
    log = StoredLog(engine, until)
    history = read_history(log, start, until).history
    if not history.completed_in(*span).any():
        asked_for = f"from {show_time(span.start)}" + (
            f" to {show_time(span.end)}" if span.length > 0 else " on"
        )
        raise FabrouteError(
            f"No move was completed {asked_for}. The log ends at {show_time(newest)}. Choose another period."
        )
    return log, history, span
