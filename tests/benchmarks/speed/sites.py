"""The databases that the benchmark runs on. Each is made when first needed, and copied for every use."""

import csv
import gzip
import re
import subprocess
import sys
import tempfile
import time
from contextlib import AbstractContextManager, ExitStack, suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import psycopg

from fabroute.jobs.simulation.engine.plant import Plant
from fabroute.jobs.simulation.made_up import builder, plants
from fabroute.jobs.simulation.made_up.export import write_run
from fabroute.server.routing.model import FORMAT_VERSION
from fabroute.server.routing.records import MINUTE
from fabroute.storage import schema
from fabroute.storage.buckets import refresh_buckets
from fabroute.storage.ingest.loading import COLUMNS
from fabroute.storage.models import active_model, model_content, save_model
from fabroute.storage.reads.plant_log import FEEDS
from tests.conftest import Databases, connected
from tests.server.processes import FABROUTE, environment

# As long as the paper's log.
_HOURS = 39
# For a rebuild that is not itself measured. Fewer folds save time, and leave the model as large.
_UNTIMED = {"folds": 2}
_RAIL_MM_A_SECOND = {"0": 3000, "1": 1000}


class Cost(NamedTuple):
    seconds: float
    megabytes: float


def note(step: str) -> None:
    print(f"{time.strftime('%H:%M:%S')} {step}", file=sys.stderr, flush=True)


def run_command(url: str, *arguments: object, saying: str | None = None, **settings: object) -> Cost:
    """A `fabroute` command's cost. With `saying`, it must print that and exit with 1."""
    return run_program([*FABROUTE, *map(str, arguments)], environment(url, **settings), saying)


def run_program(command: list[str], variables: dict[str, str] | None, saying: str | None = None) -> Cost:
    """Its wall-clock time, start-up included, and its peak memory."""
    with tempfile.TemporaryFile("w+") as output:
        started, peak = time.perf_counter(), 0
        with subprocess.Popen(command, env=variables, stdout=output, stderr=output) as process:
            # Not getrusage: a child's peak there starts at its parent's.
            while process.poll() is None:
                with suppress(OSError, TypeError):
                    peak = int(
                        re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{process.pid}/status").read_text())[1]
                    )
                time.sleep(0.01)
        seconds = time.perf_counter() - started
        output.seek(0)
        said = output.read()
    if process.returncode != (saying is not None) or (saying or "") not in said:
        raise SystemExit(f"{' '.join(command)} exited with {process.returncode}:\n{said}")
    return Cost(seconds, peak * 1024 / 1e6)


def shifted(table: str, micros: str, tag: str) -> str:
    """A query for a feed's rows, moved in time and with a tag on their command ids. Both are given as SQL."""
    columns = (
        f"{name} + {micros} * interval '1 microsecond' AS {name}"
        if name.endswith("_at")
        else f"command_id || '/' || {tag} AS command_id"
        if name == "command_id"
        else name
        for name in COLUMNS[table]
    )
    return f"SELECT {', '.join(columns)} FROM fabroute.{table}"


