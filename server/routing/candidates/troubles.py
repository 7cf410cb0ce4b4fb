"""Describes the problem on one route that another route avoids. Each description is a clause."""

from collections.abc import Sequence

from fabroute.server.routing.state.closures import opens_at
from fabroute.server.routing.state.picture import Picture


def obstacle_avoided(
    edges: Sequence[int], instead: Sequence[int], lead: float, picture: Picture
) -> str | None:
    """Describe the first closure or fault on `edges`, for a carrier that starts in `lead` seconds."""
    graph, outlook, plant = picture.reference.graph, picture.outlook, picture.plant
    stopped, closed = outlook.outages["chance"], len(plant.closures.periods)
    for edge in edges:
        transfer = plant.transfer.item(edge)
        if edge not in instead:
            if not graph.enabled[edge]:
                return f"{_edge(edge, picture)} is switched off"
            if closed and opens_at(plant.closures, edge, plant.moment, lead, transfer) > lead:
                return picture.closed.reason(edge, plant.moment)
            if stopped[graph.edge_device[edge]] >= 0.5:
                return f"{_device(edge, picture)} seems to have stopped"
            if len(outlook.blockages) and outlook.blockages["chance"][edge] >= 0.5:
                return f"{_edge(edge, picture)} seems to be blocked"
        lead += transfer
    return None


def crowd_avoided(edges: Sequence[int], instead: Sequence[int], picture: Picture) -> str | None:
    """Describe a full node on `edges`, or else the device with the most carriers per parallel unit."""
    graph, avoided = picture.reference.graph, [edge for edge in edges if edge not in instead]
    if full := [edge for edge in avoided if picture.into_full[edge]]:
        return f"{graph.edges[full[0]][1]} is full"
    devices = graph.edge_device[avoided]
    due = picture.outlook.lines["due"][devices]
    crowds = due / picture.plant.devices["servers"][devices]
    if not avoided or crowds.max() <= 1:
        return None
    worst = int(crowds.argmax())
    return f"{due[worst]} other carriers are at {_device(avoided[worst], picture)} or on their way to it"


def _device(edge: int, picture: Picture) -> str:
    return picture.reference.graph.device_names[edge] or _edge(edge, picture)


def _edge(edge: int, picture: Picture) -> str:
    return f"edge {'>'.join(picture.reference.graph.edges[edge])}"
