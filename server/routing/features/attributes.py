"""The command's attributes, and which edge is being judged."""

import math
from zoneinfo import ZoneInfo

import numpy as np

from fabroute.server.routing.compiled import Floats, Ints, Matrix, compiled_in_place
from fabroute.server.routing.features.columns import MAX_CATEGORIES, Column, category_codes
from fabroute.server.routing.features.descriptors import DESCRIPTORS, descriptor_codes
from fabroute.server.routing.network.paths import Paths
from fabroute.server.routing.network.reference import Reference
from fabroute.server.routing.network.usual_times import UsualTimes
from fabroute.server.routing.records import DAY, MINUTE


class Attributes:
    columns = (
        Column("carrier_type", "the carrier's type", "attributes", categorical=True),
        Column("priority", "the command's priority", "attributes"),
        Column("minute_of_day", "the time of day", "attributes"),
        Column("edge", "which edge it is", "attributes"),
        Column("device", "which device serves the edge", "attributes", categorical=True),
        Column("usual_queue", "the usual wait on this edge", "attributes"),
        Column("usual_transfer", "the usual transfer time of this edge", "attributes"),
        Column("usual_device_queue", "the usual wait at the device", "attributes"),
        *(
            Column(f"{end}_{name}", f"the {words} of the {end}", "attributes", categorical=True)
            for end in ("origin", "destination")
            for name, words in DESCRIPTORS.items()
        ),
    )

    def __init__(self, reference: Reference, timezone: str | None = None) -> None:
        self._zone = ZoneInfo(timezone) if timezone else None
        graph = reference.graph
        self._carrier_codes = category_codes(reference.carrier_types)
        self._graph = graph.edge_from, graph.edge_to, graph.edge_device, descriptor_codes(graph)

    def fill(
        self,
        out: Matrix,
        at: int,
        paths: Paths,
        usual: UsualTimes,
        moment: int,
        carrier_type: str | None,
        priority: int | None,
    ) -> None:
        command = np.array(
            [
                self._carrier_codes.get(carrier_type or "", math.nan),
                math.nan if priority is None else priority,
                self._minute_of_day(moment),
            ]
        )
        times = usual.edge_queue, usual.edge_transfer, usual.device_queue
        _fill(out, at, paths.edges, paths.bounds, command, *self._graph, *times)

    def _minute_of_day(self, moment: int) -> int:
        if self._zone is None:
            return moment % DAY // MINUTE
        local = self._zone.fromutc(np.datetime64(moment, "us").item().replace(tzinfo=self._zone))
        return 60 * local.hour + local.minute


@compiled_in_place
def _fill(
    out: Matrix,
    at: int,
    edges: Ints,
    bounds: Ints,
    command: Floats,
    edge_from: Ints,
    edge_to: Ints,
    edge_device: Ints,
    codes: Floats,
    edge_queue: Floats,
    edge_transfer: Floats,
    device_queue: Floats,
) -> None:
    descriptors = codes.shape[1]
    for path in range(len(bounds) - 1):
        origin, destination = edge_from[edges[bounds[path]]], edge_to[edges[bounds[path + 1] - 1]]
        for row in range(bounds[path], bounds[path + 1]):
            edge = edges[row]
            device = edge_device[edge]
            for column in range(3):
                out[row, at + column] = command[column]
            out[row, at + 3] = edge
            out[row, at + 4] = device if device < MAX_CATEGORIES else np.nan
            out[row, at + 5] = edge_queue[edge]
            out[row, at + 6] = edge_transfer[edge]
            out[row, at + 7] = device_queue[device]
            for column in range(descriptors):
                out[row, at + 8 + column] = codes[origin, column]
                out[row, at + 8 + descriptors + column] = codes[destination, column]
