"""What the engine needs to know about a plant."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, TypeVar

from fabroute.jobs.simulation.engine.demand import Demand
from fabroute.jobs.simulation.engine.durations import Duration
from fabroute.server.routing.compiled import Floats
from fabroute.server.routing.records import Node

Edge = tuple[str, str]
_Count = TypeVar("_Count", float, Floats)


@dataclass(frozen=True)
class Resource:
    """Servers that take carriers first come, first served: a device, or else one edge or relay node."""

    servers: int = 1
    # The controller's delay before a carrier joins the queue. The log shows it as queue time.
    response: Duration = field(default=Duration(0))
    # How long a server stays taken after a move, as a share of that move.
    recovery: float = 0.0
    incidents_per_hour: float = 0.0
    incident: Duration = field(default=Duration(600))
    # The kinds of telemetry it sends, and the node at which it reports those that concern no edge.
    reports: frozenset[str] = frozenset()
    reports_at: str | None = None
    # Whether `waiting` and `moving` name the edge, or only the node that it leaves.
    reports_edges: bool = True


class Service(NamedTuple):
    resource: str
    duration: Duration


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
    # The most that a service lengthens, as a share, for a queue at its own resource and at those it feeds.
    slowdown: float = 0.0
    spillover: float = 0.0

    def services(self, edge: Edge) -> list[Service]:
        return [self.moves[edge], self.handoffs[edge]] if edge in self.handoffs else [self.moves[edge]]


def pressure(waiting: _Count, servers: int) -> _Count:
    """A queue's length on a scale from 0 towards 1, which bounds slowdown and spillover."""
    return waiting / (waiting + 2 * servers)


def downstream(resource_of: Mapping[Edge, str], relays: frozenset[str]) -> dict[str, list[str]]:
    """For each resource, the others that take carriers over from it."""
    leaving: dict[str, set[str]] = {}
    for (from_node, _), resource in resource_of.items():
        leaving.setdefault(from_node, set()).add(resource)
    fed: dict[str, set[str]] = {}
    for (_, to_node), resource in resource_of.items():
        fed.setdefault(resource, set()).update(leaving.get(to_node, ()) if to_node in relays else ())
    return {resource: sorted(others - {resource}) for resource, others in fed.items()}


class Stop(NamedTuple):
    """A resource starts no move from `start` until `end`."""

    resource: str
    start: int
    end: int
