"""The plant's log as plain records. Times are whole microseconds since the Unix epoch."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

SECOND = 1_000_000
MINUTE = 60 * SECOND
HOUR = 60 * MINUTE
DAY = 24 * HOUR
# Times after and before every other.
NEVER = 2**62
LONG_AGO = -NEVER

COMPLETED = "completed"
# These kinds report a state that holds until the next reading at the same place, so they cannot be summed.
STORED, CRANE_DOWN = READING_KINDS = ("stored", "crane_down")
# A reading older than this is ignored. Before the telemetry lookback, only the newest known reading of each
# place and kind matters.
READING_LIFETIME = 3 * DAY
# A planned closure counts from this long before it starts. No carrier that sets out earlier can meet it.
CLOSURE_NOTICE = DAY


class Node(NamedTuple):
    node_id: str
    equipment_id: str | None = None
    equipment_type: str | None = None
    sub_type: str | None = None
    location: str | None = None
    stock_key: str | None = None
    relay: bool | None = None
    capacity: int | None = None
    x: float | None = None
    y: float | None = None


class DeclaredEdge(NamedTuple):
    """A row of the site's route master."""

    from_node: str
    to_node: str
    device: str | None = None
    seconds: float | None = None
    # None means that the edge takes any carrier.
    carrier_types: Sequence[str] | None = None
    enabled: bool = True


class Device(NamedTuple):
    device_id: str
    kind: str | None = None
    servers: int | None = None


class SiteLayout(NamedTuple):
    """The site's `node`, `edge` and `device` tables."""

    nodes: Sequence[Node] = ()
    edges: Sequence[DeclaredEdge] = ()
    devices: Sequence[Device] = ()


class Closure(NamedTuple):
    """A node, an edge or a device that is not to be used from `starts_at` up to `ends_at`."""

    starts_at: int
    ends_at: int | None = None
    node_id: str | None = None
    to_node: str | None = None
    device: str | None = None
    reason: str | None = None
    recorded_at: int | None = None


class Command(NamedTuple):
    command_id: str
    decided_at: int
    origin: str
    destination: str
    path: Sequence[str]
    carrier_id: str | None = None
    carrier_type: str | None = None
    priority: int | None = None
    ended_at: int | None = None
    recorded_at: int | None = None


class Traversal(NamedTuple):
    """A finished move over one edge. A row with no `completed_at` is never known, so it has no record."""

    command_id: str
    seq: int
    from_node: str
    to_node: str
    device: str | None
    queued_at: int | None
    started_at: int | None
    completed_at: int
    outcome: str = COMPLETED
    recorded_at: int | None = None

    @property
    def is_abort(self) -> bool:
        """True if the move failed.

        A move that the host cancelled is not the device's fault, and does not count.
        """
        return self.outcome != COMPLETED and not self.outcome.lower().startswith("cancel")


class Event(NamedTuple):
    observed_at: int
    node_id: str
    to_node: str | None
    kind: str
    value: float
    recorded_at: int | None = None


class Bucket(NamedTuple):
    """One minute of telemetry at a node, or on the edge from it to `to_node`. See `buckets.roll_up`."""

    minute: int
    node_id: str
    to_node: str | None
    late_at: int | None
    events: int
    waiting: float
    moving: float
    zone_busy: float
    active_carriers: float
    crane_down: float


class Decision(NamedTuple):
    """An answer that the MCS is expected to follow: neither a dry run nor a shadow call."""

    command_id: str
    decision_time: int
    # Orders the calls for one command that share a decision time.
    called_at: int
    origin: str
    # Empty for a fallback.
    path: Sequence[str]
    # The device of each edge, if the answer named them. An empty name means no device.
    devices: Sequence[str] | None = None
    carrier_id: str | None = None
    priority: int | None = None
    # The call gave `current_route` or `visited`.
    asked_again: bool | None = None
    # When the carrier joined the queue for the path's first edge, if it kept a place that it already had.
    waiting_since: int | None = None
    # What the answer promised, and the command's deadline.
    total_seconds: float | None = None
    total_p90_seconds: float | None = None
    deadline: int | None = None
    # These fields of the request are kept for a later search for the same carrier.
    destination: str | None = None
    carrier_type: str | None = None
    # True if this is not an answer, but the MCS's cancellation of the command. Its path is then empty.
    cancels: bool = False
    # The model's own time and P90, before they were corrected for drift.
    model_seconds: float | None = None
    model_p90_seconds: float | None = None


@dataclass
class Log:
    """The rows of a period of a plant's history, in any order."""

    nodes: list[Node] = field(default_factory=list)
    commands: list[Command] = field(default_factory=list)
    traversals: list[Traversal] = field(default_factory=list)
    buckets: list[Bucket] = field(default_factory=list)
    decisions: list[Decision] = field(default_factory=list)
    edges: list[DeclaredEdge] = field(default_factory=list)
    devices: list[Device] = field(default_factory=list)
    closures: list[Closure] = field(default_factory=list)
    # The events of READING_KINDS.
    readings: list[Event] = field(default_factory=list)

    @property
    def layout(self) -> SiteLayout:
        return SiteLayout(self.nodes, self.edges, self.devices)


def known_from(own_time: int, recorded_at: int | None) -> int:
    """Return when a row became known. It counts at decision times strictly after this."""
    return own_time if recorded_at is None or recorded_at < own_time else recorded_at
