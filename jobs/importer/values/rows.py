"""A batch of text cells as typed columns, less the rows that cannot be read."""

import re
import shlex
from collections.abc import Callable, Iterator
from datetime import timedelta
from functools import partial
from typing import Any

from fabroute.jobs.importer.formats.body import BadRow, Batch
from fabroute.jobs.importer.formats.sheet import BadValue, Sheet, quoted
from fabroute.jobs.importer.notes import Notes
from fabroute.jobs.importer.options import NULL_OR_NAME, PLACEHOLDER_MARKS, PLACEHOLDER_WORDS, ImportOptions
from fabroute.jobs.importer.shapes.catalog import DURATIONS, TIMES
from fabroute.jobs.importer.shapes.header import Header
from fabroute.jobs.importer.shapes.mapping import OUR_CODES
from fabroute.jobs.importer.times.dates import parse_shape
from fabroute.jobs.importer.times.reader import TimeReader
from fabroute.jobs.importer.times.two_cells import is_next_day
from fabroute.jobs.importer.values.cells import (
    IS_UP,
    Undecoded,
    read_flag,
    read_number,
    read_seconds,
    read_text,
    read_whole,
    split_path,
)
from fabroute.jobs.importer.values.survey import DECIMALS, Forms
from fabroute.jobs.moments import local_time, to_micros
from fabroute.server.routing.records import COMPLETED, DAY, HOUR, SECOND

NOT_TEXT = ("seq", "priority", "relay", "enabled", "disabled", "direction", "capacity", "servers", *DECIMALS)

# Which ids are of one kind, so that their spellings can be compared.
FAMILIES = {
    **dict.fromkeys(("node_id", "from_node", "to_node", "origin", "destination", "path"), "node"),
    **dict.fromkeys(("device", "device_id"), "device"),
    **dict.fromkeys(("carrier_type", "carrier_types"), "carrier_type"),
    "carrier_id": "carrier",
    "command_id": "command",
}

