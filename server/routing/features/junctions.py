"""Features for the other carriers that will be at an edge's end node when this one arrives.

On a rail, no device has a queue. Vehicles are delayed at nodes, where one stops to load or unload and where
tracks merge. The vehicles that cause a delay are mostly on other edges than the one that shows it.
"""

import math

import numpy as np

from fabroute.server.routing.compiled import Ints, Matrix, Records, part, record
from fabroute.server.routing.features.columns import Column
from fabroute.server.routing.records import SECOND
from fabroute.server.routing.state.in_flight.open_commands import is_queued
from fabroute.server.routing.state.plant_facts import PlantFacts

COLUMNS = (
    Column("node_stops_before", "carriers that end at the next node just before this one is there", "load"),
    Column("node_stops", "carriers that end at the next node about when this one is there", "load"),
    Column("node_passes", "carriers that pass the next node about when this one is there", "load"),
    Column("node_leavers", "carriers that have yet to get away from the next node", "load"),
)
_ROW = record(**{column.name: np.float32 for column in COLUMNS})


@part
def fill_junctions(
    out: Matrix,
    at: int,
    edges: Ints,
    own: int,
    load: Records,
    commands: Records,
    routes: Ints,
    plant: PlantFacts,
) -> None:
    """A carrier under way is open command `own`, and must not meet itself."""
    transfer, about, rows = plant.transfer, plant.edges, np.zeros(len(edges), _ROW)
    # A linked list of the rows whose edge leads to each node.
    newest, earlier = np.full(plant.nodes, -1), np.empty(len(edges), np.int64)
    for row, edge in enumerate(edges):
        newest[about[edge].to_node], earlier[row] = row, newest[about[edge].to_node]
    for number, command in enumerate(commands):
        clock = (command.since - plant.moment) / SECOND + command.vehicle_wait + command.loading
        for place in range(command.first, command.end if is_queued(command) and number != own else 0):
            edge = routes[place]
            if edge < 0:
                break
            clock = max(clock + transfer[edge], 0.0)
            row = newest[about[edge].from_node] if place == command.first else -1
            while row >= 0:
                rows[row].node_leavers += math.exp(-max(load[row].lead_time - clock, 0.0) / transfer[edge])
                row = earlier[row]
            row = newest[about[edge].to_node]
            while row >= 0:
                # Measure in units of the edge's own time, which is about the accuracy of a predicted arrival.
                unit = transfer[edges[row]]
                later = (clock - load[row].lead_time - unit) / unit
                if place + 1 < command.end:
                    rows[row].node_passes += math.exp(-(later**2))
                else:
                    rows[row].node_stops_before += math.exp(-((later + 1) ** 2))
                    rows[row].node_stops += math.exp(-(later**2))
                row = earlier[row]
    for number, met in enumerate(rows):
        for column, value in enumerate(
            (met.node_stops_before, met.node_stops, met.node_passes, met.node_leavers)
        ):
            out[number, at + column] = value
