"""Files and folders into the input tables. A file loads whole or not at all."""

from collections.abc import Iterable
from contextlib import ExitStack
from pathlib import Path

from sqlalchemy import Engine

from fabroute.jobs.importer.formats.contents import SUFFIXES, Contents, is_export, is_hidden
from fabroute.jobs.importer.formats.files import open_sheets
from fabroute.jobs.importer.formats.matrix import as_edges, find_matrix
from fabroute.jobs.importer.formats.sheet import Sheet, quoted
from fabroute.jobs.importer.judging.suggesting import find_header
from fabroute.jobs.importer.options import ImportOptions
from fabroute.jobs.importer.questions import offered
from fabroute.jobs.importer.shapes.header import Header, NoShape, NoTable
from fabroute.jobs.importer.sheet_load import Progress, SheetLoad
from fabroute.jobs.importer.summary import Summary
from fabroute.storage.connection.locks import lock_tables
from fabroute.storage.errors import FabrouteError
from fabroute.storage.ingest.inspection import readable_inputs
from fabroute.storage.ingest.loading import analyze

# Run ANALYZE after adding this many rows. For fewer, autovacuum is soon enough.
_ANALYZE_FROM = 5000
_MOST_NAMED = 10
_IDLE = {
    "timezone": "the times name another zone of their own, or are counted from the epoch",
    "encoding": "the file's own encoding was detected",
    "date-order": "no date can be read in two ways",
    "decimal": "no column holds decimals",
    "shape": "no file has that shape's columns",
    "join-with": "no id is made of two columns",
    "gap": "no file has legs, events or visits to make into commands",
    "prune": "the file is not a route master",
    "rejects": "it needs --skip-bad-rows",
    "sheet": "no file has sheets",
    "ignore": "no file has such a column",
    "leave-out": "no file has such a column",
    "accept": "the rows pass that check",
    "clock": "no time of day or count of time is a bare number",
    "run-start": "no time is a bare count",
    "matrix": "no sheet has the same nodes along its top and down its side",
    "speed": "no route master has a length and no seconds",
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
        visible = [entry for entry in entries if not is_hidden(entry.name)]
        exports = [entry for entry in visible if is_export(entry.name) and entry.is_file()]
        if not exports:
            raise FabrouteError(f"{path} holds no file to import: none ends in {', '.join(SUFFIXES)}.")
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
    unread: dict[str | None, NoTable] = {}
    read: dict[str | None, Header] = {}
    analyzed = [_ANALYZE_FROM // 2]
    contents = Contents(options.sheets)
    histories: list[tuple[Sheet, Header]] = []
    place = str(path)

    def place_of(name: str | None) -> str:
        return str(path) if name is None else f"{path}, sheet {quoted(name)}"

    def load(sheet: Sheet, header: Header) -> None:
        if options.prune and header.table == "edge" and "prune" in options.heeded:
            raise FabrouteError("--prune needs the whole route master in one sheet.")
        # Each sheet is compared with the rows of earlier sheets. That is slow if the planner's statistics are
        # out of date.
        added = sum(earlier.added for earlier in loads)
        if added > 2 * analyzed[-1] and not options.dry_run:
            analyzed.append(added)
            for table in {table for earlier in loads for table in earlier.tables}:
                analyze(connection, table)
        loads.append(stack.enter_context(SheetLoad(path, sheet, header, options, progress)))
        loads[-1].run(connection)

    try:
        with ExitStack() as stack:
            sheets = stack.enter_context(open_sheets(path, options.encoding, options.site_map, contents))
            connection = stack.enter_context(engine.begin())
            lock_tables(connection, readable_inputs(connection))
            for sheet in sheets:
                place = place_of(sheet.name)
                if options.matrix and (matrix := find_matrix(sheet)):
                    options.heeded.add("matrix")
                    sheet = as_edges(sheet, matrix, options.matrix)
                try:
                    header = find_header(sheet, options.site_map, options)
                    read[sheet.name] = header
                except NoTable as error:
                    unread[sheet.name] = _without_frames(error)
                else:
                    if header.shape.name != "history":
                        load(sheet, header)
                    elif may_postpone and not loads:
                        raise Postponed
                    else:
                        histories.append((sheet, header))
                place = str(path)
            unread |= {} if options.sheets else _other_lists(read)
            _refuse_unread(unread, contents, options, bool(loads or histories))
            for sheet, header in histories:
                place = place_of(sheet.name)
                load(sheet, header)
            place = str(path)
            summaries = [summary for load in loads for summary in load.summaries()]
    except FabrouteError as error:
        raise FabrouteError(f"{place}: {error}") from None

    options.heeded.update(["sheet"] * bool(contents.names))
    summaries[0].warnings += contents.passed_over + [
        f"Skipped the sheet {quoted(name)}: it has no table that fabroute knows." for name in unread
    ]
    for table in {
        summary.table for summary in summaries if summary.added >= _ANALYZE_FROM and not options.dry_run
    }:
        with engine.begin() as connection:
            analyze(connection, table)
    return summaries


def _without_frames(error: NoTable) -> NoTable:
    """Drop the traceback, whose frames would keep the sheet's first rows in memory."""
    error.__context__ = None
    return error.with_traceback(None)


def _other_lists(read: dict[str | None, Header]) -> dict[str | None, NoTable]:
    """Refuse sheets that map to the node or device table, but with other columns than the main list.

    A mapped name such as NAME may head both a workbook's list of nodes and its list of vehicles.
    """
    odd = {}
    for table in ("node", "device"):
        lists = {name: header for name, header in read.items() if header.table == table}
        fullest = max(lists, key=lambda name: len(lists[name].places), default=None)
        for name, header in lists.items():
            if not header.is_literal and header.places.keys() != lists[fullest].places.keys():
                odd[name] = (
                    f"it would be {header.shape.meaning}, but has other columns than {quoted(fullest)}."
                )
    others = [("sheet", name) for name in read if name and name not in odd]
    return {name: NoShape(f"{text} It may list something else.", others) for name, text in odd.items()}


def _refuse_unread(
    unread: dict[str | None, NoTable], contents: Contents, options: ImportOptions, has_loads: bool
) -> None:
    """Raise an error for sheets that could not be read.

    A sheet with no table, such as a cover, is skipped.
    """
    names = ", ".join(map(quoted, contents.names[:_MOST_NAMED]))
    if unmatched := contents.unmatched():
        raise FabrouteError(f"--sheet {quoted(unmatched[0])} names none of its sheets: {names}.")
    tables = {name: error for name, error in unread.items() if isinstance(error, NoShape) or options.sheets}
    if not tables and has_loads:
        return
    failures = tables or unread
    if not failures:
        raise FabrouteError(" ".join(contents.passed_over) or "it is empty. Export it again.")
    if len(contents.names) < 2:
        ((name, error),) = failures.items()
        raise FabrouteError(f"sheet {quoted(name)}: {error}" if name else str(error))
    told = [
        f"Sheet {quoted(name)}: {error.text if isinstance(error, NoShape) else error}"
        for name, error in list(failures.items())[:_MOST_NAMED]
    ]
    advised = [error.flags for error in failures.values() if isinstance(error, NoShape) and error.flags]
    flags = dict.fromkeys(flag for own in advised for flag in own)
    opening = (
        f"it loads whole or not at all. Its sheets are {names}. To load only some, name each with --sheet."
    )
    raise FabrouteError("\n".join([opening, *told, *[offered(flags)] * bool(flags)]))


def unheeded(options: ImportOptions, given: Iterable[str]) -> list[str]:
    """A warning for each given option, and each --map, that had no effect on any file."""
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
