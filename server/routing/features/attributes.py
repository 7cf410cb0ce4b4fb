"""The command's attributes, and which edge is being judged."""

import math
from zoneinfo import ZoneInfo

import numpy as np

from fabroute.server.routing.compiled import Floats, Matrix, Records, part_in_place, record, table
from fabroute.server.routing.features.columns import MAX_CATEGORIES, Column, category_codes
from fabroute.server.routing.features.descriptors import DESCRIPTORS, descriptor_codes
from fabroute.server.routing.network.layout import learned_edges
from fabroute.server.routing.network.paths import Paths
from fabroute.server.routing.network.reference import Reference
from fabroute.server.routing.network.usual_times import UsualTimes
from fabroute.server.routing.records import DAY, MINUTE

_EDGE = record(
    from_node=int, to_node=int, rank=float, device_code=float, queue=float, transfer=float, device_queue=float
)
# The command's own values, a record for each edge, and each node's codes.
AttributeInputs = tuple[tuple[float, float, float], Records, Floats]


class Attributes:
    columns = (
        Column("carrier_type", "the carrier's type", "attributes", categorical=True),
        Column("priority", "the command's priority", "attributes"),
        Column("minute_of_day", "the time of day", "attributes"),
        Column("edge", "how much traffic the edge usually has", "attributes"),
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

    def __init__(
        self, reference: Reference, timezone: str | None = None, trained: Reference | None = None
    ) -> None:
        self._zone = ZoneInfo(timezone) if timezone else None
        self._graph, known = reference.graph, (trained or reference).graph
        self._carrier_codes = category_codes(reference.carrier_types)
        self._node_codes = descriptor_codes(self._graph, known)
        # The trees identify an edge or a device by its rank in the training traffic.
        rank = learned_edges(known, self._graph)
        device = known.edge_device[rank]
        self._edges = table(
            _EDGE,
            len(rank),
            from_node=self._graph.edge_from,
            to_node=self._graph.edge_to,
            rank=np.where(rank >= 0, rank, np.count_nonzero(known.edge_count)),
            device_code=np.where((rank >= 0) & (device < MAX_CATEGORIES), device, np.nan),
        )
        self._with_times: tuple[UsualTimes, Records] | None = None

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
        fill_attributes(out, at, paths, self.inputs(usual, moment, carrier_type, priority))

    def inputs(
        self, usual: UsualTimes, moment: int, carrier_type: str | None, priority: int | None
    ) -> AttributeInputs:
        command = (
            self._carrier_codes.get(carrier_type or "", math.nan),
            math.nan if priority is None else float(priority),
            float(self._minute_of_day(moment)),
        )
        return command, self._edges_with(usual), self._node_codes

    def _edges_with(self, usual: UsualTimes) -> Records:
        kept = self._with_times
        if kept is None or kept[0] is not usual:
            edges = self._edges.copy()
            edges["queue"], edges["transfer"] = usual.edge_queue, usual.edge_transfer
            edges["device_queue"] = usual.device_queue[self._graph.edge_device]
            kept = self._with_times = usual, edges
        return kept[1]

    def _minute_of_day(self, moment: int) -> int:
        if self._zone is None:
            return moment % DAY // MINUTE
        local = self._zone.fromutc(np.datetime64(moment, "us").item().replace(tzinfo=self._zone))
        return 60 * local.hour + local.minute


@part_in_place
def fill_attributes(out: Matrix, at: int, paths: Paths, inputs: AttributeInputs) -> None:
    """In the order of `Attributes.columns`."""
    command, edges, node_codes = inputs
    for path in range(len(paths.bounds) - 1):
        first, end = paths.bounds[path], paths.bounds[path + 1]
        ends = edges[paths.edges[first]].from_node, edges[paths.edges[end - 1]].to_node
        for row in range(first, end):
            edge, column = edges[paths.edges[row]], at
            for value in (
                *command,
                edge.rank,
                edge.device_code,
                edge.queue,
                edge.transfer,
                edge.device_queue,
            ):
                out[row, column], column = value, column + 1
            for node in ends:
                for code in node_codes[node]:
                    out[row, column], column = code, column + 1
