"""Reading the time that was given to a command's option."""

from datetime import tzinfo

from fabroute.jobs.moments import site_timezone
from fabroute.server.routing.records import DAY, SECOND
from fabroute.storage.errors import FabrouteError

_CENTURY = 100 * 365 * DAY


def parse_time(typed: str, option: str, zone: tzinfo | None = None, after: int | None = None) -> int:
    """A time given to `option`: as an export may write it, `tomorrow 09:00` or `2h ago`.

    With no zone, it is in the site's. A time of day alone is today's, or the first one that follows `after`.
    """
    # Slow to import, and most commands are given no time.
    from fabroute.jobs.importer.times.typed import read_typed_time

    try:
        return read_typed_time(typed.strip(), zone or site_timezone(), after)
    except ValueError as error:
        raise FabrouteError(f"{option} {typed!r} {error}.") from None


def parse_length(typed: str, option: str, below: int = _CENTURY) -> int:
    """Microseconds, from a duration such as `90m` or `7d`."""
    from fabroute.jobs.importer.times.lengths import seconds_in

    seconds = seconds_in(typed.strip())
    if seconds is None or not 0 < seconds * SECOND < below:
        raise FabrouteError(f"{option} {typed!r} is not a duration. Write it as 90m, 2h or 7d.")
    return round(seconds * SECOND)
