"""A batch of text cells as typed columns, less the rows that cannot be read."""

import re
from collections.abc import Callable
from functools import partial
from typing import Any

from fabroute.jobs.importer.formats.body import BadRow, Batch
from fabroute.jobs.importer.formats.sheet import BadValue, Sheet, quoted
from fabroute.jobs.importer.notes import Notes
from fabroute.jobs.importer.options import NULL_OR_NAME, ImportOptions
from fabroute.jobs.importer.shapes.header import REQUIRED, Header
from fabroute.jobs.importer.shapes.mapping import OUR_CODES
from fabroute.jobs.importer.times.reader import TimeReader
from fabroute.jobs.importer.values.cells import (
    Undecoded,
    read_flag,
    read_number,
    read_text,
    read_whole,
    split_path,
)
from fabroute.jobs.importer.values.survey import DECIMALS, Forms
from fabroute.server.routing.records import COMPLETED

NOT_TEXT = ("seq", "priority", "relay", "enabled", "capacity", "servers", *DECIMALS)

_REMEMBERED = 5000
_PLAIN_ID = re.compile(r"[\w:/-]{1,64}", re.ASCII).fullmatch
_PLAIN_PATH = re.compile(r"(?:[\w:/-]{1,64}(?<!-)>){1,1000}[\w:/-]{1,64}", re.ASCII).fullmatch
_SUSPECT_IDS = (
    (re.compile("[\0-\x1f\x7f]"), "that holds a control character"),
    (re.compile(r"\ufffd|\?\?|Ã[\x80-¿]"), "that was garbled before it was exported"),
    (re.compile(r"^[0-9]+\.0$"), "that ends in .0, as if it had been saved as a number"),
    (
        re.compile(r"^[0-9]{1,2}-[A-Z][a-z]{2}$|^[0-9-]{10}T00:00:00$"),
        "that a spreadsheet may have made a date",
    ),
)
_UNKNOWN_CODES = {
    "outcome": "with the outcome {0}, which will not train; if it means success, pass --map {0}=completed",
    "kind": "of the kind {0}, which is stored but not used; if it is one of ours, pass --map {0}=KIND",
}


