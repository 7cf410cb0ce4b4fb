"""The jobs that read a whole reference period, on 28 days of traffic and on ten times as much."""

import math
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import psycopg

from fabroute.server.routing.records import DAY
from fabroute.storage.ingest.loading import COLUMNS
from fabroute.storage.reads.plant_log import FEEDS
from tests.benchmarks.speed.results import Results
from tests.benchmarks.speed.sites import Site, Sites, note, run_command, shifted

_MOST_MEGABYTES = 1500
_NAMES = {"command_id", "carrier_id", "device", "device_id", "equipment_id", "stock_key"}
_NAMES |= {"node_id", "from_node", "to_node", "origin", "destination"}


def month(sites: Sites, results: Results, plants: int = 1) -> None:
    with _month_of(sites, plants) as site, tempfile.TemporaryDirectory() as folder:
        run_command(site.url, "refresh")
        for command, *options in (["rebuild"], ["evaluate"], ["report", "--output", Path(folder, "r.html")]):
            note(f"Running {command}")
            cost = run_command(site.url, command, *options)
            results.add(
                f"`{command}` on 28 days with {site.rows['edge_traversal']:,} traversals",
                f"{cost.seconds:.0f} s, {cost.megabytes:,.0f} MB",
                f"at most {_MOST_MEGABYTES:,} MB",
                cost.megabytes <= _MOST_MEGABYTES,
            )


def busy_month(sites: Sites, results: Results) -> None:
    month(sites, results, plants=10)


@contextmanager
def _month_of(sites: Sites, plants: int) -> Iterator[Site]:
    note(f"Repeating the log for 28 days, in {plants} plants")
    with sites.databases.copy_of(sites.usual.url) as url:
        with psycopg.connect(url, autocommit=True) as connection:
            connection.execute("DELETE FROM fabroute.model")
            side_by_side(connection, plants)
            end_to_end(connection, sites.usual.end - sites.usual.start)
            connection.execute("VACUUM ANALYZE")
        yield Site(url)


def side_by_side(connection: psycopg.Connection, plants: int) -> None:
    """Add copies of the plant under other names. More traffic in the same plant would only jam it."""

    def renamed(column: str) -> str:
        if column == "path":
            return "ARRAY(SELECT unnest(path) || '~' || plant)"
        return f"{column} || '~' || plant" if column in _NAMES else column

    for table in ("node", "edge", "device", *FEEDS):
        connection.execute(
            f"""INSERT INTO fabroute.{table} ({", ".join(COLUMNS[table])})
            SELECT {", ".join(map(renamed, COLUMNS[table]))}
            FROM fabroute.{table}, generate_series(2, {plants}) AS plant"""
        )


def end_to_end(connection: psycopg.Connection, length: int) -> None:
    for table, own in FEEDS.items():
        connection.execute(f"CREATE TEMP TABLE last_copy AS SELECT * FROM fabroute.{table} ORDER BY {own}")
        for copy in range(1, math.ceil(28 * DAY / length)):
            rows = shifted(table, f"{-copy * length}::bigint", str(copy)).replace(
                f"fabroute.{table}", "last_copy"
            )
            connection.execute(f"INSERT INTO fabroute.{table} ({', '.join(COLUMNS[table])}) {rows}")
        connection.execute("DROP TABLE last_copy")
