"""Over which days the feeds have rows, and how many. Times are microseconds."""

from sqlalchemy import Connection, text

from fabroute.storage.reads.plant_log import FEEDS

# This limits the work. Each day costs one index lookup, however many rows it has.
_MOST_DAYS = 400


def busy_days(connection: Connection, before: int) -> list[int]:
    """Return the time of the newest row, then of the newest row that is a day older than that, and so on."""

    def newest(end: str) -> str:
        feeds = (
            f"(SELECT max({own}) FROM fabroute.{table} WHERE {own} > '1000-01-01 00:00Z' AND {own} < {end})"
            for table, own in FEEDS.items()
        )
        return f"greatest({', '.join(feeds)})"

    query = f"""
        WITH RECURSIVE days (newest) AS (
            SELECT {newest("fabroute.moment(:before)")}
            UNION ALL SELECT {newest("newest - interval '24 hours'")} FROM days WHERE newest IS NOT NULL
        )
        SELECT fabroute.micros(newest) FROM days WHERE newest IS NOT NULL LIMIT {_MOST_DAYS}
    """
    return list(connection.scalars(text(query), {"before": before}))


def rows_between(connection: Connection, start: int, end: int) -> int:
    """Count the rows of all feeds whose own time is in (start, end]."""
    counts = (
        f"""(SELECT count(*) FROM fabroute.{table}
            WHERE {own} > fabroute.moment(:start) AND {own} <= fabroute.moment(:end))"""
        for table, own in FEEDS.items()
    )
    return int(
        connection.execute(text(f"SELECT {' + '.join(counts)}"), {"start": start, "end": end}).scalar_one()
    )
