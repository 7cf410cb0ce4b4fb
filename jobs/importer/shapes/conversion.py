"""A sheet's typed rows, made into rows of an input table."""

from collections.abc import Iterable, Iterator
from itertools import chain, groupby, islice
from operator import attrgetter
from typing import Any

from sqlalchemy import Connection

from fabroute.jobs.importer.formats.sheet import quoted
from fabroute.jobs.importer.notes import Notes
from fabroute.jobs.importer.shapes.catalog import DURATIONS
from fabroute.jobs.importer.shapes.events import legs_from_events, steps_stay_in_place
from fabroute.jobs.importer.shapes.header import Header
from fabroute.jobs.importer.shapes.legs import STAGED, Leg, chain_carrier, name_alone, number_command
from fabroute.jobs.importer.shapes.visits import legs_from_visits
from fabroute.storage.errors import FabrouteError
from fabroute.storage.ingest import reshaping, staging
from fabroute.storage.ingest.audit import KNOWN_KINDS

# Each column's values, with the rows' line numbers under "line".
Columns = dict[str, list[Any]]

_BATCH = 5000
# One command's or carrier's rows are held in memory together.
MOST_ROWS_AN_OWNER = 500_000
_AS_ROW = attrgetter(*STAGED)
_TURNS = {None: (False,), "forward": (False,), "backward": (True,), "both": (False, True)}
# A step this many times longer than a usual move is not a move. It hides a stay, or starts another trip.
_NO_MOVE = 30


def row_by_row(header: Header, columns: Columns) -> Columns:
    """Apply the conversions that need no other row. The resulting columns depend only on the header."""
    columns = dict(columns)
    if not columns.keys().isdisjoint(DURATIONS):
        _apply_durations(header, columns)
    if "disabled" in columns:
        enabled = columns.get("enabled", [None] * len(columns["line"]))
        columns["enabled"] = [
            not off and on is not False for off, on in zip(columns.pop("disabled"), enabled, strict=True)
        ]
    if "length" in columns:
        speeds = columns.pop("speed", None) or [None] * len(columns["line"])
        columns["seconds"] = [
            round(length / pace, 6) if length is not None and (pace := speed or header.speed) else None
            for length, speed in zip(columns.pop("length"), speeds, strict=True)
        ]
    if "direction" in columns:
        columns = _each_way(columns, "node_id" if header.table == "closure" else "from_node")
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


def _each_way(columns: Columns, start: str) -> Columns:
    directions = columns.pop("direction")
    ends = columns.get("to_node") or [None] * len(directions)
    ways = [
        (at, is_turned)
        for at, (direction, end) in enumerate(zip(directions, ends, strict=True))
        for is_turned in _TURNS[direction if end else None]
    ]
    other = {start: "to_node", "to_node": start}
    return {
        name: [columns[other.get(name, name) if is_turned else name][at] for at, is_turned in ways]
        for name in columns
    }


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
    """Converts rows of legs, events or visits into traversals."""

    def __init__(self, header: Header, gap: int, notes: Notes) -> None:
        self._header, self._gap, self._notes = header, gap, notes
        self._at_stations = False
        self._has_one_time = (
            len(header.places.keys() & {"arrived_at", "departed_at", "duration"}) == 1
            and header.shape.name == "visits"
        )
        # The longest step that is still a move.
        self._longest = gap
        # A line, and why it is bad.
        self.faults: list[tuple[int, str]] = []
        # Commands that gain a leg ahead of one that is stored, each with its numbers in their right order.
        self.disordered: dict[str, list[int]] = {}
        self.has_chained = False

    def stage(self, connection: Connection) -> int:
        """Stage the legs made from the source table's rows, and return how many there are."""
        staging.stage(connection, "edge_traversal", (), ())
        count, legs = 0, list[Leg]()
        for own in self.legs(reshaping.by_owner(connection)):
            legs += own
            if len(legs) >= _BATCH:
                count, legs = count + _add(connection, legs), []
        return count + _add(connection, legs)

    def legs(self, source: Iterable[reshaping.SourceRow]) -> Iterator[list[Leg]]:
        """`source` has each owner's rows together, in order of time."""
        source = iter(source)
        first = list(islice(source, _BATCH))
        self._learn([row for row in first if row.line])
        for _, group in groupby(chain(first, source), key=_owner):
            rows = list(islice(group, MOST_ROWS_AN_OWNER + 1))
            if len(rows) > MOST_ROWS_AN_OWNER:
                raise FabrouteError(
                    f"more than {MOST_ROWS_AN_OWNER:,} rows belong to "
                    f"{quoted(rows[0].owner or 'one moment')}. "
                    "Check that the right column is its id, or export shorter periods."
                )
            yield self._named(
                [row for row in rows if row.line], [Leg.of(row) for row in rows if not row.line]
            )

    def _learn(self, rows: list[reshaping.SourceRow]) -> None:
        if self._header.shape.name == "events" and "node_id" in self._header.places:
            self._at_stations = steps_stay_in_place(rows)
        legs = (
            leg for _, own in groupby(rows, key=_owner) for leg in self._unnamed(list(own), None, Notes(), [])
        )
        moves = sorted(leg.length for leg in legs if leg.length and leg.length > 0) or [0]
        # With one time for each visit, half of the steps may be stays.
        usual = moves[(len(moves) - 1) // (4 if self._has_one_time else 2)]
        self._longest = max(self._gap, _NO_MOVE * usual)

    def _unnamed(
        self,
        rows: list[reshaping.SourceRow],
        longest: int | None,
        notes: Notes,
        faults: list[tuple[int, str]],
    ) -> list[Leg]:
        """Make legs that have no command id yet. Each carrier's rows are converted separately."""
        header, by_carrier = self._header, dict[str | None, list[reshaping.SourceRow]]()
        carrier = next((row.carrier_id for row in rows if row.carrier_id), None)
        for row in rows:
            carrier = row.carrier_id or carrier
            by_carrier.setdefault(carrier, []).append(row)
        legs = []
        for carrier, own in by_carrier.items():
            if header.shape.name == "events":
                made = legs_from_events(own, self._at_stations, notes)
            elif header.shape.name == "visits":
                made = legs_from_visits(own, not self._has_one_time, self._gap, longest, notes, faults)
            else:
                made = list(map(Leg.of, own))
            for leg in made:
                leg.carrier_id = carrier
                # The file's numbers would clash, or run on from one carrier to the next.
                leg.seq = leg.seq if len(by_carrier) == 1 else None
            legs += made
        return legs

    def _named(self, rows: list[reshaping.SourceRow], stored: list[Leg]) -> list[Leg]:
        legs = self._unnamed(rows, self._longest, self._notes, self.faults)
        if not legs:
            return []
        if command := rows[0].command_id:
            self.disordered |= number_command(command, legs, stored, self._gap, self._longest)
            if again := [leg for leg in legs if leg.command_id != command]:
                self._notes.count(
                    "whose command_id was used before, by another carrier or for a trip that ended elsewhere "
                    "long before. Each such trip is a command of its own, with ~ and its start after the id",
                    again[0].line,
                    len(again),
                )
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
    return staging.stage_more(connection, STAGED[1:], batches)
