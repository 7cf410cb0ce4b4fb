"""A call and its reply as the service sees them, independent of gRPC."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from enum import Enum

from fabroute.server.routing.answer import Answer
from fabroute.server.routing.deliveries.delivery import OpenDelivery, Poll
from fabroute.server.routing.request import Closures, Request


class Mode(Enum):
    SCORE = "score"
    LIST = "list"
    DRY_RUN = "dry_run"
    SHADOW = "shadow"
    LIVE = "live"

    @property
    def logged(self) -> bool:
        return self is Mode.LIVE or self is Mode.SHADOW


@dataclass(slots=True)
class Call:
    request: Request
    mode: Mode
    # The caller gave no decision time. The clock is read when the call's turn comes, so that the second of
    # two concurrent calls always sees the first.
    at_present: bool = False
    # The request or the server is in shadow mode. This can also be true of a dry run.
    shadow: bool = False
    # Set for Mode.LIST. Its request then holds only the decision time.
    poll: Poll | None = None


@dataclass(slots=True)
class Reply:
    answer: Answer
    decision_time: int
    model_id: str | None = None
    risk_thresholds: Sequence[float] = ()
    # Set while a trial runs. The arm is 'fabroute' or 'usual'.
    trial_id: int | None = None
    arm: str | None = None
    # The entries of the request's `closed` that match nothing in the plant.
    unknown_closed: Closures = field(default_factory=Closures)
    shadow: bool = False
    # For Mode.LIST: the remaining steps, and the list that the last step fills.
    steps: Iterator[None] | None = None
    deliveries: list[OpenDelivery] = field(default_factory=list)
