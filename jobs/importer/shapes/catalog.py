"""The shapes that a sheet may have. Each input table is one, and the others are made into their rows."""

from dataclasses import dataclass

from fabroute.storage.ingest.audit import KNOWN_KINDS
from fabroute.storage.ingest.loading import COLUMNS

# In the order in which they happen.
TIMES = (
    *("decided_at", "arrived_at", "queued_at", "departed_at", "started_at", "completed_at", "ended_at"),
    *("starts_at", "ends_at", "observed_at", "event_at", "recorded_at"),
)
DURATIONS = ("queue_duration", "duration")
# Numbers that have a unit.
MEASURES = frozenset((*DURATIONS, "seconds", "length", "speed"))
LAYOUT = ("edge", "node", "device")

# Alternative columns, of which any one is enough. An error message asks for the first.
OneOf = tuple[str, ...]


@dataclass(frozen=True)
class RowShape:
    name: str
    meaning: str
    table: str
    columns: tuple[str, ...]
    # No row may leave these blank.
    required: tuple[str, ...]
    # The header must have one column of each.
    needs: tuple[OneOf, ...] = ()
    # Every row must fill one column of each.
    fills: tuple[OneOf, ...] = ()
    # Columns that are generated if the header lacks them, unless an unmapped column seems to hold them.
    made_up: tuple[OneOf, ...] = ()

    @property
    def is_table(self) -> bool:
        return self.name == self.table

    @property
    def header_needs(self) -> tuple[OneOf, ...]:
        return (*((column,) for column in self.required), *self.needs, *self.fills)


def _table(
    name: str, meaning: str, required: str, extra: tuple[str, ...] = (), **rules: tuple[OneOf, ...]
) -> RowShape:
    return RowShape(name, meaning, name, (*COLUMNS[name], *extra), tuple(required.split()), **rules)


_OWNER = ("command_id", "carrier_id")
_LEG_TIMES = ("started_at", "queued_at", "completed_at")

SHAPES = {
    shape.name: shape
    for shape in (
        _table(
            "edge_traversal", "numbered legs", "command_id seq from_node to_node", (*DURATIONS, "direction")
        ),
        _table(
            "transport_command", "commands and their paths", "command_id decided_at origin destination path"
        ),
        _table("telemetry_event", "one row for each reading", "observed_at node_id kind value"),
        RowShape(
            "legs",
            "one row for each leg",
            "edge_traversal",
            (*COLUMNS["edge_traversal"], "carrier_id", *DURATIONS, "direction"),
            required=("from_node", "to_node"),
            needs=(("completed_at", "duration"),),
            fills=(_LEG_TIMES,),
            made_up=(("command_id",), _OWNER[::-1], ("seq",)),
        ),
        RowShape(
            "history",
            "commands with no path",
            "transport_command",
            (
                *(column for column in COLUMNS["transport_command"] if column != "path"),
                *(*_LEG_TIMES, "device", "outcome", *DURATIONS),
            ),
            required=("command_id", "origin", "destination"),
            fills=(("decided_at", "queued_at", "started_at"),),
            made_up=(("completed_at", "duration"),),
        ),
        RowShape(
            "events",
            "one row for each event of a move",
            "edge_traversal",
            (*_OWNER, "seq", "event", "event_at", "from_node", "to_node", "node_id", "device", "outcome"),
            required=("event", "event_at"),
            needs=(("node_id", "from_node"), ("node_id", "to_node")),
            fills=(_OWNER,),
        ),
        RowShape(
            "visits",
            "one row for each visit to a place",
            "edge_traversal",
            (*_OWNER, "seq", "node_id", "arrived_at", "departed_at", "duration", "device", "outcome"),
            required=("node_id",),
            fills=(_OWNER, ("arrived_at", "departed_at")),
        ),
        RowShape(
            "readings",
            "telemetry with one column for each kind",
            "telemetry_event",
            ("observed_at", "node_id", "to_node", *KNOWN_KINDS, "recorded_at"),
            required=("observed_at", "node_id"),
            needs=(KNOWN_KINDS,),
        ),
        _table("closure", "closures", "starts_at", ("duration", "direction"), fills=(("node_id", "device"),)),
        _table(
            "edge",
            "a route master",
            "from_node to_node",
            ("disabled", "direction", "length", "speed"),
            made_up=(("length", "seconds"),),
        ),
        _table("node", "a list of nodes", "node_id"),
        _table("device", "a list of devices", "device_id"),
    )
}
