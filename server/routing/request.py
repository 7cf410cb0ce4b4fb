"""A routing question, free of any transport."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from fabroute.server.routing.settings import Rule


@dataclass(frozen=True, slots=True)
class Closures:
    nodes: frozenset[str] = frozenset()
    edges: frozenset[tuple[str, str]] = frozenset()
    devices: frozenset[str] = frozenset()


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
    # Empty: the router generates them.
    candidates: Sequence[Sequence[str]] = ()
    closed: Closures = field(default_factory=Closures)
    # None: the policy's setting.
    risk_tolerance: float | None = None
    rule: Rule | None = None
    explain: bool = False
