"""The result of one simulation: the plant's rows, and each delivery's times."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol, runtime_checkable

from fabroute.jobs.simulation.engine.demand import Order
from fabroute.server.routing.records import (
    READING_KINDS,
    Closure,
    Command,
    DeclaredEdge,
    Device,
    Event,
    Log,
    Node,
    Traversal,
)
from fabroute.server.routing.request import Request
from fabroute.server.routing.state.buckets import roll_up

# Long enough to fill the queues, and the two hours that the telemetry features look back.
WARM_UP_HOURS = 2


class Delivery(NamedTuple):
    command_id: str
    order: Order
    # The nodes passed, which differ from the command's plan after a change of route.
    path: Sequence[str]
    started_at: int
    completed_at: int
    # Microseconds in every queue, the first included.
    waited: int
    route_changes: int
    # Whether it was left on the way on purpose, so that its times say nothing about its route.
    parked: bool = False
    # How often the policy was asked about it after it set out.
    asked_again: int = 0


@dataclass
class Run:
    start: int
    end: int
    nodes: list[Node]
    # Each list grows as the run goes on.
    commands: list[Command] = field(default_factory=list)
    traversals: list[Traversal] = field(default_factory=list)
    events: list[Event] = field(default_factory=list)
    deliveries: list[Delivery] = field(default_factory=list)
    # Known from the start.
    edges: list[DeclaredEdge] = field(default_factory=list)
    devices: list[Device] = field(default_factory=list)
    closures: list[Closure] = field(default_factory=list)

    def before(self, moment: int) -> "Run":
        """As an export taken at that moment would show it, with some commands still open."""
        return Run(
            self.start,
            moment,
            self.nodes,
            [command for command in self.commands if command.decided_at < moment],
            [traversal for traversal in self.traversals if traversal.completed_at < moment],
            [event for event in self.events if event.observed_at < moment],
            [delivery for delivery in self.deliveries if delivery.completed_at < moment],
            self.edges,
            self.devices,
            self.closures,
        )

    def log(self) -> Log:
        return Log(
            list(self.nodes),
            list(self.commands),
            list(self.traversals),
            roll_up(self.events),
            edges=list(self.edges),
            devices=list(self.devices),
            closures=list(self.closures),
            readings=[event for event in self.events if event.kind in READING_KINDS],
        )


class Policy(Protocol):
    def route(self, request: Request, order: Order, run: Run) -> Sequence[str]:
        """A path from the request's origin. `run` holds the rows so far: all that a policy may know.

        A `Route` also names the devices.
        """


@runtime_checkable
class PollingPolicy(Policy, Protocol):
    def poll(self, now: int, run: Run) -> Sequence[str]:
        """The commands to ask about again. Each is asked about at once if it is waiting for a device, and
        otherwise when its move ends."""
