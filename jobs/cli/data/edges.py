"""`fabroute edges`."""

import csv
import io
from pathlib import Path
from typing import Annotated

import typer

from fabroute.jobs.cli.console import JsonFlag, database, err, print_json, warn
from fabroute.jobs.importer.rejects import inert
from fabroute.jobs.plant.guessed_edges import guess_edges
from fabroute.jobs.settings import load_settings
from fabroute.jobs.wording import counted
from fabroute.storage.errors import FabrouteError
from fabroute.storage.reads import plant_log, plant_map

_COLUMNS = ("from_node", "to_node", "device")

app = typer.Typer(no_args_is_help=True, help="Write the edges that probably exist, for an engineer to check.")


@app.command()
def guess(
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", metavar="FILE", help="A new file. Default: standard output."),
    ] = None,
    with_seen: Annotated[
        bool, typer.Option("--with-seen", help="Add the log's own edges, to make a whole route master.")
    ] = False,
    as_json: JsonFlag = False,
) -> None:
    """Write an `edge` file of the moves that a device can probably make, but that the log does not show.

    Nothing is stored. Delete the rows that are wrong, then run `fabroute import FILE`.
    """
    # Never overwrite the file, because an engineer may have spent hours checking it.
    if output and output.is_file():
        raise FabrouteError(f"{output} exists already. Name another file, or delete it.")
    with database(load_settings()) as engine, plant_log.snapshot(engine) as connection:
        seen, declared = plant_map.seen_edges(connection), plant_map.declared_edges(connection)
        guesses = guess_edges(seen, declared, plant_map.through_shares(connection))
    if not any(device for _, _, device in seen):
        raise FabrouteError(
            "No finished move in edge_traversal names its device, so there is nothing to guess from. "
            "Import moves with a `device` column, or the MCS's route master."
        )
    added = sorted((start, end, device or "") for start, end, device in seen - declared) if with_seen else []
    rows = [row for row in (*guesses.edges, *added) if all(inert(cell) == cell for cell in row)]
    for device, why in guesses.left_out.items():
        warn(f"Nothing is guessed for {device!r}: {why}.")
    if unsafe := len(guesses.edges) + len(added) - len(rows):
        warn(f"Left out {counted(unsafe, 'edge')} with an id that a spreadsheet would run as a formula.")

    content = io.StringIO()
    csv.writer(content, lineterminator="\n").writerows([_COLUMNS, *rows])
    if output:
        # The byte-order mark makes Excel read it as UTF-8.
        output.write_text(content.getvalue(), encoding="utf-8-sig", newline="")
    if as_json:
        edges = [{name: cell or None for name, cell in zip(_COLUMNS, row, strict=True)} for row in rows]
        print_json(
            {"seen": len(seen), "guessed": len(guesses.edges), "left_out": guesses.left_out, "edges": edges}
        )
    elif not output:
        print(content.getvalue(), end="")
    err.print(
        f"Guessed {counted(len(guesses.edges), 'edge')} besides the {len(seen):,} in the log. Delete any "
        f"that do not exist, then run `fabroute import {output or 'FILE'}`.",
        soft_wrap=True,
    )
