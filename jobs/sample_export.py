"""A made-up plant's logs as CSV files, for a reader of the tutorial who has no export of their own.

Run it as `python -m fabroute.jobs.sample_export FOLDER`.
"""

import csv
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path
from zoneinfo import ZoneInfo

from fabroute.jobs.moments import local_time
from fabroute.jobs.simulation.made_up.builder import history, with_route_master
from fabroute.jobs.simulation.made_up.plants import small_fab

_HOURS = 24
_ZONE = ZoneInfo("Asia/Taipei")

# For each file: its headings, and the record's field under each. The moves have names like an MCS's, so
# that the reader has something to map.
_MOVES = {
    "JOB_ID": "command_id",
    "STEP": "seq",
    "FROM_PORT": "from_node",
    "TO_PORT": "to_node",
    "UNIT": "device",
    "WAIT_IN_TIME": "queued_at",
    "START_TIME": "started_at",
    "END_TIME": "completed_at",
}
_COMMANDS = ("command_id", "decided_at", "origin", "destination", "path")
_EDGES = ("from_node", "to_node", "device", "seconds")
_NODES = ("node_id", "equipment_type", "location", "relay")


def write_sample(folder: Path) -> list[Path]:
    """The folder must be new, so that no real export is overwritten or mixed with made-up rows."""
    folder.mkdir(parents=True)
    run = history(with_route_master(small_fab()), _HOURS)
    return [
        _write(folder / "moves.csv", list(_MOVES), list(_MOVES.values()), run.traversals),
        _write(folder / "commands.csv", _COMMANDS, _COMMANDS, run.commands),
        _write(folder / "route_master.csv", _EDGES, _EDGES, run.edges),
        _write(folder / "nodes.csv", _NODES, _NODES, run.nodes),
    ]


def _write(path: Path, headings: Sequence[str], fields: Sequence[str], records: Iterable[object]) -> Path:
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(headings)
        writer.writerows([_cell(record, field) for field in fields] for record in records)
    return path


def _cell(record: object, field: str) -> object:
    value = getattr(record, field)
    if field.endswith("_at"):
        return local_time(value, _ZONE).replace(tzinfo=None).isoformat(" ", "milliseconds")
    return ">".join(value) if field == "path" else round(value, 1) if field == "seconds" else value


def _main() -> None:
    if len(sys.argv) != 2 or sys.argv[1].startswith("-"):
        sys.exit("Usage: python -m fabroute.jobs.sample_export FOLDER")
    try:
        paths = write_sample(Path(sys.argv[1]))
    except OSError as error:
        sys.exit(f"Error: cannot create {sys.argv[1]}: {error.strerror}. Name a new, writable folder.")
    print(f"Wrote {_HOURS} hours of a made-up plant, with times in {_ZONE}:", *paths, sep="\n  ")


if __name__ == "__main__":
    _main()
