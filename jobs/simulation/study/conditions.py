"""What a study changes about the plant, or hides from the policies."""

from collections import defaultdict
from dataclasses import dataclass, field, replace

import numpy as np

from fabroute.jobs.simulation.engine.dirt import Dirt
from fabroute.jobs.simulation.engine.plant import Plant
from fabroute.jobs.simulation.policies.shortest import ShortestPaths
from fabroute.server.routing.records import Log
from fabroute.server.routing.request import Alternative
from fabroute.storage.errors import FabrouteError

_LIKE_NODES_TRIED = 10


@dataclass(frozen=True)
class Conditions:
    # Whether the policies have the route master, where there is one.
    layout: bool = True
    # fabroute learns from traversal rows, and is fed with them and its own decisions, and nothing else.
    traversals_only: bool = False
    dirt: Dirt = field(default=Dirt())
    # The capacity of each relay node that declares none. Zero: no node is ever full.
    shelves: int = 0
    # Whether every device serves by priority. Otherwise, those that the log shows to.
    priorities: bool = False
    # The share of orders for which a second, like destination will do.
    alternatives: float = 0.0
    # For each device that only joins relay nodes.
    closures_per_day: float = 0.0

    @property
    def tells(self) -> bool:
        """Whether the conditions give fabroute extra information.

        A run without it shows what that is worth.
        """
        return bool(self.shelves or self.priorities or self.alternatives or self.closures_per_day)

    @property
    def changes_plant(self) -> bool:
        return self.tells or any(self.dirt)

    def changed(self, plant: Plant) -> Plant:
        if plant.track and (self.shelves or self.priorities):
            raise FabrouteError(
                "A rail has no stockers and no overtaking. Leave out --shelves and --priorities."
            )
        ends = {move.resource for edge, move in plant.moves.items() if not plant.relays.issuperset(edge)}
        between = {move.resource for move in plant.moves.values()} - ends or ends
        resources = {
            name: replace(
                resource,
                by_priority=resource.by_priority or self.priorities,
                closures_per_hour=self.closures_per_day / 24 if name in between else 0.0,
            )
            for name, resource in plant.resources.items()
        }
        shelves = {
            node.node_id: node.capacity or self.shelves
            for node in plant.nodes
            if self.shelves and (node.capacity or node.node_id in plant.relays)
        }
        return replace(
            plant,
            nodes=[node._replace(capacity=shelves.get(node.node_id, node.capacity)) for node in plant.nodes],
            resources=resources,
            dirt=self.dirt,
            shelves=shelves,
            alternatives=_like_destinations(plant) if self.alternatives else {},
            alternative_share=self.alternatives,
        )

    def with_layout(self, log: Log) -> Log:
        return log if self.layout else replace(log, edges=[], devices=[])

    def as_fed(self, log: Log) -> Log:
        return replace(log, commands=[], buckets=[], readings=[]) if self.traversals_only else log


def _like_destinations(plant: Plant) -> dict[str, list[Alternative]]:
    """For each destination, another of its type and location that all its origins can reach."""
    origins = defaultdict(set)
    for origin, destination in plant.demand.pairs():
        origins[destination].add(origin)
    kinds = {node.node_id: (node.equipment_type, node.location) for node in plant.nodes}
    paths, random = ShortestPaths(dict.fromkeys(plant.moves, 1.0), plant.relays), np.random.default_rng(0)
    found = {}
    for destination in sorted(origins):
        alike = [
            other for other in sorted(origins) if other != destination and kinds[other] == kinds[destination]
        ]
        for other in random.permutation(alike)[:_LIKE_NODES_TRIED].tolist():
            if all(origin == other or paths.between(origin, other) for origin in origins[destination]):
                found[destination] = [Alternative(other)]
                break
    return found
