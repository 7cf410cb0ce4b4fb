"""Choosing among scored candidates."""

from collections.abc import Sequence

from fabroute.server.routing.answer import Answer, CandidateScore, FallbackReason, Outcome, Status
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


def choose(candidates: Sequence[CandidateScore], request: Request, policy: PolicySettings) -> Answer:
    scored = [candidate for candidate in candidates if candidate.status == Status.SCORED]
    if not scored:
        detail = "No candidate is both feasible and supported."
        return Answer(Outcome.FALLBACK, candidates, None, FallbackReason.NO_USABLE_CANDIDATE, detail)
    tolerance = policy.risk_tolerance if request.risk_tolerance is None else request.risk_tolerance
    balanced = (request.rule or policy.rule) == "balanced"

    def cost(candidate: CandidateScore) -> float:
        return candidate.total_seconds + (candidate.delay_to_others_seconds if balanced else 0.0)

    ceiling = min(map(cost, scored)) * (1 + policy.cost_margin)
    considered = [candidate for candidate in scored if not balanced or cost(candidate) <= ceiling]
    safe = [candidate for candidate in considered if candidate.risks[-1] <= tolerance]
    if safe:
        chosen = min(safe, key=cost)
    else:
        chosen = min(considered, key=lambda candidate: (candidate.risks[-1], cost(candidate)))
    detail = (_BALANCED_REASONS if balanced else _STRICT_REASONS)[0 if safe else 1]

    current = next((c for c in scored if tuple(c.path) == tuple(request.current_route)), chosen)
    if (
        current is not chosen
        and policy.reroute_margin
        and cost(chosen) > cost(current) * (1 - policy.reroute_margin)
    ):
        chosen, detail = current, "The present route is kept: no other is clearly better."
    if balanced and request.deadline is not None:
        surest = min(scored, key=lambda candidate: (candidate.miss_probability, cost(candidate)))
        if (chosen.miss_probability or 0.0) - (surest.miss_probability or 0.0) > policy.deadline_margin:
            chosen, detail = surest, "It is clearly the most likely to meet the deadline."
    outcome = Outcome.WITHIN_TOLERANCE if chosen.risks[-1] <= tolerance else Outcome.OVER_TOLERANCE
    return Answer(outcome, candidates, chosen, None, detail)
