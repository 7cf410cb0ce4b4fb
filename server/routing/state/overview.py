"""How each device stands at a moment, for people to look at."""

from typing import NamedTuple

from fabroute.server.routing.network.reference import Reference
from fabroute.server.routing.state.plant_state import PlantState


class DeviceView(NamedTuple):
    device: str
    servers: int
    # Carriers waiting for it or being moved by it, and those on their way to it.
    present: int
    bound: int
    # What a carrier that reached it now would wait.
    wait_seconds: float
    # The chance that it is out of service, and the time that it then has left.
    out_chance: float
    out_seconds: float
    # Why it is thought to be out, in plain words. Empty where nothing suggests it.
    evidence: str


def device_overview(reference: Reference, state: PlantState, moment: int) -> list[DeviceView]:
    """One for each of the graph's devices, in its order."""
    from fabroute.server.routing.state.in_flight import census, forecast

    steps, usual, graph = state.ledger.steps.rows, reference.usual, reference.graph
    current = census.open_steps(steps, moment, -1)
    _, latest, through = census.recent_work(
        state.ledger.finishes.rows, moment, len(graph.devices), usual.edge_transfer
    )
    queues = forecast.queues_now(
        steps, current, moment, 0.0, graph.edge_device, usual.device_patience, latest, through
    )
    due, _ = forecast.commands_due(steps, current, graph.edge_device, through)
    return [
        DeviceView(
            name,
            servers,
            int(present),
            bound - int(present),
            stopped,
            float(stopped > 0),
            stopped,
            "work is waiting, and nothing has finished" if stopped else "",
        )
        for name, servers, (present, _, _, stopped), bound in zip(
            graph.devices, reference.servers.tolist(), queues.tolist(), due.tolist(), strict=True
        )
    ]
