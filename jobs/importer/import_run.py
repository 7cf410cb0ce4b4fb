"""Files and folders into the input tables. A file loads whole or not at all."""

from collections.abc import Iterable
from contextlib import ExitStack
from pathlib import Path

from sqlalchemy import Engine

from fabroute.jobs.importer import rejects
from fabroute.jobs.importer.formats.files import open_sheets
from fabroute.jobs.importer.formats.sheet import quoted
from fabroute.jobs.importer.options import ImportOptions
from fabroute.jobs.importer.shapes.header import NoTable, find_header
from fabroute.jobs.importer.sheet_load import Progress, SheetLoad
from fabroute.jobs.importer.summary import Summary
from fabroute.storage.errors import FabrouteError
from fabroute.storage.ingest.loading import analyze

_SUFFIXES = (".csv", ".tsv", ".psv", ".tab", ".txt", ".dat", ".rpt", ".gz", ".xlsx", ".xlsm", ".xls")
# Below this, PostgreSQL's own upkeep is soon enough.
_ANALYZE_FROM = 5000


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


def import_file(
    engine: Engine, path: Path, options: ImportOptions, progress: Progress = lambda step, share: None
) -> list[Summary]:
    """One summary for each sheet that holds a table."""
    loads: list[SheetLoad] = []
    no_table: list[tuple[str | None, NoTable]] = []
    place = str(path)
    try:
        with ExitStack() as stack:
            sheets = stack.enter_context(open_sheets(path, options.encoding, options.site_map))
            connection = stack.enter_context(engine.begin())
            for sheet in sheets:
                place = str(path) if sheet.name is None else f"{path}, sheet {quoted(sheet.name)}"
                try:
                    header = find_header(sheet, options.site_map)
                except NoTable as error:
                    no_table.append((sheet.name, error))
                    continue
                loads.append(stack.enter_context(SheetLoad(path, sheet, header, options, progress)))
                loads[-1].run(connection)
            place = str(path)
            if not loads:
                raise no_table[0][1] if no_table else FabrouteError("it is empty. Export it again.")
            summaries = [load.finish() for load in loads]
    except FabrouteError as error:
        raise FabrouteError(f"{place}: {error}") from None

    summaries[0].warnings += [
        f"Passed over the sheet {quoted(name)}: it has no table of ours." for name, _ in no_table
    ]
    for table in {
        summary.table for summary in summaries if summary.added >= _ANALYZE_FROM and not options.dry_run
    }:
        with engine.begin() as connection:
            analyze(connection, table)
    return summaries


def _is_export(entry: Path) -> bool:
    name = entry.name.lower()
    return (
        name.endswith(_SUFFIXES)
        and not name.endswith(rejects.SUFFIX)
        and not name.startswith("readme")
        and entry.is_file()
    )