_REMEMBERED = 20_000
_MOST_NAMES = 20_000
_MOST_COMMANDS = 2000
_PLACEHOLDERS = PLACEHOLDER_MARKS | PLACEHOLDER_WORDS
_ANY_CARRIER = ("all", "any")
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
    "outcome": "with the outcome {0}, which is not used for training; "
    "if it means success, pass --map {0}=completed",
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
            **dict.fromkeys(("relay", "disabled"), read_flag),
            **{
                column: partial(self._read_length, header.units.get(column) or 1, forms)
                for column in DURATIONS
            },
            "seconds": partial(read_seconds, mark=forms.decimal, unit=header.units.get("seconds") or 1),
            "enabled": self._read_enabled,
            "crane_down": partial(self._read_alarm, forms),
            "path": self._read_path,
            "carrier_types": lambda value: None if value.lower() in _ANY_CARRIER else self._read_path(value),
            **{column: partial(self._read_code, column) for column in OUR_CODES if header.table != "device"},
            "direction": self._read_direction,
            **{
                column: partial(self._read_measure, header.units.get(column) or 1, forms)
                for column in ("length", "speed")
            },
        }
        # The ids met so far, by family.
        self.names: dict[str, set[str]] = {family: set() for family in FAMILIES.values()}
        self._code_page_unshown = not sheet.codec.startswith("utf")
        # Most cells repeat earlier ones, so each distinct text is read once.
        self._known: dict[str, dict[str, Any]] = {column: {} for column in header.places}
        self._remarks: dict[str, dict[str, str]] = {column: {} for column in header.places}

    def read(self, batch: Batch) -> list[list[Any]]:
        """The line numbers, then each of the header's columns. Bad rows are added to `batch.bad`."""
        header, reasons, blamed = self._header, dict[int, str](), dict[int, str]()
        columns: dict[str, list[Any]] = {}
        for column, place in header.places.items():
            faults = dict[int, str]()
            if column in self._time_columns:
                typed = self._times.column(column, batch.alike(place), batch.lines, faults)
            else:
                typed = self._column(column, batch.column(place), batch.lines, faults)
            columns[column] = typed
            if column in header.shape.required and None in typed:
                blank = (index for index, value in enumerate(typed) if value is None)
                faults = dict.fromkeys(blank, "is blank, and this column is required") | faults
            for index, fault in faults.items():
                value = quoted(header.cell(batch.rows[index], place))
                reasons.setdefault(index, f"column {header.label(column)}: {value} {fault}")
                blamed.setdefault(index, column)
        times = {column: columns[column] for column in self._time_columns}
        self._times.settle(times)
        columns |= times
        self._pass_midnight(batch, columns)
        if header.takes_days and "ends_at" in columns:
            self._include_last_day(batch, columns["ends_at"])
        if "outcome" in columns and header.shape.name not in ("events", "visits"):
            # On an unfinished row, "completed" is only the default, and must not overwrite an abort.
            ends = columns.get("completed_at") or columns.get("duration") or [None] * len(batch.lines)
            columns["outcome"] = [
                (code or COMPLETED) if end is not None else None if code == COMPLETED else code
                for code, end in zip(columns["outcome"], ends, strict=True)
            ]
        for index, path in enumerate(columns.get("path", ())):
            if path and len(path) == 1 and columns["origin"][index] != columns["destination"][index]:
                complaint = f"{quoted(path[0])} is one node. Write the path with > between its nodes"
                reasons.setdefault(index, f"column {header.label('path')}: {complaint}")
        for index, reason in self._unfilled(columns):
            reasons.setdefault(index, reason)

        kept = [batch.lines, *columns.values()]
        ignored = {index for index, event in enumerate(columns.get("event", ())) if event == "ignore"}
        ignored |= self._left_out(batch)
        if left_out := ignored | reasons.keys():
            batch.bad += [
                BadRow(batch.lines[index], why, batch.rows[index], blamed.get(index))
                for index, why in reasons.items()
                if index not in ignored
            ]
            kept = [[value for index, value in enumerate(values) if index not in left_out] for values in kept]
        return kept

    def _left_out(self, batch: Batch) -> set[int]:
        found = set()
        for place in self._header.left_out:
            for index, cell in enumerate(batch.column(place)):
                if self._header.leaves_out(place, cell):
                    found.add(index)
                    self._notes.count(f"left out by {quoted(self._header.names[place])}", batch.lines[index])
        return found

    def _include_last_day(self, batch: Batch, ends: list[Any]) -> None:
        for alike in batch.alike(self._header.places["ends_at"]):
            written = parse_shape(alike.shape)
            if self._header.midnights_are_days or (
                not written.has_time if written else alike.shape == "00000"
            ):
                for index in alike.indices.tolist():
                    if ends[index] is not None:
                        ends[index] = self._next_day(ends[index])
                        self._notes.count(
                            "with a date for ends_at, closed to the end of that day", batch.lines[index]
                        )

    def _next_day(self, time: int) -> int:
        return to_micros(local_time(time, self._options.zone) + timedelta(days=1))

    def _unfilled(self, columns: dict[str, list[Any]]) -> Iterator[tuple[int, str]]:
        for need in self._header.shape.fills:
            given = [column for column in need if column in columns]
            if all(None in columns[column] for column in given):
                listed = " or ".join(map(self._header.label, given))
                rows = enumerate(zip(*map(columns.__getitem__, given), strict=True))
                yield from ((index, f"it needs a value for {listed}") for index, row in rows if not any(row))
        if self._header.table == "closure" and "to_node" in columns:
            starts = columns.get("node_id") or [None] * len(columns["to_node"])
            rows = enumerate(zip(starts, columns["to_node"], strict=True))
            yield from (
                (index, "it has a to_node but no node_id")
                for index, (start, end) in rows
                if end and not start
            )

    def _pass_midnight(self, batch: Batch, columns: dict[str, list[Any]]) -> None:
        """If one date serves several times of day, move those that are past midnight to the next day."""
        header, before = self._header, dict[int, list[Any]]()
        for column in (column for column in TIMES if header.places.get(column) in header.clock_digits):
            date, place = header.sources(column)[0], header.places[column]
            # A closure's end must be after its start. In a log, a small step back is only a clock error.
            back = -1 if column == "ends_at" else 12 * HOUR
            times, earlier = columns[column], before.setdefault(date, [None] * len(batch.lines))
            for index, time in enumerate(times):
                if time is None:
                    continue
                wraps = earlier[index] is not None and time < earlier[index] - back
                if wraps or is_next_day(header.clock(batch.rows[index], place)):
                    times[index] = self._next_day(time)
                    self._notes.count(
                        f"with {column} past midnight, read as on the next day", batch.lines[index]
                    )
                earlier[index] = times[index]

    def _column(self, column: str, values: list[str], lines: list[int], faults: dict[int, str]) -> list[Any]:
        known, remarks, refused = self._known[column], self._remarks[column], dict[str, str]()
        if len(known) > _REMEMBERED:
            known.clear()
            remarks.clear()
        is_name = column in self._header.shape.required and column not in NOT_TEXT
        blanks = self._name_blanks if is_name else self._options.blanks
        if column == "outcome" and self._options.null_words is None:
            # A blank would mean completed.
            blanks -= PLACEHOLDER_WORDS - {"None"} | {"?", "??", "???"}
        read = self._readers.get(column)
        fresh = set(values).difference(known)
        for value in fresh:
            if value in blanks:
                known[value] = None
                if column in FAMILIES and self._options.null_words is None and value in _PLACEHOLDERS:
                    remarks[value] = f"with the placeholder {quoted(value)} for {column}, read as blank"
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
        names = self.names.get(FAMILIES.get(column, ""))
        if names is not None and len(names) < (_MOST_COMMANDS if column == "command_id" else _MOST_NAMES):
            for name in filter(None, map(known.get, fresh)):
                names.update(name if isinstance(name, list) else (name,))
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
            return (
                _UNKNOWN_CODES[column].format(quoted(text)) if unknown and column in _UNKNOWN_CODES else None
            )
        if text in self._options.blanks:
            flag = f"--null {shlex.quote(text)}"
            return f"with the {column} {quoted(text)}, kept as a name; if it means a blank, pass {flag}"
        return next((f"with a {column} {why}" for pattern, why in _SUSPECT_IDS if pattern.search(text)), None)

    def _read_code(self, column: str, value: str) -> str | None:
        return self._options.site_map.translate(column, read_text(value)) or None

    def _read_direction(self, value: str) -> str:
        code = self._options.site_map.translate("direction", value)
        if code not in OUR_CODES["direction"]:
            raise BadValue("is not forward, backward or both. Say which with --map direction:THEIRS=OURS")
        if code == "both" and self._header.table == "edge_traversal":
            raise BadValue("cannot be the direction of one move")
        return code

    def _read_measure(self, unit: float, forms: Forms, value: str) -> float:
        if (number := read_number(value, forms.decimal)) < 0:
            raise BadValue("is below zero")
        return number * unit

    def _read_enabled(self, value: str) -> bool:
        try:
            code = self._options.site_map.translate("enabled", value)
            return IS_UP[code.lower()] if code.lower() in IS_UP else read_flag(code)
        except BadValue as error:
            raise BadValue(f"{error}. Say which with --map enabled:THEIRS=on or =off") from None

    def _read_alarm(self, forms: Forms, value: str) -> float:
        if value.lower() in IS_UP:
            return float(not IS_UP[value.lower()])
        return float(read_flag(value)) if value.isalpha() else read_number(value, forms.decimal)

    def _read_length(self, unit: float, forms: Forms, value: str) -> int:
        length = read_seconds(value, forms.decimal, unit) * SECOND
        if not 0 <= length <= 366 * DAY:
            raise BadValue("is not a duration from zero to a year")
        return round(length)

    def _read_path(self, value: str) -> list[str]:
        nodes = value.split(">") if _PLAIN_PATH(value) else list(map(read_text, split_path(value)))
        if not nodes or not self._name_blanks.isdisjoint(nodes):
            raise BadValue("has a blank where a node should be")
        return nodes
