"""The cost of a route, in seconds. The search, the choice of car, selection and explanations all use it.

cost = time + delay to others + full nodes × their price + ending + changing route + missing the deadline

The first three terms are sums over edges, so the search can use them. The last three apply to a whole route.
The strict rule counts only the time and the ending. Reported times include only the first term.
"""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple, Self

from fabroute.server.routing.answer import CandidateScore
from fabroute.server.routing.compiled import inner
from fabroute.server.routing.request import Request
from fabroute.server.routing.settings import PolicySettings

# A number of carriers. At a device that is always busy, a second of waiting costs as much as delaying this
# many carriers by a second. It was chosen in simulation, where other forms of this cost did no better.
_CARRIERS_A_BACKLOG_DELAYS = 8
# Standard deviations. A route that saves this many is faster with a probability of 2/3.
_TWO_TO_ONE = 0.43
# A missed deadline costs as much as this many trips. The cost is finite because a detour holds up other
# carriers, which then miss their own deadlines.
_TRIPS_A_MISS_COSTS = 3


class Prices(NamedTuple):
    # The weight in `delay_to_others`, which is reported under either rule.
    delay_weight: float
    # What the rule charges for a second of that delay, and for a full node.
    delay: float
    full_node: float

    @classmethod
    def of(cls, request: Request, policy: PolicySettings) -> Self:
        balanced = is_balanced(request, policy)
        full_node = policy.full_node_seconds if balanced and policy.avoid_full_nodes else 0
        return cls(float(policy.delay_to_others_weight), float(balanced), float(full_node))


class Cost(NamedTuple):
    time: float
    delay_to_others: float
    full_nodes: float
    ending: float
    changing_route: float
    deadline: float

    @property
    def total(self) -> float:
        return sum(self)


def is_balanced(request: Request, policy: PolicySettings) -> bool:
    return (request.rule or policy.rule) == "balanced"


@inner
def delay_to_others(
    prices: Prices, transfer: float, held_up: float, backlog: float, utilisation: float
) -> float:
    """Estimate the seconds of delay that a move causes other carriers.

    The move delays each carrier that is due at its device (`held_up` per parallel unit) by its transfer time.
    If the device has a backlog, the move also delays the carriers that arrive before it clears, and a busier
    device has more of those. There is no term for the usual load alone, because that pushes carriers away
    from devices that are idle at the moment.
    """
    return prices.delay_weight * (
        held_up * transfer + _CARRIERS_A_BACKLOG_DELAYS * min(utilisation, 1.0) * backlog
    )


@inner
def additive_terms(prices: Prices, time: float, delay: float, full_nodes: int) -> tuple[float, float, float]:
    """Return the time, delay and full-node terms of one edge, or of a whole route."""
    return time, prices.delay * delay, prices.full_node * full_nodes


def route_costs(candidates: Sequence[CandidateScore], request: Request, policy: PolicySettings) -> list[Cost]:
    """Return each candidate's cost. All the candidates must be scored."""
    prices, balanced = Prices.of(request, policy), is_balanced(request, policy)
    present = tuple(request.current_route) if balanced and policy.reroute_margin else ()
    current = next((each for each in candidates if tuple(each.path) == present), None) if present else None
    miss_price = _TRIPS_A_MISS_COSTS * min(each.total_seconds for each in candidates) * balanced
    # A miss probability within the margin of the lowest one adds no cost.
    tolerated = min(each.miss_probability or 0.0 for each in candidates) + policy.deadline_margin
    return [
        Cost(
            *additive_terms(prices, each.total_seconds, each.delay_to_others_seconds, each.full_nodes),
            each.extra_seconds,
            _saving_needed(current, each, policy.reroute_margin) if current and each is not current else 0.0,
            miss_price * max((each.miss_probability or 0.0) - tolerated, 0.0),
        )
        for each in candidates
    ]


def _saving_needed(current: CandidateScore, other: CandidateScore, margin: float) -> float:
    """Return the saving that justifies a change of route.

    Only the edges that differ, and their uncertainty, count.
    """
    if not current.edge_spreads:
        return margin * current.total_seconds
    own, others = _steps(current), _steps(other)
    seconds = sum(time for step, (time, _) in own.items() if step not in others)
    variance = math.fsum((own.get(step) or others[step])[1] ** 2 for step in own.keys() ^ others.keys())
    return max(margin * seconds, _TWO_TO_ONE * math.sqrt(variance))


def _steps(candidate: CandidateScore) -> dict[tuple[str, str], tuple[float, float]]:
    """Return each edge's time and its standard deviation."""
    figures = zip(
        candidate.edge_queue_seconds, candidate.edge_transfer_seconds, candidate.edge_spreads, strict=True
    )
    times = ((queue + transfer, spread) for queue, transfer, spread in figures)
    return dict(zip(pairwise(candidate.path), times, strict=True))
