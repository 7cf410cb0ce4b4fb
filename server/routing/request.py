"""A routing request, independent of gRPC."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from fabroute.server.routing.settings import Rule


@dataclass(frozen=True, slots=True)
class Closures:
    nodes: frozenset[str] = frozenset()
    edges: frozenset[tuple[str, str]] = frozenset()
    devices: frozenset[str] = frozenset()

    def __len__(self) -> int:
        return len(self.nodes) + len(self.edges) + len(self.devices)


class Alternative(NamedTuple):
    node: str
    extra_seconds: float = 0.0


@dataclass(slots=True)
class Request:
    command_id: str
    origin: str
    destination: str
    decision_time: int
    carrier_type: str | None = None
    priority: int | None = None
    deadline: int | None = None
    visited: Sequence[str] = ()
    current_route: Sequence[str] = ()
    # If empty, the router generates the candidates.
    candidates: Sequence[Sequence[str]] = ()
    closed: Closures = field(default_factory=Closures)
    # If None, the policy's setting is used.
    risk_tolerance: float | None = None
    rule: Rule | None = None
    explain: bool = False
    carrier_id: str | None = None
    # Other nodes that would serve in place of the destination.
    alternatives: Sequence[Alternative] = ()

    @property
    def asks_again(self) -> bool:
        return bool(self.visited or self.current_route)

    @property
    def destinations(self) -> dict[str, float]:
        """Each node at which a route may end, with the lowest extra cost given for it."""
        extras = {self.destination: 0.0}
        for node, extra in self.alternatives:
            extras[node] = min(extra, extras.get(node, extra))
        return extras
