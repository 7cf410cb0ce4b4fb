"""`fabroute import`: a site's exports into the input tables."""

import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Annotated

import typer
from sqlalchemy import Engine

from fabroute.jobs.cli.console import JsonFlag, database, err, print_json, progress, say, warn
from fabroute.jobs.importer.formats.matrix import CELLS
from fabroute.jobs.importer.formats.sheet import printable
from fabroute.jobs.importer.import_run import Postponed, import_file, list_files, unheeded
from fabroute.jobs.importer.notes import plural
from fabroute.jobs.importer.options import DOUBTS, DecimalMark, ImportOptions, together, with_site_options
from fabroute.jobs.importer.shapes.catalog import SHAPES
from fabroute.jobs.importer.shapes.mapping import read_site_map, write_site_map
from fabroute.jobs.importer.sheet_load import Progress
from fabroute.jobs.importer.summary import Summary
from fabroute.jobs.importer.times.dates import DateOrder
from fabroute.jobs.moments import zone_warning
from fabroute.jobs.settings import Settings, load_settings
from fabroute.storage.connection.database import open_database
from fabroute.storage.errors import FabrouteError
from fabroute.storage.schema import SchemaMismatch


def import_files(
    paths: Annotated[
        list[Path], typer.Argument(metavar="PATH", readable=False, help="Files, or folders of files.")
    ],
    timezone: Annotated[
        str | None,
        typer.Option(
            metavar="ZONE",
            help="The zone of times that have none, as Asia/Taipei. Default: FABROUTE_TIMEZONE.",
        ),
    ] = None,
    mappings: Annotated[
        list[str] | None,
        typer.Option(
            "--map",
            metavar="THEIRS=OURS",
            help="A site's name for a column or code, or a mapping file. A+B=OURS joins two. Repeatable.",
        ),
    ] = None,
    encoding: Annotated[
        str | None, typer.Option(metavar="NAME", help="gbk, big5, cp949, shift-jis, cp1252 or another.")
    ] = None,
    date_order: Annotated[
        DateOrder | None, typer.Option(case_sensitive=False, help="How to read a date such as 03/04/26.")
    ] = None,
    decimal: Annotated[
        DecimalMark | None,
        typer.Option(case_sensitive=False, help="The decimal mark in a value such as 1,250."),
    ] = None,
    null: Annotated[
        list[str] | None,
        typer.Option(
            metavar="WORD", help="A word for a blank, in place of NULL, NA and the like. Repeatable."
        ),
    ] = None,
    replace: Annotated[
        bool, typer.Option("--replace", help="Overwrite stored rows that the file contradicts.")
    ] = False,
    skip_bad_rows: Annotated[
        bool, typer.Option("--skip-bad-rows", help="Load the good rows; write the rest to FILE.rejects.csv.")
    ] = False,
    rejects: Annotated[
        Path | None, typer.Option(metavar="FOLDER", help="Write the rejects here, not beside the file.")
    ] = None,
    dry_run: Annotated[
        bool,
        typer.Option("--preview", "--dry-run", help="Show how each file is understood, and store nothing."),
    ] = False,
    as_json: JsonFlag = False,
    shape: Annotated[
        str | None, typer.Option(metavar="NAME", help=f"What one row stands for: {', '.join(SHAPES)}.")
    ] = None,
    join_with: Annotated[
        str | None,
        typer.Option(metavar="TEXT", help="Goes between a device and its port in an id. Default: _"),
    ] = None,
    gap: Annotated[
        str | None,
        typer.Option(
            metavar="LENGTH", help="A carrier that rests for longer starts a new command. Default: 10min."
        ),
    ] = None,
    prune: Annotated[
        bool, typer.Option("--prune", help="Disable the stored edges that this route master does not list.")
    ] = False,
    save_map: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Save the mapping and options, to pass as --map FILE.")
    ] = None,
    sheet: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME", help="Load only this sheet or archive member. * is any text. Repeatable."
        ),
    ] = None,
    ignore: Annotated[
        list[str] | None,
        typer.Option(metavar="COLUMN", help="Ignore this column, and ask nothing about it. Repeatable."),
    ] = None,
    leave_out: Annotated[
        list[str] | None,
        typer.Option(
            metavar="COLUMN=VALUE", help="Leave out the rows with this value. * means any value. Repeatable."
        ),
    ] = None,
    accept: Annotated[
        list[str] | None,
        typer.Option(
            metavar="DOUBT", help=f"Load even if this check fails: {', '.join(DOUBTS)}. Repeatable."
        ),
    ] = None,
    clock: Annotated[
        str | None,
        typer.Option(
            metavar="FORM", help="Times that are bare numbers: hhmmss, seconds, minutes, hours or ms."
        ),
    ] = None,
    run_start: Annotated[
        str | None, typer.Option(metavar="TIME", help="When the run began, for times that count from that.")
    ] = None,
    matrix: Annotated[
        str | None, typer.Option(metavar="CELLS", help=f"What a from/to matrix holds: {', '.join(CELLS)}.")
    ] = None,
    speed: Annotated[
        str | None,
        typer.Option(
            "--speed", metavar="SPEED", help="The speed of rails that have only a length, such as 2.5m/s."
        ),
    ] = None,
) -> None:
    """Load exports: CSV, .xlsx, JSON Lines, Parquet or zip. The header says what a file holds.

    Each file loads completely or not at all. Loading it again adds no duplicates.
    """
    settings, site_map = load_settings(), read_site_map(mappings or ())
    flags = {"timezone": timezone, "encoding": encoding, "date-order": date_order, "decimal": decimal}
    more = {"null": null or None, "shape": shape, "join-with": join_with, "gap": gap}
    lists = {"sheet": sheet, "ignore": ignore, "leave-out": leave_out, "accept": accept}
    forms = {"clock": clock, "run-start": run_start, "matrix": matrix, "speed": speed}
    given = {**flags, **more, **forms, **{name: values or None for name, values in lists.items()}}
    typed = {name: value for name, value in given.items() if value is not None}
    written = together(site_map.options, typed)
    options = with_site_options(
        ImportOptions(
            site_map=site_map,
            replace=replace,
            skip_bad_rows=skip_bad_rows,
            rejects_folder=rejects,
            dry_run=dry_run,
            prune=prune,
        ),
        ({"timezone": settings.timezone} if settings.timezone else {}) | written,
    )
    if misleading := zone_warning(options.zone):
        warn(misleading)
    files, passed_over = list_files(paths)
    if prune and len(files) > 1:
        raise FabrouteError("--prune takes one file: the whole route master.")
    if save_map and save_map.suffix.lower() != ".toml":
        raise FabrouteError("--save-map writes a TOML file. Give it a name that ends in .toml.")
    for path in passed_over:
        warn(printable(f"Skipped {path}. To load it, give its own path."))
    with _database(settings, dry_run) as engine:
        loaded, failed = _import_each(engine, files, options, as_json)
    if not failed:
        idle = unheeded(options, [*typed, *["prune"] * prune, *["rejects"] * bool(rejects)])
        loaded[-1].warnings += idle
        _show_checks([] if as_json else idle)
        if save_map:
            # --run-start is not saved, because the next export has a different start.
            write_site_map(
                save_map, site_map, {name: written[name] for name in written if name != "run-start"}
            )
            err.print(printable(f"Saved the mapping. Next time, pass --map {save_map}"), soft_wrap=True)
    if dry_run and not as_json:
        say("Preview: nothing was stored.")
    if as_json:
        print_json({"dry_run": dry_run, "loaded": loaded, "failed": failed})
    if failed:
        others = f" The other {len(files) - len(failed):,} had no error." * (len(files) > len(failed))
        err.print(f"Nothing was loaded from {plural(len(failed), 'file')}.{others}", soft_wrap=True)
        raise typer.Exit(1)


