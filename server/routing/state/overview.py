"""A summary of each device's state at one moment, for display."""

from typing import NamedTuple

import numpy as np

from fabroute.server.routing.records import SECOND
from fabroute.server.routing.state.forecast import queue_at
from fabroute.server.routing.state.health.outages import evidence_in_words
from fabroute.server.routing.state.picture import Picture

_NOTABLE_WAIT_SECONDS = 60


class DeviceView(NamedTuple):
    device: str
    servers: int
    # The carriers that are waiting for it or being moved by it, and those on their way to it.
    present: int
    bound: int
    # How long a carrier that arrived now would wait.
    wait_seconds: float
    # The probability that it is out of service, and the expected time until its repair.
    out_chance: float
    out_seconds: float
    # Why it is thought to be out of service, in plain words. Empty if there is no evidence.
    evidence: str
    # An edge that seems blocked while the device works, with the evidence. Empty if there is none.
    blocked: str = ""
    # For how many seconds it has shown signs of an outage, and has had a queue without a break.
    out_for: float = 0.0
    queued_for: float = 0.0


def device_overview(picture: Picture, busy_only: bool = False) -> list[DeviceView]:
    """Return a view of each device, in the graph's order.

    With `busy_only`, leave out the devices that have no work and no sign of a fault.
    """
    reference, (_, lines, visits, outages, blockages) = picture.reference, picture.outlook
    graph, order = reference.graph, reference.service_order
    blocked = {
        graph.edge_device.item(edge): "{} → {}: ".format(*graph.edges[edge])
        + evidence_in_words(blockages[edge])
        for edge in np.flatnonzero(blockages["chance"] >= 0.5)[::-1].tolist()
    }
    shown = (lines["due"] > 0) | (outages["chance"] > 0) | (not busy_only)
    shown[list(blocked)] = True
    views = []
    for device in np.flatnonzero(shown).tolist():
        line, outage = lines[device], outages[device]
        chance, seconds = float(outage["chance"]), float(outage["seconds"])
        queue = queue_at(visits, line, 0.0, order.usual_priority * int(order.by_priority[device]))
        views.append(
            DeviceView(
                graph.devices[device],
                reference.servers.item(device),
                int(line["present"]),
                int(line["due"] - line["present"]),
                max(queue, chance * seconds),
                chance,
                seconds,
                evidence_in_words(outage) if chance else "",
                blocked.get(device, ""),
                max(float(outage["alarm_age"]), float(outage["silent_for"])) * bool(chance),
                _queued_for(picture, device) if queue >= _NOTABLE_WAIT_SECONDS else 0.0,
            )
        )
    return views


def _queued_for(picture: Picture, device: int) -> float:
    """Since the last time at which no carrier was waiting for it, as far back as the recent finishes go."""
    commands, edge_device = picture.traffic.commands, picture.reference.graph.edge_device
    here = commands[(commands["edge"] >= 0) & (commands["chance"] >= 0.5)]
    began = int(here["since"][edge_device[here["edge"]] == device].min(initial=picture.moment))
    finishes = picture.recent_finishes
    own = finishes[(finishes["device"] == device) & (finishes["counts_from"] <= picture.moment)]
    starts = own["finished_at"] - own["transfer"]
    for started, waited in sorted(zip(starts.tolist(), own["queue"].tolist(), strict=True), reverse=True):
        if started < began:
            break
        began = min(began, started - waited)
    return (picture.moment - began) / SECOND