class RowReader:
    def __init__(
        self, sheet: Sheet, header: Header, forms: Forms, options: ImportOptions, notes: Notes
    ) -> None:
        self._sheet, self._header, self._options, self._notes = sheet, header, options, notes
        self._times = TimeReader(forms, options, notes)
        self._time_columns = list(forms.clocks)
        self._name_blanks = options.blanks - (
            NULL_OR_NAME - forms.blank_words - (options.null_words or set())
        )
        self._readers: dict[str, Callable[[str], Any]] = {
            "seq": partial(read_whole, bits=64),
            **dict.fromkeys(("priority", "capacity", "servers"), partial(read_whole, bits=32)),
            **dict.fromkeys(DECIMALS, partial(read_number, mark=forms.decimal)),
            **dict.fromkeys(("relay", "enabled"), read_flag),
            **dict.fromkeys(("path", "carrier_types"), self._read_path),
            **{column: partial(self._read_code, column) for column in OUR_CODES if header.table != "device"},
        }
        self._code_page_unshown = not sheet.codec.startswith("utf")
        # Most cells repeat earlier ones, so each distinct text is read once.
        self._known: dict[str, dict[str, Any]] = {column: {} for column in header.places}
        self._remarks: dict[str, dict[str, str]] = {column: {} for column in header.places}

    def read(self, batch: Batch) -> list[list[Any]]:
        """The line numbers, then each of the header's columns. Bad rows are added to `batch.bad`."""
        header, reasons = self._header, dict[int, str]()
        columns: dict[str, list[Any]] = {}
        for column, place in header.places.items():
            faults = dict[int, str]()
            if column in self._time_columns:
                typed = self._times.column(column, batch.alike(place), batch.lines, faults)
            else:
                typed = self._column(column, batch.column(place), batch.lines, faults)
            columns[column] = typed
            if column in REQUIRED[header.table] and None in typed:
                blank = (index for index, value in enumerate(typed) if value is None)
                faults = dict.fromkeys(blank, "is blank, and this column is required") | faults
            for index, fault in faults.items():
                value = quoted(header.cell(batch.rows[index], place))
                reasons.setdefault(index, f"column {header.label(column)}: {value} {fault}")
        times = {column: columns[column] for column in self._time_columns}
        self._times.settle(times)
        columns |= times
        if "outcome" in columns:
            # On an unfinished row, "completed" is only the default, and must not overwrite an abort.
            ends = columns.get("completed_at", [None] * len(batch.lines))
            columns["outcome"] = [
                (code or COMPLETED) if end else None if code == COMPLETED else code
                for code, end in zip(columns["outcome"], ends, strict=True)
            ]
        for index, path in enumerate(columns.get("path", ())):
            if path and len(path) == 1 and columns["origin"][index] != columns["destination"][index]:
                complaint = f"{quoted(path[0])} is one node. Write the path with > between its nodes"
                reasons.setdefault(index, f"column {header.label('path')}: {complaint}")

        kept = [batch.lines, *columns.values()]
        if reasons:
            batch.bad += [
                BadRow(batch.lines[index], why, batch.rows[index]) for index, why in reasons.items()
            ]
            kept = [[value for index, value in enumerate(values) if index not in reasons] for values in kept]
        return kept

    def _column(self, column: str, values: list[str], lines: list[int], faults: dict[int, str]) -> list[Any]:
        known, remarks, refused = self._known[column], self._remarks[column], dict[str, str]()
        if len(known) > _REMEMBERED:
            known.clear()
            remarks.clear()
        is_name = column in REQUIRED[self._header.table] and column not in NOT_TEXT
        blanks = self._name_blanks if is_name else self._options.blanks
        read = self._readers.get(column)
        for value in set(values).difference(known):
            if value in blanks:
                known[value] = None
            elif read is None and _PLAIN_ID(value) and value not in NULL_OR_NAME:
                known[value] = value
            else:
                try:
                    known[value] = read(value) if read else read_text(value) or None
                except BadValue as error:
                    undecoded = isinstance(error, Undecoded)
                    refused[value] = f"cannot be read: {self._sheet.undecodable}" if undecoded else str(error)
                    continue
                if isinstance(known[value], str) and (remark := self._remark(column, known[value])):
                    remarks[value] = remark
        if refused or remarks:
            for index, value in enumerate(values):
                if value in refused:
                    faults[index] = refused[value]
                elif value in remarks:
                    self._notes.count(remarks[value], lines[index])
        return list(map(known.get, values))

    def _remark(self, column: str, text: str) -> str | None:
        if self._code_page_unshown and not text.isascii():
            self._code_page_unshown = False
            self._notes.say(
                f"Read as {self._sheet.codec}, which gives names such as {quoted(text)}. "
                "If that is garbled, pass another --encoding."
            )
        if column in OUR_CODES and column in self._readers:
            unknown = (
                text not in OUR_CODES[column] and text not in self._options.site_map.codes[column].values()
            )
            return _UNKNOWN_CODES[column].format(quoted(text)) if unknown else None
        if text in self._options.blanks:
            return (
                f"with the {column} {quoted(text)}, kept as a name; if it means a blank, pass --null {text}"
            )
        return next((f"with a {column} {why}" for pattern, why in _SUSPECT_IDS if pattern.search(text)), None)

    def _read_code(self, column: str, value: str) -> str | None:
        return self._options.site_map.translate(column, read_text(value)) or None

    def _read_path(self, value: str) -> list[str]:
        nodes = value.split(">") if _PLAIN_PATH(value) else list(map(read_text, split_path(value)))
        if not nodes or not self._name_blanks.isdisjoint(nodes):
            raise BadValue("has a blank where a node should be")
        return nodes