class Site:
    def __init__(self, url: str, **settings: object) -> None:
        self.url = url
        self._settings = settings
        with psycopg.connect(url) as connection:
            span = "fabroute.micros(min(decided_at)), fabroute.micros(max(decided_at))"
            first, last = connection.execute(f"SELECT {span} FROM fabroute.transport_command").fetchone()
            if first is None:
                raise SystemExit("The benchmark replays commands, and the data has no transport_command.")
            self.rows = {
                table: connection.execute(f"SELECT count(*) FROM fabroute.{table}").fetchone()[0]
                for table in FEEDS
            }
        self.start, self.end = first // MINUTE * MINUTE, last // MINUTE * MINUTE

    @cached_property
    def rebuild(self) -> Cost:
        note(f"Rebuilding on {self.rows['edge_traversal']:,} traversals")
        return run_command(self.url, "rebuild", "--force", **self._settings)

    def with_model(self) -> "Site":
        with connected(self.url) as engine, engine.connect() as connection:
            built = active_model(connection)
        assert built or self.rebuild
        return self

    def export(self, folder: Path, copies: int) -> None:
        """As CSV files that hold the log that many times over, each copy just before the next."""
        with psycopg.connect(self.url) as connection:
            for table in COLUMNS:
                if not connection.execute(f"SELECT 1 FROM fabroute.{table} LIMIT 1").fetchone():
                    continue
                query = f"TABLE fabroute.{table}"
                if table in FEEDS:
                    query = shifted(table, f"copy * {self.start - self.end}", "copy")
                    query += f", generate_series(0::bigint, {copies - 1}) AS copy ORDER BY {FEEDS[table]}"
                with (
                    (folder / f"{table}.csv").open("wb") as file,
                    connection.cursor().copy(f"COPY ({query}) TO STDOUT (FORMAT csv, HEADER)") as rows,
                ):
                    file.writelines(rows)


@dataclass
class Sites:
    databases: Databases
    cleanup: ExitStack
    data: Path | None
    rail_layout: Path | None
    calls: int
    layout: Path | None = None

    @cached_property
    def usual(self) -> Site:
        if self.data is None:
            return self._simulated(plants.multi_floor_fab(), _HOURS)
        note(f"Importing {self.data}")
        url = self._empty()
        for folder in filter(None, (self.data, self.layout)):
            run_command(url, "import", folder)
        return Site(url)

    @cached_property
    def long_history(self) -> tuple[Site, Cost]:
        return self.imported(copies=10)

    @cached_property
    def long_history_same_model(self) -> Site:
        with connected(self.usual.with_model().url) as engine, engine.connect() as connection:
            content = model_content(connection, active_model(connection).model_id)
        site = self.long_history[0]
        with connected(site.url) as engine:
            save_model(engine, content, format_version=FORMAT_VERSION, until=site.end)
            refresh_buckets(engine)
        return site

    @cached_property
    def one_building(self) -> Site:
        """What the large plant is ten of."""
        return self._simulated(plants.multi_floor_fab(), _HOURS, **_UNTIMED) if self.data else self.usual

    @cached_property
    def large_plant(self) -> Site:
        return self._simulated(plants.multi_floor_fab(buildings=10), _HOURS / 10, **_UNTIMED)

    @cached_property
    def rail(self) -> Site:
        path = self.rail_layout / "edges.csv.gz" if self.rail_layout.is_dir() else self.rail_layout
        with (gzip.open if path.suffix == ".gz" else open)(path, "rt", newline="") as file:
            seconds = {
                (row["from_node"], row["to_node"]): 0.5
                + float(row["length_mm"]) / _RAIL_MM_A_SECOND[row.get("curve", "0")]
                for row in csv.DictReader(file)
            }
        return self._simulated(builder.over_edges(seconds), 3, **_UNTIMED)

    def imported(self, copies: int) -> tuple[Site, Cost]:
        source, url = self.usual, self._empty()
        note(f"Importing {copies} x the log")
        with tempfile.TemporaryDirectory() as folder:
            source.export(Path(folder), copies)
            cost = run_command(url, "import", folder)
        return Site(url), cost

    def scratch(self) -> AbstractContextManager[str]:
        """An empty database with the schema, which is dropped after use."""
        return self.databases.copy_of(self._template)

    @cached_property
    def _template(self) -> str:
        return self._empty()

    def _simulated(self, plant: Plant, hours: float, **settings: object) -> Site:
        note(f"Simulating {hours:g} hours of a plant with {len(plant.nodes):,} nodes")
        url = self._empty()
        with connected(url) as engine:
            write_run(engine, builder.history(plant, hours))
        return Site(url, **settings)

    def _empty(self) -> str:
        url = self.cleanup.enter_context(self.databases.copy_of(None))
        with connected(url) as engine:
            schema.upgrade(engine)
        return url
