"""Reading the time that was given to a command's option."""

from datetime import tzinfo

from fabroute.jobs.moments import site_timezone
from fabroute.storage.errors import FabrouteError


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