def _import_each(
    engine: Engine, files: list[Path], options: ImportOptions, quiet: bool
) -> tuple[list[Summary], list[dict[str, str]]]:
    loaded: list[Summary] = []
    failed: list[dict[str, str]] = []
    # A pipe cannot be read a second time.
    waiting = deque((path, len(files) > 1 and path.is_file()) for path in files)
    while waiting:
        path, may_postpone = waiting.popleft()
        try:
            with progress() as show:
                summaries = import_file(engine, path, options, _paced(show, path), may_postpone)
        except Postponed:
            waiting.append((path, False))
        except FabrouteError as error:
            failed.append({"file": str(path), "error": str(error)})
            err.print("\n".join(map(printable, f"Error: {error}".split("\n"))), soft_wrap=True)
        else:
            loaded += summaries
            for summary in () if quiet else summaries:
                _show(summary, options.dry_run)
    return loaded, failed


@contextmanager
def _database(settings: Settings, dry_run: bool) -> Iterator[Engine]:
    """A missing schema is created, but a dry run leaves the site's database as it is."""
    with ExitStack() as stack:
        try:
            engine = stack.enter_context(database(settings, create=not dry_run))
        except SchemaMismatch as mismatch:
            if not dry_run:
                raise
            warn(f"{mismatch} This dry run uses an empty database.")
            engine = stack.enter_context(open_database(None, Path(stack.enter_context(TemporaryDirectory()))))
        yield engine


