"""Files and folders into the input tables. A file loads whole or not at all."""

from collections.abc import Iterable
from contextlib import ExitStack
from pathlib import Path

from sqlalchemy import Engine

from fabroute.jobs.importer import rejects
from fabroute.jobs.importer.formats.files import open_sheets
from fabroute.jobs.importer.formats.sheet import Sheet, quoted
from fabroute.jobs.importer.options import ImportOptions
from fabroute.jobs.importer.shapes.catalog import LAYOUT
from fabroute.jobs.importer.shapes.header import Header, NoShape, NoTable, find_header
from fabroute.jobs.importer.sheet_load import Progress, SheetLoad
from fabroute.jobs.importer.summary import Summary
from fabroute.storage.connection.locks import lock_tables
from fabroute.storage.errors import FabrouteError
from fabroute.storage.ingest.inspection import readable_inputs
from fabroute.storage.ingest.loading import analyze

_SUFFIXES = (
    ".csv",
    ".tsv",
    ".psv",
    ".tab",
    ".txt",
    ".dat",
    ".rpt",
    ".gz",
    ".xlsx",
    ".xlsm",
    ".xls",
    ".bz2",
    ".xz",
)
# Below this, PostgreSQL's own upkeep is soon enough.
_ANALYZE_FROM = 5000
_IDLE = {
    "timezone": "the times name another zone of their own, or are counted from the epoch",
    "encoding": "the file says its own",
    "date-order": "no date can be read in two ways",
    "decimal": "no column holds decimals",
    "shape": "no file has that shape's columns",
    "join-with": "no id is made of two columns",
    "gap": "no legs were chained by carrier",
    "prune": "the file is no route master",
    "rejects": "it needs --skip-bad-rows",
}


def list_files(paths: Iterable[Path]) -> tuple[list[Path], list[Path]]:
    """The files to load, and the entries of folders that are passed over."""
    files, passed_over = [], []
    for path in paths:
        try:
            if not path.exists():
                raise FabrouteError(f"{path}: no such file or folder.")
            entries = sorted(path.iterdir()) if path.is_dir() else None
        except OSError as error:
            raise FabrouteError(f"{path}: {error.strerror}.") from None
        if entries is None:
            files.append(path)
            continue
        visible = [entry for entry in entries if not entry.name.startswith((".", "~$"))]
        exports = [entry for entry in visible if _is_export(entry)]
        if not exports:
            raise FabrouteError(f"{path} holds no file to import: none ends in {', '.join(_SUFFIXES)}.")
        files += exports
        passed_over += sorted({*visible} - {*exports})
    return files, passed_over


class Postponed(Exception):
    """The file is a history of commands, whose legs may be in a file that is still to come."""


def import_file(
    engine: Engine,
    path: Path,
    options: ImportOptions,
    progress: Progress = lambda step, share: None,
    may_postpone: bool = False,
) -> list[Summary]:
    """One summary for each table that each sheet fills."""
    loads: list[SheetLoad] = []
    no_table: list[tuple[str | None, NoTable]] = []
    histories: list[tuple[Sheet, Header]] = []
    place = str(path)

    def place_of(name: str | None) -> str:
        return str(path) if name is None else f"{path}, sheet {quoted(name)}"

    def load(sheet: Sheet, header: Header) -> None:
        if options.prune and header.table == "edge" and "prune" in options.heeded:
            raise FabrouteError("--prune needs the whole route master in one sheet.")
        loads.append(stack.enter_context(SheetLoad(path, sheet, header, options, progress)))
        loads[-1].run(connection)

    try:
        with ExitStack() as stack:
            sheets = stack.enter_context(open_sheets(path, options.encoding, options.site_map))
            connection = stack.enter_context(engine.begin())
            lock_tables(connection, readable_inputs(connection))
            for sheet in sheets:
                place = place_of(sheet.name)
                try:
                    header = find_header(sheet, options.site_map)
                except NoTable as error:
                    no_table.append((sheet.name, error.with_traceback(None)))
                    continue
                if header.shape.name != "history":
                    load(sheet, header)
                elif may_postpone and not loads:
                    raise Postponed
                else:
                    histories.append((sheet, header))
            for sheet, header in histories:
                place = place_of(sheet.name)
                load(sheet, header)
            place = str(path)
            # Beside a mere list of nodes, a sheet that is nearly a log is what the user came for.
            has_log = any(load.header.shape.name not in LAYOUT for load in loads)
            for name, failure in sorted(no_table, key=lambda one: not isinstance(one[1], NoShape)):
                if not loads or (isinstance(failure, NoShape) and failure.is_log and not has_log):
                    place = place_of(name)
                    raise failure
            if not loads:
                raise FabrouteError("it is empty. Export it again.")
            summaries = [summary for load in loads for summary in load.summaries()]
    except FabrouteError as error:
        raise FabrouteError(f"{place}: {error}") from None

    summaries[0].warnings += [
        f"Passed over the sheet {quoted(name)}: "
        + (str(error) if isinstance(error, NoShape) and error.is_log else "it has no table of ours.")
        for name, error in no_table
    ]
    for table in {
        summary.table for summary in summaries if summary.added >= _ANALYZE_FROM and not options.dry_run
    }:
        with engine.begin() as connection:
            analyze(connection, table)
    return summaries


def unheeded(options: ImportOptions, given: Iterable[str]) -> list[str]:
    """A sentence for each of these options, and each --map, that bore on no file."""
    return [
        *(
            f"--{name} changed nothing: {_IDLE[name]}."
            for name in given
            if name in _IDLE.keys() - options.heeded
        ),
        *(
            f"--map {quoted(pair)} changed nothing: no file has that name, or its table has no use for it."
            for pair in options.site_map.unheeded.values()
        ),
    ]


def _is_export(entry: Path) -> bool:
    name = entry.name.lower()
    return (
        name.endswith(_SUFFIXES)
        and not name.endswith(rejects.SUFFIX)
        and not name.startswith("readme")
        and entry.is_file()
    )
