"""One sheet, from its header to its rows in the table."""

from collections.abc import Callable, Iterator
from contextlib import closing
from pathlib import Path
from typing import Any

from sqlalchemy import Connection

from fabroute.jobs.importer.body import BadRow, batches
from fabroute.jobs.importer.header import Header
from fabroute.jobs.importer.notes import Notes, plural
from fabroute.jobs.importer.options import ImportOptions
from fabroute.jobs.importer.rejects import Rejects
from fabroute.jobs.importer.rows import NOT_TEXT, RowReader
from fabroute.jobs.importer.sheet import Sheet, quoted
from fabroute.jobs.importer.suggestions import as_options
from fabroute.jobs.importer.summary import Summary, time_text
from fabroute.jobs.importer.survey import Survey, TimeForm, survey
from fabroute.storage import merging, staging
from fabroute.storage.errors import FabrouteError

# What is being done, and the share of the sheet's work that is behind.
Progress = Callable[[str, float], None]

_SHOWN_ROWS = 3
_CONFLICTS = {
    "repeat": "contradicts {other} on line {line}, which has the same key",
    "stored": "contradicts {other} in the stored row with the same key. If the file is right, pass --replace",
    "zeros": "is stored as {other}, so this file has lost its leading zeros. Export its ids as text",
}


class SheetLoad:
    def __init__(
        self, path: Path, sheet: Sheet, header: Header, options: ImportOptions, progress: Progress
    ) -> None:
        self._sheet, self._header, self._options, self._progress = sheet, header, options, progress
        self._notes = Notes()
        self._found = survey(sheet, header, options, lambda: progress("checking", 0.15 * sheet.share_read()))
        self._first_reject = ""
        self.rejects = Rejects(path, sheet.name, header.names, options.rejects_folder)
        self.summary = Summary(
            file=str(path),
            sheet=sheet.name,
            table=header.table,
            form=sheet.form,
            header_line=header.line,
            columns={column: header.names[place] for column, place in header.places.items()},
            ignored_columns=header.ignored,
            time_forms={
                name: _describe(form, self._found, options) for name, form in self._found.times.items()
            },
        )
        self._look_at_columns()

    def run(self, connection: Connection) -> None:
        table, options, summary = self._header.table, self._options, self.summary
        staging.stage(connection, table, list(self._header.places), self._typed_batches())
        self._progress("comparing", 0.65)
        if merging.set_aside_conflicts(connection, table, options.replace):
            self._reject_conflicts(connection)
        if summary.rejected == summary.rows > 0:
            raise FabrouteError(f"every row is bad, starting at {self._first_reject}.")
        span, oddities = staging.look_over(connection, table)
        self._progress("storing", 0.75)
        summary.added, summary.updated, edited = merging.merge(
            connection, table, options.replace, options.dry_run
        )
        summary.unchanged = summary.rows - summary.added - summary.updated - summary.rejected
        if span:
            summary.first_time, summary.last_time = (time_text(time, options.zone) for time in span)
        if edited:
            self._notes.say(
                f"{plural(edited, 'command')} with other values than are stored. The stored plan was kept; "
                "--replace overwrites it."
            )
        if summary.rejected:
            self._notes.say(f"{plural(summary.rejected, 'row')} left out, starting at {self._first_reject}.")
        if not summary.rows:
            self._notes.say("There is a header but no row.")
        self._notes.count_oddities(oddities)
        summary.warnings = self._notes.sentences()

    def _typed_batches(self) -> Iterator[list[list[Any]]]:
        reader = RowReader(self._sheet, self._header, self._found, self._options, self._notes)
        summary, claimed = self.summary, 0
        for batch in batches(self._sheet, self._header):
            summary.rows += len(batch.rows) + len(batch.bad)
            claimed += batch.claimed
            columns = reader.read(batch)
            for row in sorted(batch.bad, key=lambda row: row.line):
                self._reject(row)
            for footer in batch.footers:
                self._notes.say(f"Passed over the footer {quoted(footer)}.")
            if not summary.first_rows:
                shown = zip(*(values[:_SHOWN_ROWS] for values in columns[1:]), strict=True)
                summary.first_rows = [dict(map(self._shown, self._header.places, row)) for row in shown]
            self._progress("reading", 0.15 + 0.5 * self._sheet.share_read())
            yield columns
        if claimed and claimed != summary.rows:
            self._notes.say(f"The footer counts {plural(claimed, 'row')}, but there are {summary.rows:,}.")

    def _shown(self, column: str, value: Any) -> tuple[str, Any]:
        return column, time_text(
            value, self._options.zone
        ) if value and column in self._found.times else value

    def _reject(self, row: BadRow) -> None:
        message = f"line {row.line}{', ' if row.reason.startswith('column') else ': '}{row.reason}"
        if self._sheet.undecodable in row.reason and self._options.encoding is None:
            # Skipping would drop every row with a name that is not ASCII.
            raise FabrouteError(f"{message}.")
        if not self._options.skip_bad_rows:
            raise FabrouteError(f"{message}. (--skip-bad-rows loads the other rows.)")
        self._first_reject = self._first_reject or message
        self.summary.rejected += 1
        if not self._options.dry_run:
            self.rejects.write(row)

    def _reject_conflicts(self, connection: Connection) -> None:
        lines = self._sheet.lines()
        with closing(staging.conflicts(connection)) as conflicts:
            for line, kind, column, _, other_value, other_line in conflicts:
                cells = next((cells for number, cells, _ in lines if number == line), None)
                if cells is None:
                    raise FabrouteError("it changed while it was being read. Import it again.")
                value = quoted(cells[self._header.places[column]].strip())
                complaint = _CONFLICTS[kind].format(other=quoted(other_value), line=other_line)
                self._reject(BadRow(line, f"column {self._header.label(column)}: {value} {complaint}", cells))

    def _look_at_columns(self) -> None:
        header, sheet = self._header, self._sheet
        if header.ignored:
            likely = header.likely_mappings()
            advice = f" To load them, add: {as_options(likely)}" if likely else ""
            self._notes.say(f"Columns ignored: {', '.join(map(quoted, header.ignored[:20]))}.{advice}")
        for column, form in self._found.times.items():
            if form.written > 10 and not form.with_seconds:
                self._notes.say(f"No {column} has seconds. A spreadsheet drops them when it saves CSV.")
            if 0 < form.zoned < form.written:
                self._notes.say(f"Only some values of {column} have a zone; the others were read as local.")
        exempt = (*NOT_TEXT, *self._found.times, "outcome", "kind")
        numeric = [
            name
            for name, place in header.places.items()
            if place in sheet.numeric_columns and name not in exempt
        ]
        if numeric and sheet.pads_numbers:
            raise FabrouteError(
                f"column {header.label(numeric[0])} is stored as numbers, and the workbook shows leading "
                "zeros that it does not store. Save it as CSV, which keeps them."
            )
        if numeric:
            self._notes.say(f"Stored as numbers, so any leading zeros are lost: {', '.join(numeric)}.")


def _describe(form: TimeForm, found: Survey, options: ImportOptions) -> str:
    if not form.clock and not form.written:
        return "no times"
    written = form.clock or (f"dates in {found.date_order} order" if found.date_order else "dates")
    return (
        f"{written} in {options.zone}"
        if form.mostly_local
        else written
        if form.clock
        else f"{written} with a zone"
    )
