"""How quickly `fabroute import` loads, and in how much memory: python -m tests.benchmarks.importing [ROWS]

Each load is a whole command, start-up included, into empty tables of a running embedded server.
"""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from datetime import UTC, datetime, timedelta
from pathlib import Path

import psycopg

from fabroute.storage.database import locate

START = datetime(2026, 1, 5, tzinfo=UTC)
ISO = "%Y-%m-%dT%H:%M:%S.%f+00:00"


def stamp(seconds: float, form: str = ISO) -> str:
    return (START + timedelta(seconds=seconds)).strftime(form)


def node(number: int) -> str:
    return f"F{number % 3}STK{number % 37:02}_IN{number % 7}"


def traversals(rows: int, form: str = ISO, mark: str = ",") -> Iterator[str]:
    yield "command_id,seq,from_node,to_node,device,queued_at,started_at,completed_at".replace(",", mark)
    for row in range(rows):
        times = (stamp(row * 2.713 + later, form) for later in (0, row % 29, 90))
        yield mark.join((f"C{row // 4:09}", str(row % 4), node(row), node(row + 1), f"STK{row % 37}", *times))


def events(rows: int) -> Iterator[str]:
    yield "observed_at,node_id,to_node,kind,value"
    for row in range(rows):
        yield f"{stamp(row * 0.87)},{node(row)},{node(row + 1) * (row % 2)},waiting,{row % 9 / 2}"


def commands(rows: int) -> Iterator[str]:
    yield "command_id,decided_at,origin,destination,path,carrier_id,priority"
    for row in range(rows):
        path = [node(row + step * (1 + row % 11)) for step in range(5)]
        yield f"C{row:09},{stamp(row * 11.3)},{path[0]},{path[-1]},{'>'.join(path)},CST{row % 3000},50"


FILES = {
    "traversals": (traversals, "utf-8"),
    "traversals, UTF-16, local d.m.y": (lambda rows: traversals(rows, "%d.%m.%Y %H:%M:%S", ";"), "utf-16"),
    "telemetry": (events, "utf-8"),
    "commands": (commands, "utf-8"),
}


def measure(path: Path, url: str) -> tuple[float, float, float]:
    """Seconds, and the command's own CPU seconds and peak MB."""
    command = [sys.executable, "-m", "fabroute.jobs.cli.main", "import", path, "--timezone", "Asia/Taipei"]
    began = time.monotonic()
    process = subprocess.Popen(
        [*command, "--date-order", "dmy"],
        env=os.environ | {"FABROUTE_DATABASE_URL": url},
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
    )
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit("The import failed.")
    return time.monotonic() - began, usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024


def main(most_rows: int = 1_000_000) -> None:
    print(f"{'file':32}{'rows':>11}{'rows/s':>9}{'CPU s':>7}{'MB':>6}{'again, rows/s':>15}")
    with tempfile.TemporaryDirectory() as folder, locate(None, Path(folder, "data")) as url:
        path = Path(folder, "export.csv")
        for name, (lines, encoding) in FILES.items():
            for rows in (most_rows // 10, most_rows):
                with path.open("w", encoding=encoding) as export:
                    export.writelines(f"{line}\n" for line in lines(rows))
                with psycopg.connect(url) as connection:
                    for table in ("edge_traversal", "telemetry_event", "transport_command"):
                        connection.execute(f"TRUNCATE fabroute.{table}")
                (seconds, cpu, peak), (again, _, _) = measure(path, url), measure(path, url)
                figures = f"{rows:11,}{rows / seconds:9,.0f}{cpu:7.1f}{peak:6.0f}{rows / again:15,.0f}"
                print(f"{name:32}{figures}", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
