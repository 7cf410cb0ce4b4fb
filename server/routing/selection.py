"""Choosing among scored candidates, and saying why."""

from collections.abc import Sequence
from typing import NamedTuple

from fabroute.server.routing.answer import Answer, CandidateScore, FallbackReason, Outcome, Status
from fabroute.server.routing.cost import Cost, is_balanced, route_costs
from fabroute.server.routing.records import SECOND
from fabroute.server.routing.request import Request
from fabroute.server.routing.settings import PolicySettings

# Where some route is within the tolerance, then where none is.
_STRICT_REASONS = (
    "It is the quickest route within the risk tolerance.",
    "No route is within the risk tolerance, and this one is the least risky.",
)
_BALANCED_REASONS = (
    "It costs least, in its own time and delay to others, of the routes within the risk tolerance.",
    "It is the least risky of the routes that cost least, in their own time and delay to others.",
)
# For each price that can decide a choice.
_PRICE_REASONS = {
    "changing_route": "The present route is kept: no other is clearly better.",
    "deadline": "It is clearly more likely to meet the deadline, and worth its cost.",
    "full_nodes": "It avoids a full node, and is worth its cost.",
}


class _Offer(NamedTuple):
    score: CandidateScore
    cost: Cost
    total: float
    risk: float


def choose(candidates: Sequence[CandidateScore], request: Request, policy: PolicySettings) -> Answer:
    """The cheapest within the risk tolerance, or else the least risky. The balanced rule applies that only to
    the candidates that cost little more than the best."""
    scored = [candidate for candidate in candidates if candidate.status == Status.SCORED]
    if not scored:
        detail = "No candidate is both feasible and supported."
        return Answer(Outcome.FALLBACK, candidates, None, FallbackReason.NO_USABLE_CANDIDATE, detail)
    costs = route_costs(scored, request, policy)
    offers = [
        _Offer(each, cost, cost.total, each.risks[-1]) for each, cost in zip(scored, costs, strict=True)
    ]
    balanced = is_balanced(request, policy)
    considered = _near_the_best(offers, policy.cost_margin) if balanced else offers
    tolerance = policy.risk_tolerance if request.risk_tolerance is None else request.risk_tolerance
    chosen = min(considered, key=lambda offer: (max(offer.risk, tolerance), offer.total))
    within = chosen.risk <= tolerance
    reason = (
        _deciding_price(chosen, offers) or (_BALANCED_REASONS if balanced else _STRICT_REASONS)[not within]
    )
    detail = " ".join([reason, *_warnings(chosen.score, scored, request)])
    outcome = Outcome.WITHIN_TOLERANCE if within else Outcome.OVER_TOLERANCE
    return Answer(outcome, candidates, chosen.score, None, detail)


def _near_the_best(offers: Sequence[_Offer], margin: float) -> list[_Offer]:
    best = min(offers, key=lambda offer: offer.total)
    ceiling = best.total + margin * (best.cost.time + best.cost.delay_to_others)
    # The present route is left only for a cheaper one, or a carrier could be turned to and fro.
    unchanged = [offer.total for offer in offers if not offer.cost.changing_route]
    if 0 < len(unchanged) < len(offers):
        ceiling = min(ceiling, *unchanged)
    return [offer for offer in offers if offer.total <= ceiling]


def _deciding_price(chosen: _Offer, offers: Sequence[_Offer]) -> str | None:
    """The reason, where another route would have been cheaper but for one price."""
    for term, reason in _PRICE_REASONS.items():
        own = getattr(chosen.cost, term)
        for other in offers:
            price = getattr(other.cost, term)
            if (
                price > own
                and other.total - price < chosen.total - own
                and (term != "changing_route" or not own)
            ):
                return reason
    return None


def _warnings(chosen: CandidateScore, scored: Sequence[CandidateScore], request: Request) -> list[str]:
    told = []
    if chosen.full_nodes:
        every = all(each.full_nodes for each in scored)
        told.append("Every way meets a full node." if every else "It meets a full node.")
    if request.deadline is not None:
        late = (
            min(each.total_seconds for each in scored) - (request.deadline - request.decision_time) / SECOND
        )
        if late > 0:
            told.append(
                f"The deadline cannot be expected to be met: even the quickest route arrives about "
                f"{max(late, 1):,.0f} s after it."
            )
    return told
