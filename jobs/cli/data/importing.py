"""`fabroute import`: a site's exports into the input tables."""

import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Annotated

import typer
from sqlalchemy import Engine

from fabroute.jobs.cli.console import JsonFlag, database, err, print_json, progress, say, warn
from fabroute.jobs.importer.formats.encoding import codec_named
from fabroute.jobs.importer.formats.sheet import printable
from fabroute.jobs.importer.import_run import import_file, list_files
from fabroute.jobs.importer.notes import plural
from fabroute.jobs.importer.options import DecimalMark, ImportOptions
from fabroute.jobs.importer.shapes.mapping import read_site_map
from fabroute.jobs.importer.sheet_load import Progress
from fabroute.jobs.importer.summary import Summary
from fabroute.jobs.importer.times.dates import DateOrder
from fabroute.jobs.importer.times.zones import site_zone
from fabroute.jobs.settings import load_settings
from fabroute.storage.connection.database import open_database
from fabroute.storage.errors import FabrouteError
from fabroute.storage.schema import SchemaMismatch


def import_files(
    paths: Annotated[
        list[Path], typer.Argument(metavar="PATH", readable=False, help="Files, or folders of files.")
    ],
    timezone: Annotated[
        str | None, typer.Option(metavar="ZONE", help="The zone of times that have none, as Asia/Taipei.")
    ] = None,
    mappings: Annotated[
        list[str] | None,
        typer.Option(
            "--map",
            metavar="THEIRS=OURS",
            help="A site's name for a column, outcome or event kind, or a TOML file of them. Repeatable.",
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
        bool, typer.Option("--replace", help="Where the file contradicts a stored row, the file wins.")
    ] = False,
    skip_bad_rows: Annotated[
        bool, typer.Option("--skip-bad-rows", help="Load the good rows; write the rest to FILE.rejects.csv.")
    ] = False,
    rejects: Annotated[
        Path | None, typer.Option(metavar="FOLDER", help="Write the rejects here, not beside the file.")
    ] = None,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Show how each file is understood, and store nothing.")
    ] = False,
    as_json: JsonFlag = False,
) -> None:
    """Load CSV, TSV, gzip and .xlsx exports. The header says which table a file is for.

    Each file loads whole or not at all, and loading it again doubles nothing.
    """
    timezone = load_settings().timezone if timezone is None else timezone
    options = ImportOptions(
        zone=None if timezone is None else site_zone(timezone),
        site_map=read_site_map(mappings or ()),
        encoding=None if encoding is None else codec_named(encoding),
        date_order=date_order,
        decimal=decimal,
        null_words=frozenset(null) if null else None,
        replace=replace,
        skip_bad_rows=skip_bad_rows,
        rejects_folder=rejects,
        dry_run=dry_run,
    )
    files, passed_over = list_files(paths)
    for path in passed_over:
        warn(printable(f"Passed over {path}. To load it, name it."))
    loaded: list[Summary] = []
    failed: list[dict[str, str]] = []
    with _database(dry_run) as engine:
        for path in files:
            try:
                with progress() as show:
                    summaries = import_file(engine, path, options, _paced(show, path))
            except FabrouteError as error:
                failed.append({"file": str(path), "error": str(error)})
                err.print(printable(f"Error: {error}"), soft_wrap=True)
                continue
            loaded += summaries
            for summary in () if as_json else summaries:
                _show(summary, dry_run)
    if as_json:
        print_json({"dry_run": dry_run, "loaded": loaded, "failed": failed})
    if failed:
        others = f" The other {len(files) - len(failed):,} went through." * (len(files) > len(failed))
        err.print(f"Nothing was loaded from {plural(len(failed), 'file')}.{others}", soft_wrap=True)
        raise typer.Exit(1)


@contextmanager
def _database(dry_run: bool) -> Iterator[Engine]:
    """A missing schema is created, but a dry run leaves the site's database as it is."""
    with ExitStack() as stack:
        try:
            engine = stack.enter_context(database(load_settings(), create=not dry_run))
        except SchemaMismatch as mismatch:
            if not dry_run:
                raise
            warn(f"{mismatch} This dry run uses an empty database.")
            engine = stack.enter_context(open_database(None, Path(stack.enter_context(TemporaryDirectory()))))
        yield engine


def _paced(show: Callable[[str], None], path: Path) -> Progress:
    """A log gets a line every few seconds, and none for a short load."""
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
    say(printable(f"{summary.file}{sheet} -> {summary.table}: {plural(summary.rows, 'row')}{fates}"), "bold")
    lines = [f"From {summary.first_time} to {summary.last_time}"] if summary.first_time else []
    if dry_run:
        lines.append(f"Read as {summary.form}, with the header on line {summary.header_line}")
        width = max(map(len, summary.columns))
        for ours, theirs in summary.columns.items():
            form = f" ({summary.time_forms[ours]})" if ours in summary.time_forms else ""
            values = " | ".join(_cell(row[ours]) for row in summary.first_rows)
            lines.append(f"  {ours:{width}} <- {theirs}{form}: {values}")
    if summary.rejects_file:
        lines.append(f"Rejected rows, with reasons: {summary.rejects_file}")
    for line in lines:
        say(printable(f"  {line}"))
    for warning in summary.warnings:
        say(printable(f"  Check: {warning}"), "yellow")
    if dry_run:
        say("  Dry run: nothing was stored.")


def _cell(value: object) -> str:
    return "(blank)" if value is None else ">".join(value) if isinstance(value, list) else str(value)
