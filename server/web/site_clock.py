"""Times as the page shows and reads them: in the site's zone, whatever the browser's is."""

from datetime import UTC, datetime
from zoneinfo import ZoneInfo

from fabroute.server.routing.records import SECOND
from fabroute.storage.errors import FabrouteError

_YEARS = range(1971, 9000)


class SiteClock:
    def __init__(self, timezone: str | None) -> None:
        self.zone = ZoneInfo(timezone) if timezone else UTC

    def local(self, moment: int) -> datetime:
        return datetime.fromtimestamp(moment // SECOND, self.zone)

    def shown(self, moment: int, today: int | None, form: str = "%H:%M:%S") -> str | None:
        """With its date, unless that is the date of `today`. None for `infinity` and the like."""
        try:
            local = self.local(moment)
        except (OverflowError, ValueError, OSError):
            return None
        day = self.local(today or moment)
        if local.date() == day.date():
            return f"{local:{form}}"
        return f"{local.day} {local:%b} {'' if local.year == day.year else f'{local.year} '}{local:{form}}"

    def read(self, text: str) -> int:
        """Microseconds, or the site's local time as a browser's time picker writes it."""
        try:
            if text.isascii() and text.isdigit():
                moment = int(text)
            else:
                typed = datetime.fromisoformat(text)
                moment = round(typed.replace(tzinfo=typed.tzinfo or self.zone).timestamp()) * SECOND
            if self.local(moment).year in _YEARS:
                return moment
        except (OverflowError, ValueError, OSError):
            pass
        raise FabrouteError("Give the time as 2025-03-04T03:10, in a year from 1971 on.")
