"""Measures fabroute's speed against its targets, and prints the tables of docs/developers/performance.md."""

import argparse
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

from fabroute.storage.embedded.server import EmbeddedServer
from tests.benchmarks.speed import against_copy, bad_day, batch, commands, latency, memory, month, strain
from tests.benchmarks.speed.results import Results, hardware
from tests.benchmarks.speed.sites import Sites, note
from tests.conftest import Databases

PARTS = {
    "latency": latency.latency,
    "start": latency.start,
    "load": strain.load,
    "nightly": strain.nightly,
    "open": bad_day.open_commands,
    "polls": bad_day.polls,
    "closures": bad_day.closures,
    "burst": bad_day.burst,
    "compile": commands.compiling,
    "commands": commands.start_up,
    "import": batch.importing,
    "copy": against_copy.against_copy,
    "memory": memory.memory,
    "rebuild": batch.rebuild,
    "month": month.month,
    "history": latency.history,
    "refresh": batch.refresh,
    "plant": latency.plant,
    "rail": latency.rail,
}
# These take an hour and 15 GB of disk, so they run only when named.
LONG_PARTS = {"busy-month": month.busy_month}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m tests.benchmarks.speed", description=__doc__)
    known = PARTS | LONG_PARTS
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"of {', '.join(known)}")
    parser.add_argument("--data", type=Path, help="a folder of logs to import (default: a made-up plant)")
    parser.add_argument("--layout", type=Path, help="a folder with the route master of --data")
    parser.add_argument("--rail-layout", type=Path, help="a CSV of from_node, to_node, curve and length_mm")
    parser.add_argument("--calls", type=int, default=100_000, help="of the part `load` (default: 100000)")
    given = parser.parse_args()
    if unknown := set(given.parts) - set(known):
        parser.error(f"there is no part {unknown.pop()!r}; choose from {', '.join(known)}")
    for path in (given.data, given.layout, given.rail_layout):
        if path and not path.exists():
            parser.error(f"{path} does not exist")

    results, started = Results(), time.monotonic()
    try:
        with ExitStack() as stack:
            folder = stack.enter_context(tempfile.TemporaryDirectory())
            databases = Databases(stack.enter_context(EmbeddedServer(Path(folder))).url)
            sites = Sites(databases, stack, given.data, given.rail_layout, given.calls, given.layout)
            for name in (name for name in known if name in (given.parts or PARTS)):
                note(f"Part: {name}")
                shown = len(results.targets)
                known[name](sites, results)
                for row in results.targets[shown:]:
                    note(" | ".join(row))
    finally:
        log = given.data.resolve().name if given.data else "a made-up plant"
        print(f"Log: {log}. {hardware()}. The run took {(time.monotonic() - started) / 60:.0f} min.\n")
        print(results.markdown())


if __name__ == "__main__":
    main()
