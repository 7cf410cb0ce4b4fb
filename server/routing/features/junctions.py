"""Features for the other carriers that will be at an edge's end node when this one arrives.

On a rail, no device has a queue. Vehicles are delayed at nodes, where one stops to load or unload and where
tracks merge. The vehicles that cause a delay are mostly on other edges than the one that shows it.
"""

import math

import numpy as np

from fabroute.server.routing.compiled import Ints, Matrix, Records, compiled
from fabroute.server.routing.features.columns import Column, Section
from fabroute.server.routing.network.paths import Paths
from fabroute.server.routing.records import SECOND
from fabroute.server.routing.state.in_flight.open_commands import is_queued
from fabroute.server.routing.state.picture import Picture
from fabroute.server.routing.state.plant_facts import PlantFacts

COLUMNS = (
    Column("node_stops_before", "carriers that end at the next node just before this one is there", "load"),
    Column("node_stops", "carriers that end at the next node about when this one is there", "load"),
    Column("node_passes", "carriers that pass the next node about when this one is there", "load"),
    Column("node_leavers", "carriers that have yet to get away from the next node", "load"),
)
_JUNCTIONS = Section(COLUMNS)


def junction_rows(paths: Paths, load: Records, picture: Picture) -> Matrix:
    rows, traffic = _JUNCTIONS.blank(len(paths.edges)), picture.traffic
    # A carrier under way is one of the open commands, and must not meet itself.
    own = np.array([traveller.number for _, traveller in picture.viewpoints], np.int64)
    _fill(_JUNCTIONS.named(rows), paths, own, load, traffic.commands, traffic.routes, picture.plant)
    return rows


@compiled
def _fill(
    rows: Records, paths: Paths, own: Ints, load: Records, commands: Records, routes: Ints, plant: PlantFacts
) -> None:
    transfer, about, edges = plant.transfer, plant.edges, paths.edges
    carrier = np.full(len(edges), -1)
    for path in range(min(len(own), len(paths.bounds) - 1)):
        for row in range(paths.bounds[path], paths.bounds[path + 1]):
            carrier[row] = own[path]
    # A linked list of the rows whose edge leads to each node.
    newest, earlier = np.full(plant.nodes, -1), np.empty(len(edges), np.int64)
    for row, edge in enumerate(edges):
        newest[about[edge].to_node], earlier[row] = row, newest[about[edge].to_node]
    for number, command in enumerate(commands):
        clock = (command.since - plant.moment) / SECOND + command.vehicle_wait + command.loading
        for place in range(command.first, command.end if is_queued(command) else 0):
            edge = routes[place]
            if edge < 0:
                break
            clock = max(clock + transfer[edge], 0.0)
            row = newest[about[edge].from_node] if place == command.first else -1
            while row >= 0:
                rows[row].node_leavers += (carrier[row] != number) * math.exp(
                    -max(load[row].lead_time - clock, 0.0) / transfer[edge]
                )
                row = earlier[row]
            row = newest[about[edge].to_node]
            while row >= 0:
                # Measure in units of the edge's own time, which is about the accuracy of a predicted arrival.
                unit = transfer[edges[row]]
                later = (clock - load[row].lead_time - unit) / unit if carrier[row] != number else np.inf
                if place + 1 < command.end:
                    rows[row].node_passes += math.exp(-(later**2))
                else:
                    rows[row].node_stops_before += math.exp(-((later + 1) ** 2))
                    rows[row].node_stops += math.exp(-(later**2))
                row = earlier[row]
