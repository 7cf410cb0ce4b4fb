"""One sheet, from its header to its rows in the table."""

from collections.abc import Callable, Iterable
from contextlib import ExitStack, closing, suppress
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Any

from sqlalchemy import Connection

from fabroute.jobs.importer.formats.body import BadRow, batches
from fabroute.jobs.importer.formats.sheet import Sheet, quoted
from fabroute.jobs.importer.judging.in_words import in_words
from fabroute.jobs.importer.judging.plausibility import Row, doubts
from fabroute.jobs.importer.notes import plural
from fabroute.jobs.importer.options import ImportOptions
from fabroute.jobs.importer.reading import Reading
from fabroute.jobs.importer.shapes.catalog import DURATIONS
from fabroute.jobs.importer.shapes.conversion import LegMaker, row_by_row
from fabroute.jobs.importer.shapes.header import Header
from fabroute.jobs.importer.summary import Summary, time_text
from fabroute.jobs.importer.suspects import suspects
from fabroute.jobs.importer.values.survey import SINCE_RUN_START, Forms, Survey
from fabroute.jobs.moments import show_duration
from fabroute.server.routing.records import SECOND
from fabroute.storage.errors import FabrouteError
from fabroute.storage.ingest import conflicts, inspection, merging, reshaping, staging

# Called with the current step, and the share of the sheet's work that is done.
Progress = Callable[[str, float], None]

_CONFLICTS = {
    "repeat": "contradicts {other} on line {line}, which has the same key",
    "stored": "contradicts {other} in the stored row with the same key. If the file is right, pass --replace",
    "zeros": "is stored as {other}, so this file seems to have lost its leading zeros. Export its ids as "
    "text, or pass --replace if the two really differ",
}
_IF_BLANK = {
    "edge_traversal": {
        "completed_at": "every row is ignored",
        "started_at": "no row is used for training, as waiting and moving cannot be separated",
        "queued_at": "a leg's wait is counted from the end of the one before",
        "device": "edges that share a crane or a lift are not known to queue together",
    },
    "transport_command": {
        "carrier_type": "all carriers are routed alike",
        "priority": "its effect on waiting is not learned",
    },
    "edge": {
        "device": "an edge is not known to share a queue until the log shows it",
        "seconds": "an edge that is not in the log gets its time from similar edges",
    },
}
_PREVIEWED = 3
_JUDGED = 500
# These need other rows to make a table's row, so they wait in a table of their own.
_HELD = ("legs", "events", "visits", "history")


