"""`fabroute import` against PostgreSQL's own COPY, on the same files and into the same empty tables."""

import tempfile
import time
from functools import partial
from pathlib import Path
from statistics import median

import psycopg

from fabroute.storage.reads.plant_log import FEEDS
from tests.benchmarks.speed.results import Results
from tests.benchmarks.speed.sites import Sites, note, run_command

_LEAST_SHARE = 1 / 3
# Copies of the log, and the turns that are taken at that size.
_SIZES = {1: 3, 10: 1}


def against_copy(sites: Sites, results: Results) -> None:
    for copies, turns in _SIZES.items():
        with tempfile.TemporaryDirectory() as folder:
            sites.usual.export(Path(folder), copies)
            files = {table: Path(folder, f"{table}.csv") for table in FEEDS if sites.usual.rows[table]}
            no_rows = Path(folder, "no_rows.csv")
            no_rows.write_text("node_id\n")
            cases = {f"`{table}`": [table] for table in files} | {"all feeds": list(files)}
            for name, tables in cases.items():
                note(f"Importing and copying {copies} x {name}")
                paths = [files[table] for table in tables]
                timed = [
                    (_copy(sites, paths), _import(sites, paths), _import(sites, [no_rows]))
                    for _ in range(turns)
                ]
                copying, importing, starting = map(median, zip(*timed, strict=True))
                rows = copies * sum(sites.usual.rows[table] for table in tables)
                results.add(
                    f"`import` against COPY: {name}, {rows:,} rows",
                    f"{importing:.1f} s against {copying:.1f} s: {copying / importing:.2f} of its rate, "
                    f"with {starting:.1f} s of start-up",
                    "at least a third",
                    copying / importing >= _LEAST_SHARE,
                )


def _import(sites: Sites, paths: list[Path]) -> float:
    with sites.scratch() as url:
        return run_command(url, "import", *paths).seconds


def _copy(sites: Sites, paths: list[Path]) -> float:
    """On a connection that is open already, so COPY pays for no start-up."""
    with sites.scratch() as url, psycopg.connect(url, autocommit=True) as connection:
        started = time.perf_counter()
        for path in paths:
            statement = f"COPY fabroute.{path.stem} FROM STDIN (FORMAT csv, HEADER)"
            with path.open("rb") as file, connection.cursor().copy(statement) as copy:
                for block in iter(partial(file.read, 1 << 16), b""):
                    copy.write(block)
        return time.perf_counter() - started
