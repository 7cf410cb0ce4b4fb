"""How long the commands that people wait for take to start."""

import os
import sys
import tempfile
from functools import partial
from statistics import median

from tests.benchmarks.speed.results import Results
from tests.benchmarks.speed.sites import Sites, run_command, run_program
from tests.server.processes import FABROUTE

_TURNS = 7
_MOST_SECONDS = 0.5
# What `status` cannot do without, loaded with no collector and no tidying up, as quickly as Python can.
_LIBRARIES = """import gc, os; gc.disable()
import psycopg, pydantic_settings, rich.console, sqlalchemy.dialects.postgresql, typer; os._exit(0)"""


def start_up(sites: Sites, results: Results) -> None:
    site = sites.usual.with_model()
    with sites.scratch() as empty:
        runs = (
            partial(run_command, empty, "--help"),
            # With no rows to look through, all of its time is start-up.
            partial(run_command, empty, "status", saying="no active model"),
            partial(run_program, [sys.executable, "-c", _LIBRARIES], None),
            partial(run_command, site.url, "status"),
        )
        turns = [[run().seconds for run in runs] for _ in range(_TURNS)]
    helping, starting, libraries, whole = map(median, zip(*turns, strict=True))
    target = f"under {_MOST_SECONDS} s"
    results.add("`fabroute --help`", f"{helping:.2f} s", target, helping < _MOST_SECONDS)
    results.add(
        "`status` on empty tables",
        f"{starting:.2f} s, of which Python and its libraries take {libraries:.2f} s",
        target,
        starting < _MOST_SECONDS,
    )
    results.add(f"`status` on {sum(site.rows.values()):,} rows", f"{whole:.2f} s")


def compiling(sites: Sites, results: Results) -> None:
    for cores in (1, len(os.sched_getaffinity(0))):
        with tempfile.TemporaryDirectory() as folder:
            on_cores = "taskset", "--cpu-list", ",".join(map(str, sorted(os.sched_getaffinity(0))[:cores]))
            cost = run_program([*on_cores, *FABROUTE, "compile"], os.environ | {"NUMBA_CACHE_DIR": folder})
        results.add(
            f"`fabroute compile` with an empty cache, on {cores} of the cores", f"{cost.seconds:.0f} s"
        )
