"""A sheet's first rows, read with some flags as an import would read them, but with no database."""

from collections import Counter
from collections.abc import Iterator, Sequence
from copy import deepcopy
from dataclasses import dataclass, field, replace
from datetime import UTC
from typing import Any

from fabroute.jobs.importer.formats.body import Batch, batches
from fabroute.jobs.importer.formats.sheet import quoted
from fabroute.jobs.importer.judging.left_over import open_question
from fabroute.jobs.importer.judging.plausibility import Doubt, Row, doubts
from fabroute.jobs.importer.notes import Notes
from fabroute.jobs.importer.options import DecimalMark, ImportOptions, with_flags
from fabroute.jobs.importer.questions import Flag, Question
from fabroute.jobs.importer.reading import is_widespread
from fabroute.jobs.importer.shapes.catalog import LAYOUT, SHAPES, TIMES, RowShape
from fabroute.jobs.importer.shapes.conversion import LegMaker, row_by_row
from fabroute.jobs.importer.shapes.head import Head
from fabroute.jobs.importer.shapes.header import Header
from fabroute.jobs.importer.shapes.nearest_shape import ShapeChoice
from fabroute.jobs.importer.shapes.placing import unmet
from fabroute.jobs.importer.times.dates import DateOrder
from fabroute.jobs.importer.values.rows import RowReader
from fabroute.jobs.importer.values.survey import Forms, Survey
from fabroute.storage.errors import FabrouteError
from fabroute.storage.ingest.conflicts import KEYS
from fabroute.storage.ingest.reshaping import SourceRow

_MOST_QUESTIONS = 10


@dataclass
class Attempt:
    shape: RowShape
    # The flags that were tried, and the likely answers to the questions that came up.
    flags: list[Flag]
    questions: list[str] = field(default_factory=list)
    # The table that the rows are for. A history is judged by its legs, if it has any.
    table: str = ""
    rows: list[Row] = field(default_factory=list)
    # Why the resulting rows are implausible, if they are.
    doubt: Doubt | None = None
    # Whether a question had no likely answer, so that the rows were read with a placeholder answer.
    is_open: bool = False
    # How many of the sheet's columns are read as times, not counting date-only columns.
    times: int = 0


def tried(head: Head, options: ImportOptions, shape: RowShape, flags: Sequence[Flag]) -> Attempt:
    attempt = Attempt(shape, list(flags))
    options = replace(options, zone=options.zone or UTC, site_map=deepcopy(options.site_map), heeded=set())
    try:
        options = with_flags(options, flags)
        for _ in range(_MOST_QUESTIONS):
            try:
                _read(attempt, head, options)
                return attempt
            except Question as question:
                if not question.stand_in:
                    raise
                attempt.questions += [question.text] * bool(question.flags)
                attempt.flags = _with_answer(attempt.flags, question.flags)
                attempt.is_open |= question.stand_in != question.flags
                options = with_flags(options, question.stand_in)
                attempt.shape = SHAPES[dict(question.flags).get("shape", attempt.shape.name)]
        raise FabrouteError("it leaves too many questions open")
    except FabrouteError as error:
        attempt.doubt = Doubt("rows", str(error).rstrip("."), TIMES)
    return attempt


def _with_answer(flags: list[Flag], answer: Sequence[Flag]) -> list[Flag]:
    """Add the answer's flags. A --map that names a unit replaces the earlier --map of that column."""
    refined = {value.rpartition("=")[0] for name, value in answer if name == "map"}
    return [
        *(flag for flag in flags if flag[0] != "map" or flag[1].rpartition("=")[0] not in refined),
        *answer,
    ]


