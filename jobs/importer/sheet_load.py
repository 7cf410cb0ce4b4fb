"""One sheet, from its header to its rows in the table."""

from collections.abc import Callable
from contextlib import ExitStack, closing, suppress
from itertools import islice
from pathlib import Path

from sqlalchemy import Connection

from fabroute.jobs.importer.formats.body import BadRow, batches
from fabroute.jobs.importer.formats.sheet import Sheet, quoted
from fabroute.jobs.importer.notes import plural
from fabroute.jobs.importer.options import ImportOptions
from fabroute.jobs.importer.reading import Reading
from fabroute.jobs.importer.shapes.header import Header
from fabroute.jobs.importer.summary import Summary, time_text
from fabroute.jobs.importer.values.survey import Forms, Survey
from fabroute.storage.errors import FabrouteError
from fabroute.storage.ingest import conflicts, merging, staging

# What is being done, and the share of the sheet's work that is behind.
Progress = Callable[[str, float], None]

_CONFLICTS = {
    "repeat": "contradicts {other} on line {line}, which has the same key",
    "stored": "contradicts {other} in the stored row with the same key. If the file is right, pass --replace",
    "zeros": "is stored as {other}, so this file seems to have lost its leading zeros. Export its ids as "
    "text, or pass --replace if the two really differ",
}


class SheetLoad(ExitStack):
    def __init__(
        self, path: Path, sheet: Sheet, header: Header, options: ImportOptions, progress: Progress
    ) -> None:
        super().__init__()
        self._path, self._sheet, self._header = path, sheet, header
        self._options, self._progress = options, progress

    def run(self, connection: Connection) -> None:
        table, options = self._header.table, self._options
        reading = self._reading = self._stage(connection)
        self._progress("comparing", 0.6)
        if conflicts.set_aside(connection, table, options.replace):
            self._reject_conflicts(connection)
        if reading.rejected == reading.rows > 0:
            raise FabrouteError(f"every row is bad, starting at {reading.first_reject}.")
        self._span, oddities = staging.look_over(connection, table)
        reading.notes.count_oddities(oddities)
        if staging.disagrees_on_clock(connection, table):
            reading.notes.say(
                "The commands and their traversals are hours apart. Check each file's --timezone."
            )
        self._progress("storing", 0.7)
        self._merged = merging.merge(connection, table, options.replace, options.dry_run, self._header.places)
        if self._merged.edited:
            reading.notes.say(
                f"{plural(self._merged.edited, 'command')} with other values than are stored. "
                "The stored plan was kept; --replace overwrites it."
            )
        if reading.rejected:
            reading.notes.say(
                f"{plural(reading.rejected, 'row')} left out, starting at {reading.first_reject}."
            )
        if not reading.rows:
            reading.notes.say("There is a header but no row.")

    def finish(self) -> Summary:
        """Write the rejects, once every sheet of the file has gone through."""
        sheet, header, reading, zone = self._sheet, self._header, self._reading, self._options.zone
        kept = None
        if reading.rejected and not self._options.dry_run:
            kept = str(reading.rejects.keep(self._path, sheet.name, self._options.rejects_folder))
        times = reading.survey.times
        return Summary(
            file=str(self._path),
            sheet=sheet.name,
            table=header.table,
            form=sheet.form,
            header_line=header.line,
            columns={column: header.their_name(column) for column in header.places},
            ignored_columns=header.ignored,
            time_forms={
                name: tally.describe(reading.forms.date_order, zone) for name, tally in times.items()
            },
            rows=reading.rows,
            added=self._merged.added,
            updated=self._merged.updated,
            unchanged=reading.rows - self._merged.added - self._merged.updated - reading.rejected,
            rejected=reading.rejected,
            rejects_file=kept,
            first_time=self._span and time_text(self._span[0], zone),
            last_time=self._span and time_text(self._span[1], zone),
            first_rows=[
                {
                    name: time_text(value, zone) if value and name in times else value
                    for name, value in zip(header.places, row, strict=True)
                }
                for row in reading.first_rows
            ],
            warnings=reading.notes.sentences(),
        )

    def _stage(self, connection: Connection) -> Reading:
        """The whole of a column decides its form. Most files bear out their first rows, and are read once."""
        with suppress(FabrouteError), connection.begin_nested():
            reading = self._read(connection, self._forms(most_batches=4))
            if reading.survey.forms() == reading.forms:
                return reading
        return self._read(connection, self._forms(most_batches=None))

    def _forms(self, most_batches: int | None) -> Forms:
        survey = Survey(self._header, self._options)
        for batch in islice(batches(self._sheet, self._header), most_batches):
            survey.add(batch)
            self._progress("checking", 0.1 * self._sheet.share_read())
        return survey.forms()

    def _read(self, connection: Connection, forms: Forms) -> Reading:
        reading = Reading(self._sheet, self._header, self._options, forms)
        self.callback(reading.rejects.close)
        rows = reading.typed_batches(lambda: self._progress("reading", 0.1 + 0.5 * self._sheet.share_read()))
        staging.stage(connection, self._header.table, list(self._header.places), rows)
        return reading

    def _reject_conflicts(self, connection: Connection) -> None:
        lines = self._sheet.lines()
        with closing(conflicts.listed(connection)) as found:
            for line, kind, column, other_value, other_line in found:
                cells = next((cells for number, cells, _ in lines if number == line), None)
                if cells is None:
                    raise FabrouteError("it changed while it was being read. Import it again.")
                value = quoted(self._header.cell(cells, self._header.places[column]))
                complaint = _CONFLICTS[kind].format(other=quoted(other_value), line=other_line)
                reason = f"column {self._header.label(column)}: {value} {complaint}"
                self._reading.reject(BadRow(line, reason, cells))
