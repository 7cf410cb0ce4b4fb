"""In words, the worst thing on one route that another route goes round."""

from collections.abc import Sequence

from fabroute.server.routing.state.closures import opens_at
from fabroute.server.routing.state.picture import Picture


def trouble_avoided(
    edges: Sequence[int], instead: Sequence[int], lead: float, picture: Picture
) -> str | None:
    """A clause. The first route would start in `lead` seconds. A queue is named only if nothing is worse."""
    graph, outlook, plant = picture.reference.graph, picture.outlook, picture.plant
    kept, longest, queue = set(instead), 0, None
    for edge in edges:
        transfer, name = plant.transfer.item(edge), _name(edge, picture)
        if edge not in kept:
            if not graph.enabled[edge]:
                return f"edge {'>'.join(graph.edges[edge])} is switched off"
            if opens_at(plant.closures, edge, plant.moment, lead, transfer) > lead:
                return picture.closed.reason(edge, plant.moment)
            device = graph.edge_device.item(edge)
            if outlook.outages["chance"][device] >= 0.5:
                return f"{name} seems to have stopped"
            if len(outlook.blockages) and outlook.blockages["chance"][edge] >= 0.5:
                return f"edge {'>'.join(graph.edges[edge])} seems to be blocked"
            if picture.into_full[edge]:
                return f"{graph.edges[edge][1]} is full"
            if (due := outlook.lines["due"].item(device)) > max(
                longest, plant.devices["servers"].item(device)
            ):
                longest, queue = due, f"{due} carriers are at {name} or on their way to it"
        lead += transfer
    return queue


def _name(edge: int, picture: Picture) -> str:
    graph = picture.reference.graph
    return graph.device_names[edge] or f"edge {'>'.join(graph.edges[edge])}"