def _paced(show: Callable[[str], None], path: Path) -> Progress:
    """Throttle the progress lines. Off a terminal, there is one every few seconds."""
    pause = 0.1 if err.is_terminal else 3.0
    due = time.monotonic() + min(pause, 0.5)
    shown = "checking"

    def advance(step: str, share: float) -> None:
        nonlocal due, shown
        if time.monotonic() >= due or (err.is_terminal and step != shown):
            show(printable(f"{path.name}: {step}, {share:.0%}"))
            due, shown = time.monotonic() + pause, step

    return advance


def _show(summary: Summary, dry_run: bool) -> None:
    counts = {
        "to add" if dry_run else "added": summary.added,
        "to update" if dry_run else "updated": summary.updated,
        "already there": summary.unchanged,
        "rejected": summary.rejected,
    }
    fates = "".join(f", {count:,} {fate}" for fate, count in counts.items() if count)
    sheet = f", sheet {summary.sheet}" if summary.sheet else ""
    shape = SHAPES[summary.shape]
    rows = plural(summary.rows, "row")
    if not shape.is_table or "direction" in summary.columns:
        rows = f"{plural(summary.made, 'row')} from {rows} of {shape.name}"
    say(
        printable(f"{summary.file}{sheet} -> {summary.table}: {rows}{fates}"),
        "bold",
    )
    lines = [f"From {summary.first_time} to {summary.last_time}"] if summary.first_time else []
    if dry_run and summary.table == shape.table:
        header = f", with the header on line {summary.header_line}" * bool(summary.header_line)
        lines.append(f"Read as {summary.form}{header}")
        width = max(map(len, summary.columns))
        for ours, theirs in summary.columns.items():
            form = f" ({summary.time_forms[ours]})" if ours in summary.time_forms else ""
            values = " | ".join(_cell(row[ours]) for row in summary.first_rows)
            lines.append(f"  {ours:{width}} <- {theirs}{form}: {values}")
    if summary.in_words:
        lines += ["It would begin:" if dry_run else "It begins:", *(f"  {told}" for told in summary.in_words)]
    lines += [f"Missing: {column}, so {cost}." for column, cost in summary.missing.items()]
    if summary.rejects_file:
        lines.append(f"Rejected rows, with reasons: {summary.rejects_file}")
    for line in lines:
        say(printable(f"  {line}"))
    _show_checks(summary.warnings)


def _show_checks(warnings: list[str]) -> None:
    for warning in warnings:
        say(printable(f"  Check: {warning}"), "yellow")


def _cell(value: object) -> str:
    return "(blank)" if value is None else ">".join(value) if isinstance(value, list) else str(value)