class SheetLoad(ExitStack):
    def __init__(
        self, path: Path, sheet: Sheet, header: Header, options: ImportOptions, progress: Progress
    ) -> None:
        super().__init__()
        self._path, self._sheet, self.header = path, sheet, header
        self._options, self._progress = options, progress
        self._summaries: list[Summary] = []

    @property
    def added(self) -> int:
        return sum(summary.added for summary in self._summaries)

    @property
    def tables(self) -> list[str]:
        return [summary.table for summary in self._summaries]

    def run(self, connection: Connection) -> None:
        header = self.header
        reading = self._reading = self._stage(connection)
        self._progress("comparing", 0.6)
        if header.shape.name == "history":
            self._store_history(connection)
        elif header.shape.name in _HELD:
            self._store_legs(connection)
        else:
            self._store(connection, header.table, self._staged)
        if reading.rejected:
            reading.notes.say(
                f"{plural(reading.rejected, 'row')} left out, starting at {reading.first_reject}."
            )
        if not reading.rows:
            reading.notes.say("There is a header but no row.")
        self._heed_options()
        # An archive has many sheets, and only what `finish` needs is kept of each.
        self._rejects, self._rejected = reading.rejects, reading.rejected
        self._warnings, self._name = reading.notes.sentences(), self._sheet.name
        del self._reading, self._sheet

    def finish(self) -> Summary:
        """Write the rejects, once every sheet of the file has gone through."""
        kept = None
        if self._rejected and not self._options.dry_run:
            kept = str(self._rejects.keep(self._path, self._name, self._options.rejects_folder))
        return replace(
            self._summaries[0], rejected=self._rejected, rejects_file=kept, warnings=self._warnings
        )

    def summaries(self) -> list[Summary]:
        """`finish`, and a summary for each further table that the sheet has filled."""
        return [self.finish(), *self._summaries[1:]]

    def _store_legs(self, connection: Connection) -> None:
        options, notes = self._options, self._reading.notes
        maker = LegMaker(self.header, options.gap, notes)
        made = maker.stage(connection)
        self._reject(sorted(maker.faults), len(maker.faults))
        if not made and self._staged:
            why = " ".join(notes.sentences())
            raise FabrouteError(
                f"read as {self.header.shape.meaning}, no move can be made from its rows. {why}"
            )
        options.heeded.add("gap")
        if maker.has_chained:
            notes.say(
                "Legs were chained into commands by carrier. A rest of more than "
                f"{show_duration(options.gap_seconds)} starts a new one; --gap changes that."
            )
        self._store(connection, "edge_traversal", made)
        if maker.disordered and not options.dry_run:
            reshaping.renumber(connection, maker.disordered)

    def _store_history(self, connection: Connection) -> None:
        notes, along_legs = self._reading.notes, reshaping.has_own_legs(connection)
        made = reshaping.stage_commands(connection, along_legs)
        self._store(connection, "transport_command", made)
        if along_legs:
            notes.say("It has no paths, so each is taken from the command's stored legs.")
            if made < self._staged:
                notes.say(
                    f"{plural(self._staged - made, 'command')} left out: "
                    "the stored legs do not reach the destination."
                )
            return
        notes.say(
            "It has no paths, so each command is one edge from origin to destination. Import any legs first."
        )
        if "completed_at" in self._given:
            if "started_at" not in self._given:
                notes.say(
                    "It has no started_at, so all of a command's time counts as moving, and none as waiting."
                )
            made = reshaping.stage_direct_legs(connection, "started_at" in self._given)
            self._store(connection, "edge_traversal", made)

    def _store(self, connection: Connection, table: str, made: int) -> None:
        """The staged rows into their table."""
        options, reading = self._options, self._reading
        kept = made
        if conflicts.set_aside(connection, table, options.replace):
            kept -= conflicts.count_set_aside(connection)
            with closing(conflicts.listed(connection)) as found:
                self._reject(found, made - kept)
        if reading.rejected >= reading.rows > 0:
            raise FabrouteError(f"every row is bad, starting at {reading.first_reject}.")
        span, oddities = staging.look_over(connection, table)
        reading.notes.count_oddities(oddities)
        for sentence in suspects(connection, table, {} if self._summaries else reading.reader.names, span):
            reading.notes.say(sentence)
        sample = inspection.first_rows(connection, table, _JUDGED)
        self._judge(sample)
        self._progress("storing", 0.7)
        given = [*self._given, *["enabled"] * options.prune]
        merged = merging.merge(connection, table, options.replace, options.dry_run, given)
        if merged.edited:
            reading.notes.say(
                f"{plural(merged.edited, 'command')} with other values than are stored. "
                "The stored plan was kept; --replace overwrites it."
            )
        if table == "edge" and made:
            self._look_at_unlisted_edges(connection)
        summary = self._summary(table, made, merged, kept, span)
        summary.in_words = in_words(table, sample, options.zone)
        if options.dry_run:
            rows = sample[:_PREVIEWED]
            if table == "edge_traversal":
                commands = list(dict.fromkeys(row["command_id"] for row in sample))[:_PREVIEWED]
                rows = [row for row in sample if row["command_id"] in commands]
            summary.as_stored = [
                {name: self._shown(name, value) for name, value in row.items()} for row in rows
            ]
            costs = _IF_BLANK.get(table, {})
            summary.missing = {
                name: costs[name] for name in inspection.blank_columns(connection, list(costs))
            }
        self._summaries.append(summary)

    def _judge(self, sample: list[Row]) -> None:
        options = self._options
        # Numeric times involve a guess at their unit, so such a file is checked even if it uses our column
        # names.
        clocks = self._reading.forms.clocks.values()
        is_literal = self.header.is_literal and {"spreadsheet day numbers", SINCE_RUN_START}.isdisjoint(
            clocks
        )
        for doubt in doubts(sample, self.header, options.gap):
            if doubt.name in options.accepted:
                options.heeded.add("accept")
            elif doubt.is_grave and not is_literal:
                raise FabrouteError(
                    f"read as {self.header.shape.meaning}, it does not look like a plant: {doubt.sentence}. "
                    f"Check the mapping. If the data is right, pass --accept with the word {doubt.name}."
                )
            self._reading.notes.say(f"{doubt.sentence[0].upper()}{doubt.sentence[1:]}.")

    def _look_at_unlisted_edges(self, connection: Connection) -> None:
        options, notes = self._options, self._reading.notes
        options.heeded.add("prune")
        if options.prune and self._reading.rejected:
            raise FabrouteError(
                "--prune would switch off the edges of its bad rows, so correct them first. "
                f"The first is at {self._reading.first_reject}."
            )
        if count := merging.unlisted_edges(connection, options.prune and not options.dry_run):
            fate = (
                "switched off"
                if options.prune
                else "still in use; if this is the whole route master, pass --prune"
            )
            notes.say(f"{plural(count, 'stored edge')} not in this file, and {fate}.")

    def _heed_options(self) -> None:
        header, options, sheet = self.header, self._options, self._sheet
        borne = {
            "timezone": not self._reading.survey.times or not self._reading.rows,
            "encoding": sheet.name is None
            and sheet.codec.startswith((options.encoding or "").removesuffix("-sig")),
            "shape": header.shape.name == options.site_map.shape,
            "join-with": header.joins.keys() - header.clock_digits.keys(),
            "rejects": options.skip_bad_rows,
            "ignore": any(map(options.site_map.ignores, header.names)),
            "leave-out": header.left_out,
            "clock": header.clock_digits,
            "speed": "length" in header.places,
        }
        options.heeded.update(name for name, has in borne.items() if has)

    def _summary(
        self, table: str, made: int, merged: merging.Merged, kept: int, span: tuple[int, int] | None
    ) -> Summary:
        sheet, header, reading, zone = self._sheet, self.header, self._reading, self._options.zone
        return Summary(
            file=str(self._path),
            sheet=sheet.name,
            table=table,
            form=sheet.form,
            header_line=header.line,
            columns={column: header.their_name(column) for column in header.places},
            ignored_columns=header.ignored,
            time_forms={
                name: tally.describe(reading.forms.date_order, zone)
                for name, tally in reading.survey.times.items()
            },
            rows=reading.rows,
            added=merged.added,
            updated=merged.updated,
            unchanged=kept - merged.added - merged.updated,
            rejected=0,
            rejects_file=None,
            first_time=time_text(span[0], zone) if span else None,
            last_time=time_text(span[1], zone) if span else None,
            first_rows=[
                {name: self._shown(name, value) for name, value in zip(header.places, row, strict=True)}
                for row in reading.first_rows
            ],
            warnings=[],
            shape=header.shape.name,
            made=made,
        )

    def _shown(self, column: str, value: Any) -> Any:
        if value is not None and column.endswith("_at"):
            return time_text(value, self._options.zone)
        return f"{value / SECOND:g} s" if value is not None and column in DURATIONS else value

    def _stage(self, connection: Connection) -> Reading:
        """Read and stage the rows.

        The formats are guessed from the first rows. If the whole column shows another format, the file is
        read again.
        """
        with suppress(FabrouteError), connection.begin_nested():
            reading = self._read(connection, self._forms(most_batches=2))
            if reading.survey.forms() == reading.forms:
                return reading
        return self._read(connection, self._forms(most_batches=None))

    def _forms(self, most_batches: int | None) -> Forms:
        survey = Survey(self.header, self._options)
        for batch in islice(batches(self._sheet, self.header), most_batches):
            survey.add(batch)
            self._progress("checking", 0.1 * self._sheet.share_read())
        return survey.forms()

    def _read(self, connection: Connection, forms: Forms) -> Reading:
        reading = Reading(self._sheet, self.header, self._options, forms)
        self.callback(reading.rejects.close)
        rows = reading.typed_batches(lambda: self._progress("reading", 0.1 + 0.5 * self._sheet.share_read()))
        names = ["line", *self.header.places]
        _, *self._given = row_by_row(self.header, {name: [] for name in names})
        made = (
            list(row_by_row(self.header, dict(zip(names, batch, strict=True))).values()) for batch in rows
        )
        if self.header.shape.name in _HELD:
            self._staged = reshaping.hold_source(connection, self._given, made)
        else:
            self._staged = staging.stage(connection, self.header.table, self._given, made)
        return reading

    def _reject(self, faults: Iterable[conflicts.Conflict | tuple[int, str]], count: int) -> None:
        """Reject the rows with these faults, which must be in line order."""
        lines = self._sheet.lines()
        for fault in faults:
            cells = next((cells for number, cells, _ in lines if number == fault[0]), None)
            if cells is None:
                raise FabrouteError("it changed while it was being read. Import it again.")
            reason = self._complaint(fault, cells) if isinstance(fault, conflicts.Conflict) else fault[1]
            self._reading.reject(BadRow(fault[0], reason, cells), count)

    def _complaint(self, conflict: conflicts.Conflict, cells: list[str]) -> str:
        header, column = self.header, conflict.column
        complaint = _CONFLICTS[conflict.kind].format(
            other=quoted(conflict.other_value), line=conflict.other_line
        )
        if conflict.kind == "repeat" and "command_id" in header.places:
            complaint += f" (command {quoted(header.cell(cells, header.places['command_id']))})"
        if column not in header.places:
            return f"the {column} of its move {complaint}"
        return (
            f"column {header.label(column)}: {quoted(header.cell(cells, header.places[column]))} {complaint}"
        )
