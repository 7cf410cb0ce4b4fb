"""How each device stands at a moment, for people to look at."""

from typing import NamedTuple

import numpy as np

from fabroute.server.routing.network.reference import Reference
from fabroute.server.routing.state.in_flight.forecast import queue_at
from fabroute.server.routing.state.plant_state import PlantState
from fabroute.server.routing.state.situation import situation_at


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


def device_overview(
    reference: Reference, state: PlantState, moment: int, busy_only: bool = False
) -> list[DeviceView]:
    """One for each device, in the graph's order, or only for those with work or signs of an outage."""
    now = situation_at(reference, state, moment)
    visits, bounds, ends = now.forecast
    ranks = reference.service_order.by_priority * float(reference.service_order.usual_priority)
    views = []
    for device in np.flatnonzero((now.due > 0) | (now.health.out_chance > 0) | (not busy_only)).tolist():
        chance, seconds = now.health.out_chance.item(device), now.health.out_seconds.item(device)
        queue = queue_at(visits, bounds.item(device), ends.item(device), 0.0, ranks.item(device))
        present = now.present.item(device)
        views.append(
            DeviceView(
                reference.graph.devices[device],
                reference.servers.item(device),
                present,
                now.due.item(device) - present,
                max(queue, chance * seconds),
                chance,
                seconds,
                now.health.in_words(device),
            )
        )
    return views
