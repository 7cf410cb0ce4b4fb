"""Which nodes, edges and devices the tables name, read without a model."""

from collections.abc import Mapping
from typing import NamedTuple

from sqlalchemy import Connection, text

# So that a read takes the same second or so on any size of table.
NEWEST_MOVES = 500_000
_NEWEST = f"""(
    SELECT command_id, seq, from_node, to_node, nullif(device, '') AS device FROM fabroute.edge_traversal
    WHERE completed_at IS NOT NULL AND coalesce(outcome, 'completed') = 'completed' AND from_node <> to_node
    ORDER BY completed_at DESC LIMIT {NEWEST_MOVES}
) AS newest"""

_EQUIPMENT = "SELECT equipment_id, array_agg(node_id) FROM fabroute.node WHERE equipment_id <> '' GROUP BY 1"

NAMING_TABLES = ("edge_traversal", "edge", "node", "device")

# From, to and device.
EdgeKey = tuple[str, str, str | None]


class PlantNames(NamedTuple):
    nodes: set[str]
    devices: set[str]
    edges: set[EdgeKey]
    # The nodes of each equipment id.
    equipment: Mapping[str, set[str]] = {}


def seen_edges(connection: Connection) -> set[EdgeKey]:
    return _edges(connection, f"SELECT DISTINCT from_node, to_node, device FROM {_NEWEST}")


def declared_edges(connection: Connection) -> set[EdgeKey]:
    """Also those that are switched off."""
    return _edges(connection, "SELECT from_node, to_node, nullif(device, '') FROM fabroute.edge")


def equipment_ports(connection: Connection) -> dict[str, set[str]]:
    return {name: set(ports) for name, ports in connection.execute(text(_EQUIPMENT))}


def plant_names(connection: Connection) -> PlantNames:
    edges = seen_edges(connection) | declared_edges(connection)
    nodes = set(connection.scalars(text("SELECT node_id FROM fabroute.node")))
    devices = set(connection.scalars(text("SELECT device_id FROM fabroute.device")))
    return PlantNames(
        nodes | {node for edge in edges for node in edge[:2]},
        devices | {device for _, _, device in edges if device},
        edges,
        equipment_ports(connection),
    )


def through_shares(connection: Connection) -> dict[str, float]:
    """Return, for each device, the share of its moves that directly follow another of its moves of the same
    carrier.
    """
    query = f"""
        SELECT device, avg(through::integer)::float8 FROM (
            SELECT device,
                (device = lag(device) OVER trip AND device = lead(device) OVER trip) IS TRUE AS through
            FROM {_NEWEST} WINDOW trip AS (PARTITION BY command_id ORDER BY seq)
        ) AS moves WHERE device IS NOT NULL GROUP BY device
    """
    return {row[0]: row[1] for row in connection.execute(text(query))}


def _edges(connection: Connection, query: str) -> set[EdgeKey]:
    return {(row[0], row[1], row[2]) for row in connection.execute(text(query))}
