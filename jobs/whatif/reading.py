"""Turns what an engineer typed into a scenario, with the names checked against the plant."""

import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from fabroute.jobs.importer.formats.files import open_sheets
from fabroute.jobs.importer.formats.sheet import BadValue, quoted
from fabroute.jobs.importer.options import DecimalMark, ImportOptions
from fabroute.jobs.importer.values.cells import read_flag, read_seconds, read_text, split_path
from fabroute.jobs.simulation.fitting.twin import Twin
from fabroute.jobs.wording import did_you_mean
from fabroute.server.routing.network.graph import Graph
from fabroute.server.routing.records import DeclaredEdge
from fabroute.storage.errors import FabrouteError

MOST_SERVERS, MOST_EDGES = 1000, 100_000
SPEEDS = (0.1, 10.0)
_COLUMNS = "from_node and to_node, and optionally device, seconds, carrier_types and enabled"


def server_changes(texts: Iterable[str]) -> list[tuple[str, str]]:
    """Each device with its new count, which starts with a sign if it is relative."""
    changes = list(_pairs(texts, "--servers"))
    for name, count in changes:
        if not re.fullmatch(r"[+-]?[0-9]{1,9}", count):
            raise FabrouteError(
                f"--servers {quoted(f'{name}={count}')} is not understood. Give a whole number, as in "
                "LIFT-3=2, or a change, as in LIFT-3=+1."
            )
    return changes


def speed_changes(texts: Iterable[str]) -> list[tuple[str, float]]:
    changes = []
    for name, text in _pairs(texts, "--speed"):
        factor = float(text) if re.fullmatch(r"[0-9]*\.?[0-9]+", text) else 0.0
        if not SPEEDS[0] <= factor <= SPEEDS[1]:
            raise FabrouteError(
                f"--speed {quoted(f'{name}={text}')} is not understood. Give a multiple of the present speed "
                f"from {SPEEDS[0]:g} to {SPEEDS[1]:g}. For example, LIFT-3=1.2 is 20% faster."
            )
        changes.append((name, factor))
    return changes


def _pairs(texts: Iterable[str], option: str) -> Iterator[tuple[str, str]]:
    seen = set()
    for text in texts:
        name, _, value = (part.strip() for part in text.rpartition("="))
        if not name:
            raise FabrouteError(f"{option} {quoted(text)} is not understood. Write it as DEVICE=NUMBER.")
        if name in seen:
            raise FabrouteError(f"{option} names {quoted(name)} twice. Give each device once.")
        seen.add(name)
        yield name, value


def device_named(name: str, graph: Graph, new: Sequence[str] = ()) -> str:
    """The device's usual spelling. `new` has the devices that the change adds."""
    if (number := graph.device_named(name)) >= 0:
        return graph.devices[number]
    if name in new:
        return name
    if name in graph.unlinked_devices:
        raise FabrouteError(f"Device {quoted(name)} serves no edge. Give it edges with --edges.")
    if serving := [graph.devices[each.device] for each in graph.suspects(name)]:
        raise FabrouteError(
            f"{quoted(name)} is a place, not a device. Name one of its devices: {', '.join(serving[:10])}."
        )
    if cars := graph.cars.get((name.partition(">")[0], name.partition(">")[2])):
        serving = [graph.device_names[edge] for edge in cars]
        raise FabrouteError(
            f"{quoted(name)} is an edge of {', '.join(serving)}. Name the device, or use --edges."
        )
    hint = did_you_mean(name, [*graph.devices, *new]) or " `fabroute bottlenecks` lists the devices."
    raise FabrouteError(f"No device {quoted(name)} is in the log or the layout.{hint}")


def server_count(name: str, text: str, twin: Twin) -> int:
    present = twin.plant.resources[name].servers if name in twin.plant.resources else 1
    count = int(text) + (present if text[0] in "+-" else 0)
    if not 1 <= count <= MOST_SERVERS:
        raise FabrouteError(
            f"--servers would give {name} {count:,} parallel units. It has {present}, and may have 1 to "
            f"{MOST_SERVERS:,}. To take it out of service, use --close {name} with no times."
        )
    return count


