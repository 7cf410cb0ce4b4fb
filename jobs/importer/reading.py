"""One pass over a sheet. It yields the good rows as typed batches, and records the bad ones."""

from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any

from fabroute.jobs.importer.formats.body import BadRow, batches
from fabroute.jobs.importer.formats.sheet import Sheet, quoted
from fabroute.jobs.importer.notes import Notes, plural
from fabroute.jobs.importer.options import ImportOptions
from fabroute.jobs.importer.rejects import Rejects
from fabroute.jobs.importer.shapes.header import Header
from fabroute.jobs.importer.shapes.suggestions import as_options
from fabroute.jobs.importer.shapes.vocabulary import WORDS, words_of
from fabroute.jobs.importer.values.rows import NOT_TEXT, RowReader
from fabroute.jobs.importer.values.survey import Forms, Survey
from fabroute.storage.errors import FabrouteError

_SHOWN_ROWS = 3
_SPREADSHEET_ENDS = (2**16, 2**20)


def is_widespread(faults: int, rows: int) -> bool:
    """Whether a fault is so common, in over a quarter of the rows, that the mapping is probably wrong."""
    return faults >= rows or (faults > 1 and 4 * faults > rows)


class Reading:
    def __init__(self, sheet: Sheet, header: Header, options: ImportOptions, forms: Forms) -> None:
        self._sheet, self._header, self._options = sheet, header, options
        self.forms, self.notes, self.rejects = forms, Notes(), Rejects(header.names)
        # A survey of the rows read so far.
        self.survey = Survey(header, options)
        self.rows = self.rejected = 0
        self.first_reject = ""
        self.first_rows: list[tuple[Any, ...]] = []
        self.reader = RowReader(sheet, header, forms, options, self.notes)

    def typed_batches(self, advance: Callable[[], None]) -> Iterator[list[list[Any]]]:
        reader, claimed = self.reader, 0
        for batch in batches(self._sheet, self._header):
            self.rows += len(batch.rows) + len(batch.bad)
            claimed += batch.claimed
            self.survey.add(batch)
            columns = reader.read(batch)
            faults = Counter(row.column for row in batch.bad)
            for row in sorted(batch.bad, key=lambda row: row.line):
                self.reject(row, faults[row.column])
            for footer in batch.footers:
                self.notes.say(f"Skipped the footer {quoted(footer)}.")
            if not self.first_rows:
                self.first_rows = list(zip(*(values[:_SHOWN_ROWS] for values in columns[1:]), strict=True))
            advance()
            yield columns
        if claimed and claimed != self.rows:
            self.notes.say(f"The footer counts {plural(claimed, 'row')}, but there are {self.rows:,}.")
        self._look_at_columns()
        self._look_at_numbered_ids()

    def reject(self, row: BadRow, alike: int = 1) -> None:
        """`alike` is how many of the rows so far have a fault of this kind."""
        message = f"line {row.line}{', ' if row.reason.startswith('column') else ': '}{row.reason}"
        if self._sheet.encoding_in_doubt and self._sheet.undecodable in row.reason:
            # Skipping would drop every row with a name that is not ASCII.
            raise FabrouteError(f"{message}.")
        if not self._options.skip_bad_rows:
            if is_widespread(alike, self.rows):
                raise FabrouteError(
                    f"{message}. This happens in {alike:,} of the first {plural(self.rows, 'row')}, so a "
                    "whole column may be misread. Check the mapping and the options."
                    if alike > 1
                    else f"{message}."
                )
            raise FabrouteError(f"{message}. (--skip-bad-rows loads the other rows.)")
        self.first_reject = self.first_reject or message
        self.rejected += 1
        self.rejects.write(row)

    def _look_at_columns(self) -> None:
        header = self._header
        if header.ignored:
            likely = header.likely_mappings()
            advice = ""
            if (
                header.table == "edge"
                and header.places.keys().isdisjoint(("seconds", "length"))
                and any(words_of(name) & WORDS["length"][0] for name in header.ignored)
            ):
                advice += " To time the edges by their length, pass --speed."
            advice += f" To load them, add: {as_options(likely)}" if likely else ""
            self.notes.say(f"Columns ignored: {', '.join(map(quoted, header.ignored[:20]))}.{advice}")
        for remark in self.survey.remarks.values():
            self.notes.say(remark)
        if self.rows + header.line in _SPREADSHEET_ENDS:
            self.notes.say("It ends on a spreadsheet's last row, so later rows were probably cut off.")
        for column, tally in self.survey.times.items():
            if tally.written > 10 and not tally.with_seconds:
                self.notes.say(f"No {column} has seconds. A spreadsheet drops them when it saves CSV.")
            if 0 < tally.with_seconds < tally.written:
                self.notes.say(
                    f"Only some values of {column} have seconds. A spreadsheet may have cut the rest."
                )
            if 0 < tally.zoned < tally.written:
                self.notes.say(f"Only some values of {column} have a zone; the others were read as local.")

    def _look_at_numbered_ids(self) -> None:
        header, sheet = self._header, self._sheet
        exempt = (*NOT_TEXT, *self.survey.times, "outcome", "kind", "event")
        numbered = [
            name
            for name in header.places
            if not sheet.numeric_columns.isdisjoint(header.sources(name)) and name not in exempt
        ]
        if numbered and sheet.pads_numbers:
            raise FabrouteError(
                f"column {header.label(numbered[0])} is stored as numbers, and the workbook shows leading "
                "zeros that it does not store. Save it as CSV, which keeps them."
            )
        if numbered:
            self.notes.say(f"Stored as numbers, so any leading zeros are lost: {', '.join(numbered)}.")
