"""Measures what share of a site's commands have a choice of route."""

import random
from collections.abc import Sequence
from itertools import pairwise

from fabroute.server.routing.candidates.generator import Generator
from fabroute.server.routing.candidates.screening import Screen
from fabroute.server.routing.network.choice import Choice
from fabroute.server.routing.network.reference import Reference
from fabroute.server.routing.network.trips import Trip
from fabroute.server.routing.request import Request
from fabroute.server.routing.settings import PolicySettings

_SAMPLED_COMMANDS = 400
_REAL_ALTERNATIVES = PolicySettings(candidate_count=4, max_detour=1.5)


def measure_choice(reference: Reference, trips: Sequence[Trip]) -> Choice:
    graph, policy = reference.graph, _REAL_ALTERNATIVES
    generator = Generator(reference, Screen.of(reference, 1, policy), policy)

    def has_alternative(trip: Trip) -> bool:
        nodes = trip.plan or (trip.moves[0].edge[0], trip.moves[-1].edge[1])
        edges, bounds = generator.candidates(Request("", nodes[0], nodes[-1], 0, trip.carrier_type)).paths
        devices = [set(graph.edge_device[edges[first:end]]) for first, end in pairwise(bounds)]
        other_cars = (graph.next_car[edges] != edges) & graph.enabled[graph.next_car[edges]]
        return bool(other_cars.any()) or any(devices[0] - other for other in devices[1:])

    sample = random.Random(0).sample(trips, min(len(trips), _SAMPLED_COMMANDS))
    seen = graph.edge_count > 0
    share = sum(map(has_alternative, sample)) / len(sample)
    return Choice(int(graph.declared.sum()), int(seen.sum()), int((~seen).sum()), share)
