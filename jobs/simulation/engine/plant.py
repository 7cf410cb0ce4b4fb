"""What the engine needs to know about a plant."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import NamedTuple, TypeVar

from fabroute.jobs.simulation.engine.demand import Demand, Order
from fabroute.jobs.simulation.engine.dirt import Dirt
from fabroute.jobs.simulation.engine.durations import Duration
from fabroute.server.routing.compiled import Floats
from fabroute.server.routing.records import Closure, DeclaredEdge, Device, Node
from fabroute.server.routing.request import Alternative

Edge = tuple[str, str]
_LEAST_TAKEN = 0.25
_Count = TypeVar("_Count", float, Floats)


@dataclass(frozen=True)
class Resource:
    """Something that carriers queue for: a device, or else one edge or relay node.

    `servers` is its number of parallel units.
    """

    servers: int = 1
    # The controller's delay before a carrier joins the queue. The log shows it as queue time.
    response: Duration = field(default=Duration(0))
    # How long a unit stays busy after a move, as a share of that move. If negative, it is free early.
    recovery: float = 0.0
    incidents_per_hour: float = 0.0
    incident: Duration = field(default=Duration(600))
    # The kinds of telemetry it sends, and the node at which it reports those that concern no edge.
    reports: frozenset[str] = frozenset()
    reports_at: str | None = None
    # Whether `waiting` and `moving` name the edge, or only the node that it leaves.
    reports_edges: bool = True
    # Whether a zero follows its `crane_down` reports.
    clears_alarm: bool = False
    # Whether it serves the highest priority first. Equals are served in order of arrival.
    by_priority: bool = False
    closures_per_hour: float = 0.0
    # The most by which a queue shortens `recovery`, as the device then takes the nearest carrier or several.
    relief: float = 0.0
    # Added to the plant's `slowdown`.
    own_slowdown: float = 0.0
    # The share by which each other moving unit lengthens a move, as shuttles on a loop do.
    crowding: float = 0.0

    def taken_share(self, pressure: float) -> float:
        """How long a unit is busy for a move, as a multiple of that move."""
        return max(_LEAST_TAKEN, 1 + self.recovery - self.relief * pressure)


class Service(NamedTuple):
    resource: str
    duration: Duration


class Track(NamedTuple):
    """Overhead vehicles. Each takes a node for the headway as it passes, and stops on it to load."""

    headway_seconds: float
    load: Duration
    # An order waits for a free vehicle. Empty runs are not modelled.
    vehicles: int


@dataclass(frozen=True)
class Plant:
    nodes: Sequence[Node]
    # The nodes that a route may pass through.
    relays: frozenset[str]
    resources: Mapping[str, Resource]
    moves: Mapping[Edge, Service]
    demand: Demand
    # The resources that the log names in its `device` column.
    devices: frozenset[str] = frozenset()
    # What a carrier needs from the receiving node before its edge is complete.
    handoffs: Mapping[Edge, Service] = field(default_factory=dict)
    # The largest share by which a queue lengthens a service: a queue at its own resource, and at those that
    # it feeds.
    slowdown: float = 0.0
    spillover: float = 0.0
    # Where several devices join two nodes: those besides the one in `moves`.
    other_cars: Mapping[Edge, Sequence[Service]] = field(default_factory=dict)
    # The layout as the site declares it.
    route_master: Sequence[DeclaredEdge] = ()
    declared_devices: Sequence[Device] = ()
    # The nodes that can be full, and how many carriers each holds.
    shelves: Mapping[str, int] = field(default_factory=dict)
    # The alternatives of each destination, and the share of the orders that may use them.
    alternatives: Mapping[str, Sequence[Alternative]] = field(default_factory=dict)
    alternative_share: float = 0.0
    dirt: Dirt = field(default=Dirt())
    # Set if carriers ride on rails. Each edge is then a resource, with one unit for each vehicle that it
    # holds.
    track: Track | None = None
    # Like `spillover`, for the queue at the very node where the move ends.
    backpressure: float = 0.0

    def move(self, edge: Edge, device: str | None) -> Service:
        for car in self.other_cars.get(edge, ()):
            if car.resource == device:
                return car
        return self.moves[edge]

    def services_on(self, path: Sequence[str]) -> list[Service]:
        """The moves of a path. A `Route` also says which car makes each."""
        cars = getattr(path, "devices", ())
        return [self.move(edge, cars[leg] if cars else None) for leg, edge in enumerate(pairwise(path))]

    def alternatives_of(self, order: Order) -> list[Alternative]:
        return [other for other in self.alternatives.get(order.destination, ()) if other.node != order.origin]

    def closure(self, resource: str, start: int, end: int) -> Closure:
        """Describe a closure as the site would. A resource that is not a device is a single edge."""
        if resource in self.devices:
            return Closure(start, end, device=resource)
        return Closure(
            start, end, *next(edge for edge, move in self.moves.items() if move.resource == resource)
        )

    def closed_by(self, closure: Closure) -> str:
        return closure.device or self.moves[closure.node_id or "", closure.to_node or ""].resource

    def muted(self) -> "Plant":
        """With no telemetry from its devices."""
        silent = {name: replace(resource, reports=frozenset()) for name, resource in self.resources.items()}
        return replace(self, resources=silent)

    def services(self, edge: Edge) -> list[Service]:
        return [self.moves[edge], self.handoffs[edge]] if edge in self.handoffs else [self.moves[edge]]


def pressure(waiting: _Count, servers: int) -> _Count:
    """A queue's length on a scale from 0 towards 1, which bounds slowdown and spillover."""
    return waiting / (waiting + 2 * servers)


def takers(resource_of: Mapping[Edge, str], relays: frozenset[str]) -> dict[Edge, list[str]]:
    """For each edge, the other resources that take carriers on from its end."""
    leaving: dict[str, set[str]] = {}
    for (from_node, _), resource in resource_of.items():
        if from_node in relays:
            leaving.setdefault(from_node, set()).add(resource)
    return {edge: sorted(leaving.get(edge[1], set()) - {own}) for edge, own in resource_of.items()}


def downstream(resource_of: Mapping[Edge, str], relays: frozenset[str]) -> dict[str, list[str]]:
    """For each resource, the others that take carriers over from it."""
    fed: dict[str, set[str]] = {}
    for edge, others in takers(resource_of, relays).items():
        fed.setdefault(resource_of[edge], set()).update(others)
    return {resource: sorted(others) for resource, others in fed.items()}


class Stop(NamedTuple):
    """A resource starts no move from `start` until `end`."""

    resource: str
    start: int
    end: int
    # Whether a resource that reports `crane_down` does so for this stop.
    alarm: bool = True
