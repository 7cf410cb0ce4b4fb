"""Closures as an operator sees them: what each closes, how it stands, and whether it closes anything."""

from collections.abc import Iterable
from dataclasses import dataclass
from datetime import datetime

from sqlalchemy import Connection

from fabroute.jobs.moments import show_time, to_datetime
from fabroute.jobs.wording import did_you_mean
from fabroute.server.routing.records import Closure
from fabroute.storage.closures import Target, read_closures_from
from fabroute.storage.reads.plant_log import LATEST, Row
from fabroute.storage.reads.plant_map import PlantNames, plant_names


@dataclass(frozen=True)
class ListedClosure:
    node_id: str | None
    to_node: str | None
    device: str | None
    starts_at: datetime
    ends_at: datetime | None
    reason: str | None
    # "in force", "planned", "ended" or "cancelled".
    state: str
    # Why it closes nothing.
    problem: str | None

    @property
    def target(self) -> Target:
        return Target(self.node_id or None, self.to_node or None, self.device or None)

    @property
    def sentence(self) -> str:
        until = show_time(self.ends_at) if self.ends_at else "further notice"
        reason = f" ({_printable(self.reason)})" if self.reason else ""
        return f"{describe_target(self.target)}, from {show_time(self.starts_at)} until {until}{reason}"


def describe_target(target: Target) -> str:
    node, to_node, device = (name and _printable(name) for name in target)
    if to_node:
        return f"edge {node or '?'} > {to_node}" + (f" by {device}" if device else "")
    parts = [f"{kind} {name}" for kind, name in (("node", node), ("device", device)) if name]
    return " and ".join(parts) or "nothing"


def closures_at(connection: Connection, at: int, ended_too: bool = False) -> list[ListedClosure]:
    """Return the current and planned closures, sorted by start."""
    rows = read_closures_from(connection, None if ended_too else at)
    return listed(rows, at, plant_names(connection)) if rows else []


def listed(rows: Iterable[Row], at: int, names: PlantNames) -> list[ListedClosure]:
    return [
        ListedClosure(
            row.node_id,
            row.to_node,
            row.device,
            to_datetime(row.starts_at),
            None if row.ends_at is None or row.ends_at >= LATEST else to_datetime(row.ends_at),
            row.reason,
            _state(row, at),
            _problem(row, names),
        )
        for row in map(Closure._make, rows)
    ]


def target_of(row: Closure) -> Target:
    return Target(row.node_id or None, row.to_node or None, row.device or None)


def overlaps(row: Closure, starts_at: int, ends_at: int | None) -> bool:
    return max(row.starts_at, starts_at) < min(
        LATEST if end is None else end for end in (row.ends_at, ends_at)
    )


def repeats(row: Closure, starts_at: int, ends_at: int | None, reason: str | None, now: int) -> bool:
    """Whether a closure of its target, with these hours and this reason, would add nothing to the row."""
    same_start = row.starts_at == starts_at or row.starts_at <= starts_at <= now
    return same_start and row.ends_at == ends_at and reason in (None, row.reason)


def _state(row: Closure, at: int) -> str:
    if row.ends_at is not None and row.ends_at <= max(row.starts_at, at):
        return "cancelled" if row.ends_at <= row.starts_at else "ended"
    return "in force" if row.starts_at <= at else "planned"


def _problem(row: Closure, names: PlantNames) -> str | None:
    if row.ends_at is not None and row.ends_at < row.starts_at:
        return "It ends before it starts."
    return target_problem(target_of(row), names)


def target_problem(target: Target, names: PlantNames) -> str | None:
    node, to_node, device = target
    if not (node or device) or (to_node and not node) or (node and device and not to_node):
        return "It must name a node, or both nodes of an edge, or a device alone."
    if (node, to_node, None) in names.edges:
        # An edge with no device name is closed, whichever device the closure names.
        return None
    if not to_node and (node or device) in names.equipment:
        return None
    for name, kind, known in (
        (node, "node", names.nodes),
        (to_node, "node", names.nodes),
        (device, "device", names.devices),
    ):
        if name and name not in known and not (kind == "node" and name in names.equipment):
            if name in names.nodes | names.devices:
                return f"{name!r} is a {'device' if kind == 'node' else 'node'}, not a {kind}."
            return f"No {kind} {name!r} is in the layout or the recent log.{did_you_mean(name, known)}"
    starts, ends = (
        {name} if name in names.nodes else names.equipment.get(name or "", set()) for name in (node, to_node)
    )
    cars = {car for start, end, car in names.edges if start in starts and end in ends}
    if to_node and not cars:
        other_way = any(pair == [to_node, node] for *pair, _ in names.edges)
        return f"No edge runs from {node!r} to {to_node!r}" + (", only the other way." if other_way else ".")
    if to_node and device and device not in cars and None not in cars:
        served = ", ".join(sorted(map(repr, filter(None, cars))))
        return f"That edge is served by {served}, not by {device!r}."
    return None


def _printable(text: str) -> str:
    return text if text.isprintable() and text == text.strip() else repr(text)
