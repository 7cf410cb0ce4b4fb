"""A sheet's typed rows, made into rows of an input table."""

from collections.abc import Iterable
from itertools import groupby, islice
from operator import attrgetter
from typing import Any

from sqlalchemy import Connection

from fabroute.jobs.importer.formats.sheet import quoted
from fabroute.jobs.importer.notes import Notes
from fabroute.jobs.importer.shapes.catalog import DURATIONS
from fabroute.jobs.importer.shapes.events import legs_from_events
from fabroute.jobs.importer.shapes.header import Header
from fabroute.jobs.importer.shapes.legs import Leg, chain_carrier, name_alone, number_command
from fabroute.jobs.importer.shapes.visits import legs_from_visits
from fabroute.storage.errors import FabrouteError
from fabroute.storage.ingest import reshaping, staging
from fabroute.storage.ingest.audit import KNOWN_KINDS

# Each column's values, with the rows' line numbers under "line".
Columns = dict[str, list[Any]]

_BATCH = 5000
# One command's or carrier's rows are held in memory together.
MOST_ROWS_AN_OWNER = 500_000
_AS_ROW = attrgetter(*Leg.__slots__)


def row_by_row(header: Header, columns: Columns) -> Columns:
    """What can be done without looking at other rows. Which columns come out depends on the header alone."""
    columns = dict(columns)
    if not columns.keys().isdisjoint(DURATIONS):
        _apply_durations(header, columns)
    if "disabled" in columns:
        enabled = columns.get("enabled", [None] * len(columns["line"]))
        columns["enabled"] = [
            not off and on is not False for off, on in zip(columns.pop("disabled"), enabled, strict=True)
        ]
    if header.shape.name == "readings":
        kinds = {kind: columns.pop(kind) for kind in KNOWN_KINDS if kind in columns}
        cells = [
            (at, kind, value)
            for kind, values in kinds.items()
            for at, value in enumerate(values)
            if value is not None
        ]
        cells.sort()
        columns = {name: [values[at] for at, _, _ in cells] for name, values in columns.items()}
        columns |= {"kind": [kind for _, kind, _ in cells], "value": [value for _, _, value in cells]}
    return columns


def _apply_durations(header: Header, columns: Columns) -> None:
    def bridge(start: str, end: str, lengths: list[int | None] | None) -> None:
        if lengths is not None and (start in columns) != (end in columns):
            known, other, sign = (start, end, 1) if start in columns else (end, start, -1)
            columns[other] = [
                None if time is None or length is None else time + sign * length
                for time, length in zip(columns[known], lengths, strict=True)
            ]

    wait, length = (columns.pop(column, None) for column in DURATIONS)
    if header.shape.name == "visits":
        bridge("arrived_at", "departed_at", length)
    elif header.shape.name == "closure":
        bridge("starts_at", "ends_at", length)
    else:
        asked = "decided_at" if "decided_at" in columns and "queued_at" not in columns else "queued_at"
        bridge(asked, "started_at", wait)
        has_start = "started_at" in columns or "completed_at" in columns
        bridge("started_at" if has_start else asked, "completed_at", length)
        bridge("queued_at", "started_at", wait)


class LegMaker:
    """Stages the legs that the rows in the source table come to."""

    def __init__(self, header: Header, gap: int, notes: Notes) -> None:
        self._header, self._gap, self._notes = header, gap, notes
        self._at_stations = False
        # A line, and why it is bad.
        self.faults: list[tuple[int, str]] = []
        # Commands that gain a leg earlier than one that is stored.
        self.disordered: set[str] = set()
        self.has_chained = False

    def stage(self, connection: Connection) -> int:
        if self._header.shape.name == "events" and "node_id" in self._header.places:
            self._at_stations = reshaping.steps_stay_in_place(connection)
        staging.stage(connection, "edge_traversal", (), ())
        count, legs = 0, list[Leg]()
        for _, group in groupby(reshaping.by_owner(connection), key=_owner):
            rows = list(islice(group, MOST_ROWS_AN_OWNER + 1))
            if len(rows) > MOST_ROWS_AN_OWNER:
                raise FabrouteError(
                    f"more than {MOST_ROWS_AN_OWNER:,} rows are of {quoted(rows[0].owner or 'one moment')}. "
                    "Check that the right column is its id, or export shorter periods."
                )
            legs += self._legs(rows)
            if len(legs) >= _BATCH:
                count, legs = count + _add(connection, legs), []
        return count + _add(connection, legs)

    def _legs(self, group: list[reshaping.SourceRow]) -> list[Leg]:
        header, rows = self._header, [row for row in group if row.line]
        stored = [Leg.of(row) for row in group if not row.line]
        if header.shape.name == "events":
            legs = legs_from_events(rows, self._at_stations, self._notes)
        elif header.shape.name == "visits":
            has_both = len(header.places.keys() & {"arrived_at", "departed_at", "duration"}) > 1
            legs = legs_from_visits(
                rows, has_both, self._gap, self._notes, lambda *fault: self.faults.append(fault)
            )
        else:
            legs = list(map(Leg.of, rows))
        if not legs:
            return []
        if rows[0].command_id:
            self.disordered |= number_command(legs, stored)
        elif rows[0].carrier_id:
            self.has_chained = True
            self.disordered |= chain_carrier(rows[0].carrier_id, legs, stored, self._gap)
        else:
            self._notes.count(
                "with no command or carrier, each stored as a command of one leg", legs[0].line, len(legs)
            )
            name_alone(legs)
        return legs


def _owner(row: reshaping.SourceRow) -> str | int | None:
    return row.owner or row.queued_at or row.started_at or row.completed_at


def _add(connection: Connection, legs: Iterable[Leg]) -> int:
    rows = map(_AS_ROW, legs)
    batches = iter(lambda: list(zip(*islice(rows, _BATCH), strict=True)), [])
    return staging.stage_more(connection, Leg.__slots__[1:], batches)