def _read(attempt: Attempt, head: Head, options: ImportOptions) -> None:
    shape, choice = attempt.shape, ShapeChoice(head.names, head.samples, options.site_map)
    sources = choice.sources[shape.name]
    if lacking := unmet(shape, sources, False):
        raise FabrouteError(f"it has no column {lacking[0][0]}")
    is_settled = choice.settled() == shape
    # Almost any sheet would pass as a layout table, so that shape is accepted only if the column names settle
    # it.
    if shape.name in LAYOUT and not is_settled:
        attempt.doubt = Doubt("rows", choice.doubt() or f"it is more than {shape.meaning}", ())
        return
    header = head.header(shape, sources, options.site_map)
    if question := open_question(head, header, choice.left_over(shape), options):
        raise question
    attempt.times = len(
        {header.sources(column) for column in header.places.keys() & {*TIMES} - {*header.dates_only}}
    )
    rows, attempt.doubt = _typed_rows(head, header, options)
    if attempt.doubt:
        return
    attempt.table, attempt.rows = _as_stored(header, rows, options)
    found = [*_keys(shape.table, rows if shape.name == "history" else attempt.rows)]
    if rows and not attempt.rows:
        found.append(
            Doubt(
                "rows", "no move can be made from its rows", ("command_id", "carrier_id", "node_id", *TIMES)
            )
        )
    found += doubts(attempt.rows, header, options.gap, head.is_whole)
    attempt.doubt = next((one for one in found if one.is_grave and one.name not in options.accepted), None)
    if not is_settled:
        attempt.flags.append(("shape", shape.name))


def _typed_rows(head: Head, header: Header, options: ImportOptions) -> tuple[list[Row], Doubt | None]:
    sheet = head.as_sheet()
    found = list(batches(sheet, header))
    reader, rows = RowReader(sheet, header, _forms(found, header, options), options, Notes()), list[Row]()
    for batch in found:
        columns = row_by_row(header, dict(zip(["line", *header.places], reader.read(batch), strict=True)))
        rows += (dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True))
    # Text that cannot be decoded waits for --encoding, whichever column it is taken for.
    bad = [row for batch in found for row in batch.bad if sheet.undecodable not in row.reason]
    for column, count in Counter(row.column for row in bad).most_common(1):
        if is_widespread(count, len(head.rows)):
            first = next(row for row in bad if row.column == column)
            return rows, Doubt("rows", f"line {first.line}, {first.reason}", (column or "",))
    return rows, None


def _forms(found: list[Batch], header: Header, options: ImportOptions) -> Forms:
    """Any order of day and month that fits will do here. The import asks which is right."""
    orders = [options.date_order] if options.date_order else [None, *DateOrder]
    errors = []
    for order in orders:
        survey = Survey(
            header,
            replace(
                options, date_order=order, decimal=options.decimal or (DecimalMark.POINT if order else None)
            ),
        )
        for batch in found:
            survey.add(batch)
        try:
            return survey.forms()
        except Question:
            raise
        except FabrouteError as error:
            errors.append(error)
    raise errors[-1]


def _as_stored(header: Header, rows: list[Row], options: ImportOptions) -> tuple[str, list[Row]]:
    name = header.shape.name
    if name == "history":
        return _of_history(rows)
    if name == "edge_traversal":
        first = {
            command: place for place, command in enumerate(dict.fromkeys(row["command_id"] for row in rows))
        }
        return name, sorted(rows, key=lambda row: (first[row["command_id"]], row["seq"]))
    if header.table != "edge_traversal":
        return header.table, rows
    source = sorted(map(SourceRow.of, rows), key=SourceRow.turn)
    legs = [leg for own in LegMaker(header, options.gap, Notes()).legs(source) for leg in own]
    once = {(leg.command_id, leg.seq): leg.as_row() for leg in legs}
    return header.table, [once[key] for key in sorted(once)]


def _of_history(rows: list[Row]) -> tuple[str, list[Row]]:
    def asked(row: Row) -> Any:
        return row.get("queued_at") or row.get("decided_at")

    if not any(row.get("completed_at") for row in rows):
        return "transport_command", [
            row | {"path": [row["origin"], row["destination"]], "decided_at": asked(row) or row["started_at"]}
            for row in rows
        ]
    return "edge_traversal", [
        {"started_at": asked(row), **row, "queued_at": asked(row)}
        | {"seq": 1, "from_node": row["origin"], "to_node": row["destination"]}
        for row in rows
    ]


def _keys(table: str, rows: list[Row]) -> Iterator[Doubt]:
    """Report a doubt if many rows share a key but differ, which suggests a wrong mapping."""
    key = KEYS[table]
    if not key:
        return
    told: dict[tuple[Any, ...], set[str]] = {}
    for row in rows:
        told.setdefault(tuple(map(row.get, key)), set()).add(repr(row | {"line": 0}))
    clashes = {own: len(versions) for own, versions in told.items() if len(versions) > 1}
    if clashes and is_widespread(sum(clashes.values()), len(rows)):
        yield Doubt(
            "rows",
            f"many rows contradict others, as those of {quoted(next(iter(clashes))[0])} do",
            tuple(key),
        )
