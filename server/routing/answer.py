"""A routing answer, independent of gRPC. The enum values are the numbers in routing.proto."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum


class Status(IntEnum):
    SCORED = 1
    INFEASIBLE = 2
    UNSUPPORTED = 3


class Outcome(IntEnum):
    WITHIN_TOLERANCE = 1
    OVER_TOLERANCE = 2
    FALLBACK = 3


class FallbackReason(IntEnum):
    NO_USABLE_CANDIDATE = 1
    NO_MODEL = 2
    STALE_DATA = 3
    DATABASE_UNAVAILABLE = 4
    # Not a fault: a trial is measuring the MCS's own routing.
    TRIAL_CONTROL = 5


@dataclass(frozen=True, slots=True)
class Driver:
    feature: str
    meaning: str
    seconds: float


@dataclass(frozen=True, slots=True)
class Explanation:
    bottleneck_edge: tuple[str, str]
    bottleneck_device: str
    bottleneck_queue_seconds: float
    drivers: Sequence[Driver]
    summary: str
    usual_route: bool = False


@dataclass(slots=True)
class CandidateScore:
    """Times and risks are set only where the status is SCORED."""

    path: Sequence[str]
    status: Status
    status_detail: str = ""
    queue_seconds: float = 0.0
    transfer_seconds: float = 0.0
    total_seconds: float = 0.0
    risks: Sequence[float] = ()
    total_p90_seconds: float = 0.0
    miss_probability: float | None = None
    delay_to_others_seconds: float = 0.0
    # One entry for each edge of the path.
    edge_queue_seconds: Sequence[float] = ()
    edge_transfer_seconds: Sequence[float] = ()
    edge_risks: Sequence[Sequence[float]] = ()
    explanation: Explanation | None = None
    # These also have one entry for each edge. An empty name means that no device is named.
    edge_devices: Sequence[str] = ()
    edge_times_seen: Sequence[int] = ()
    # The standard deviation of each edge's queue-plus-transfer time.
    edge_spreads: Sequence[float] = ()
    # The request's extra cost for ending at this destination. It affects only the choice.
    extra_seconds: float = 0.0
    # The number of full nodes on the path.
    full_nodes: int = 0
    # The total and its P90 before they were corrected for drift.
    model_seconds: float | None = None
    model_p90_seconds: float | None = None


@dataclass(slots=True)
class Answer:
    outcome: Outcome
    candidates: Sequence[CandidateScore] = ()
    # One of the candidates. None on a fallback.
    selected: CandidateScore | None = None
    fallback_reason: FallbackReason | None = None
    detail: str = ""
    # If the selected route keeps the carrier in its present queue: when it joined that queue.
    waiting_since: int | None = None
