"""Choosing among scored candidates, and saying why."""

from collections.abc import Sequence
from typing import NamedTuple

from fabroute.server.routing.answer import Answer, CandidateScore, FallbackReason, Outcome, Status
from fabroute.server.routing.cost import Cost, is_balanced, route_costs
from fabroute.server.routing.records import SECOND
from fabroute.server.routing.request import Request
from fabroute.server.routing.settings import PolicySettings

# A probability: the usual rate of the most severe level. Among routes of nearly the same cost, the balanced
# rule avoids a higher risk than this even if it is within the site's tolerance, because that is almost free.
_USUAL_RISK = 0.05
# The first reason applies if some route is safe enough, and the second if none is.
_STRICT_REASONS = (
    "It is the quickest route within the risk tolerance.",
    "No route is within the risk tolerance, and this one is the least risky.",
)
_BALANCED_REASONS = (
    "It has the lowest cost (own time plus delay to others) of the routes with a low risk.",
    "No route of about the lowest cost (own time plus delay to others) has a low risk, "
    "and this one is the least risky of them.",
)
# A reason for each cost term that can decide a choice.
_PRICE_REASONS = {
    "changing_route": "The present route is kept: no other is clearly better.",
    "deadline": "It was chosen because it is clearly more likely to meet the deadline.",
    "full_nodes": "It was chosen because it avoids a full node.",
}


class _Offer(NamedTuple):
    score: CandidateScore
    cost: Cost
    total: float
    risk: float


def choose(candidates: Sequence[CandidateScore], request: Request, policy: PolicySettings) -> Answer:
    """Choose the cheapest candidate that is safe enough, or else the least risky one.

    The balanced rule first drops the candidates that cost much more than the cheapest.
    """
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
    safe = min(tolerance, _USUAL_RISK) if balanced and request.risk_tolerance is None else tolerance
    chosen = min(considered, key=lambda offer: (max(offer.risk, safe), offer.total))
    reason = (
        _deciding_price(chosen, offers)
        or (_BALANCED_REASONS if balanced else _STRICT_REASONS)[chosen.risk > safe]
    )
    detail = " ".join([reason, *_warnings(chosen.score, scored, request)])
    outcome = Outcome.WITHIN_TOLERANCE if chosen.risk <= tolerance else Outcome.OVER_TOLERANCE
    return Answer(outcome, candidates, chosen.score, None, detail)


def _near_the_best(offers: Sequence[_Offer], margin: float) -> list[_Offer]:
    best = min(offers, key=lambda offer: offer.total)
    ceiling = best.total + margin * (best.cost.time + best.cost.delay_to_others)
    # Never replace the current route with a costlier one, or a carrier could be sent back and forth.
    unchanged = [offer.total for offer in offers if not offer.cost.changing_route]
    if 0 < len(unchanged) < len(offers):
        ceiling = min(ceiling, *unchanged)
    return [offer for offer in offers if offer.total <= ceiling]


def _deciding_price(chosen: _Offer, offers: Sequence[_Offer]) -> str | None:
    """If another route would have been cheaper without one cost term, return that term's reason."""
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
        told.append("Every route enters a full node." if every else "It enters a full node.")
    if request.deadline is not None:
        late = (
            min(each.total_seconds for each in scored) - (request.deadline - request.decision_time) / SECOND
        )
        if late > 0:
            told.append(
                f"The deadline will probably be missed: even the quickest route arrives about "
                f"{max(late, 1):,.0f} s after it."
            )
    return told
