"""Turns a layout into a plant with traffic, and a plant into a log."""

import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise

import numpy as np

from fabroute.jobs.simulation.engine.demand import MadeUpDemand
from fabroute.jobs.simulation.engine.durations import Duration
from fabroute.jobs.simulation.engine.event_loop import draw_shift, simulate
from fabroute.jobs.simulation.engine.plant import Edge, Plant, Resource, Service
from fabroute.jobs.simulation.engine.run import Run
from fabroute.jobs.simulation.policies.shortest import HabitualDispatcher
from fabroute.server.routing.records import SECOND, DeclaredEdge, Device, Node
from fabroute.server.routing.state.buckets import KINDS

# Monday 5 January 2026, 00:00 UTC.
START = 1_767_571_200 * SECOND
_NOMINAL_ERROR = 0.1


@dataclass
class Layout:
    random: np.random.Generator
    nodes: dict[str, Node] = field(default_factory=dict)
    moves: dict[Edge, Service] = field(default_factory=dict)

    def add_node(self, name: str, equipment: str, kind: str, location: str, *, relay: bool) -> str:
        self.nodes[name] = Node(name, equipment, kind, None, location, None, relay)
        return name

    def connect(self, device: str, sources: Iterable[str], targets: Sequence[str], seconds: float) -> None:
        """One device moves carriers from each source to each target, in about that time."""
        for source in sources:
            for target in targets:
                if source != target:
                    mean = seconds * self.random.uniform(0.85, 1.15)
                    self.moves[source, target] = Service(device, Duration(mean))

    def flows(self, origins: Sequence[str], destinations: Sequence[str], count: int) -> dict[Edge, float]:
        """About `count` random pairs, a few of them busy. Their shares add up to one."""
        flows: dict[Edge, float] = {}
        for share in self.random.dirichlet(np.full(count, 0.8)).tolist():
            origin = origins[int(self.random.integers(len(origins)))]
            destination = destinations[int(self.random.integers(len(destinations)))]
            if origin != destination:
                flows[origin, destination] = flows.get((origin, destination), 0) + share
        return flows

    def plant(
        self,
        demand: MadeUpDemand,
        *,
        named: bool = True,
        reporting_share: float = 0.75,
        incidents_per_day: float = 0.5,
        utilisation: float = 0.65,
    ) -> Plant:
        """Give each resource enough units to stay under `utilisation` with the plant's own dispatcher."""
        first_nodes = {move.resource: edge[0] for edge, move in reversed(self.moves.items())}
        plant = Plant(
            list(self.nodes.values()),
            frozenset(name for name, node in self.nodes.items() if node.relay),
            dict.fromkeys(sorted(first_nodes), Resource()),
            self.moves,
            demand,
            frozenset(first_nodes if named else ()),
            slowdown=0.1,
            spillover=0.1,
        )
        dispatcher, busy = HabitualDispatcher(plant), Counter[str]()
        flows, total = {}, sum(demand.flows.values())
        for pair, share in demand.flows.items():
            samples = math.ceil(share / total * 1000)
            for _ in range(samples):
                for edge in pairwise(dispatcher.path(*pair)):
                    flows[pair] = share
                    resource, duration = self.moves[edge]
                    busy[resource] += round(
                        share / total / samples * demand.per_hour * duration.mean * SECOND
                    )
        usual = float(np.median([move.duration.mean for move in self.moves.values()]))
        resources = {
            name: Resource(
                servers=max(1, math.ceil(busy[name] / (3600 * SECOND) / utilisation)),
                response=Duration(0.04 * usual, "gamma", 0.7),
                incidents_per_hour=incidents_per_day / 24,
                incident=Duration(600, "lognormal", 0.6),
                reports=frozenset(KINDS if self.random.random() < reporting_share else ()),
                reports_at=first_nodes[name],
                clears_alarm=True,
            )
            for name in plant.resources
        }
        return replace(plant, resources=resources, demand=replace(demand, flows=flows))


def over_edges(
    seconds: Mapping[Edge, float], per_hour: float = 300, pairs: int = 400, seed: int = 0
) -> Plant:
    """Traffic between random nodes of any network. Each edge is its own resource, with no telemetry."""
    layout = Layout(np.random.default_rng(seed))
    for edge, mean in seconds.items():
        for node in edge:
            layout.nodes[node] = Node(node, relay=True)
        layout.moves[edge] = Service(">".join(edge), Duration(mean))
    demand = MadeUpDemand(layout.flows(list(layout.nodes), list(layout.nodes), pairs), per_hour)
    return layout.plant(demand, named=False, reporting_share=0, incidents_per_day=min(0.3, 30 / len(seconds)))


def with_route_master(plant: Plant) -> Plant:
    """The plant declares its edges and devices. As at a real site, nominal times are only roughly right."""
    errors = np.random.default_rng(0).lognormal(0, _NOMINAL_ERROR, len(plant.moves)).tolist()
    passing = plant.track.headway_seconds if plant.track else 0.0
    edges = [
        DeclaredEdge(
            *edge, device if device in plant.devices else None, round((duration.mean + passing) * error, 1)
        )
        for (edge, (device, duration)), error in zip(plant.moves.items(), errors, strict=True)
    ]
    devices = [Device(name, None, plant.resources[name].servers) for name in sorted(plant.devices)]
    return replace(plant, route_master=edges, declared_devices=devices)


def history(plant: Plant, hours: float, seed: int = 0, start: int = START, load: float = 1.0) -> Run:
    """What the plant would log under its own dispatcher. The last commands are still open."""
    shift = draw_shift(plant, seed, start, hours, load)
    return simulate(plant, shift, HabitualDispatcher(plant, seed)).before(shift.end)