def read_edges(path: Path) -> list[DeclaredEdge]:
    """A file with the columns of the edge table, in any format that `fabroute import` opens."""
    rows: list[DeclaredEdge] = []
    try:
        with open_sheets(path, None, ImportOptions().site_map) as sheets:
            for sheet in sheets:
                lines = (line for line in sheet.lines() if any(line[1]))
                names = [cell.strip().lower() for cell in next(lines, (0, [], None))[1]]
                if not {"from_node", "to_node"} <= set(names):
                    raise FabrouteError(f"its first line must name the columns {_COLUMNS}.")
                if unknown := set(filter(None, names)) - set(DeclaredEdge._fields):
                    raise FabrouteError(f"the column {quoted(min(unknown))} is unknown. It takes {_COLUMNS}.")
                for number, cells, fault in lines:
                    if fault or any(cells[len(names) :]):
                        raise FabrouteError(f"line {number}: {fault or 'it has more cells than the header'}.")
                    rows.append(_edge(dict(zip(names, cells, strict=False)), number))
                    if len(rows) > MOST_EDGES:
                        raise FabrouteError(
                            f"it has more than {MOST_EDGES:,} rows. List only the edges that change."
                        )
        if not rows:
            raise FabrouteError("it lists no edge.")
    except FabrouteError as error:
        raise FabrouteError(f"--edges {path}: {error}") from None
    return rows


def _edge(cells: dict[str, str], line: int) -> DeclaredEdge:
    readers = {
        "seconds": lambda text: read_seconds(text, DecimalMark.POINT, 1.0),
        "carrier_types": lambda text: tuple(map(read_text, split_path(text))),
        "enabled": read_flag,
    }
    values = {}
    for column, cell in cells.items():
        try:
            if column and cell.strip():
                values[column] = readers.get(column, read_text)(cell.strip())
        except BadValue as error:
            raise FabrouteError(
                f"line {line}: {column} {quoted(cell)} {error or 'cannot be decoded'}."
            ) from None
    row = DeclaredEdge._make(
        values.get(name, DeclaredEdge._field_defaults.get(name)) for name in DeclaredEdge._fields
    )
    if not row.from_node or not row.to_node or row.from_node == row.to_node:
        raise FabrouteError(f"line {line}: from_node and to_node must name two different nodes.")
    if row.seconds is not None and not 0 < row.seconds <= 86_400:
        raise FabrouteError(f"line {line}: seconds must be above 0, and at most one day.")
    return row


def edge_changes(rows: Sequence[DeclaredEdge], graph: Graph) -> tuple[DeclaredEdge, ...]:
    """The rows that change something. One that names no device stands for every car between its nodes."""
    starts, ends = ({row[end] for row in rows if row.enabled} for end in (0, 1))
    # A new node is of use only if a carrier can both reach it and leave it. Otherwise it is a typing error.
    known = graph.node_index.keys() | (starts & ends)
    changes = {}
    for row in rows:
        for node in row[:2]:
            if node not in known:
                raise FabrouteError(
                    f"--edges: no node {quoted(node)} is in the log or the layout."
                    f"{did_you_mean(str(node), graph.node_index)} A new node needs an edge in and an edge "
                    "out."
                )
        device = graph.device_aliases.get(row.device or "", row.device)
        cars = [edge for edge in graph.cars.get(row[:2], ()) if device in (None, graph.device_names[edge])]
        label = f"{row.from_node} > {row.to_node}" + (f" by {device}" if device else "")
        if not cars and not row.enabled:
            raise FabrouteError(
                f"--edges: there is no edge {label} to remove. Check its direction and its device."
            )
        if not cars and row.seconds is None and device not in graph.device_index:
            hint = did_you_mean(device, graph.devices) if device else ""
            raise FabrouteError(
                f"--edges: the new edge {label} has no known device, so it needs `seconds`.{hint}"
            )
        if not cars:
            changes[row.from_node, row.to_node, device] = row._replace(device=device)
        for edge in cars:
            if graph.enabled[edge] != row.enabled:
                car = graph.device_names[edge] or None
                changes[row.from_node, row.to_node, car] = row._replace(device=car)
    if not changes:
        raise FabrouteError(
            "--edges changes nothing: the plant already has these edges. Set `enabled` to false to remove "
            "one, or use --speed to change a device's move times."
        )
    return tuple(changes.values())
