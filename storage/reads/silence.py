"""When each feed was last heard from, as a server counts it."""

from sqlalchemy import Connection, text

from fabroute.storage.buckets import KINDS
from fabroute.storage.reads.plant_log import FEEDS


def heard_until(connection: Connection, table: str, moment: int) -> int | None:
    """The own time of the newest row known at that moment. For telemetry, the end of the newest bucket."""
    own = heard = FEEDS[table]
    counts = f"greatest({own}, recorded_at) < fabroute.moment(:moment)"
    if table == "telemetry_event":
        heard = f"fabroute.minute_of({own}) + interval '1 minute'"
        counts += f" AND kind IN {KINDS} AND abs(value) < 'Infinity'"
    query = f"""SELECT fabroute.micros({heard}) FROM fabroute.{table}
        WHERE {own} < fabroute.moment(:moment) AND {counts} ORDER BY {own} DESC LIMIT 1"""
    found: int | None = connection.scalar(text(query), {"moment": moment})
    return found
