"""Choosing among scored candidates."""

import math
from collections.abc import Sequence
from itertools import pairwise

from fabroute.server.routing.answer import Answer, CandidateScore, FallbackReason, Outcome, Status
from fabroute.server.routing.request import Request
from fabroute.server.routing.settings import PolicySettings

# A route that saves this many standard deviations is the quicker two times in three.
_TWO_TO_ONE = 0.43
# A missed deadline is priced, not shunned at any cost, or the others that a detour holds up miss theirs.
_TRIPS_A_MISS_COSTS = 3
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
    fewest_full = min(candidate.full_nodes for candidate in scored)
    shunned_some = any(candidate.full_nodes > fewest_full for candidate in scored)
    scored = [candidate for candidate in scored if candidate.full_nodes == fewest_full]
    tolerance = policy.risk_tolerance if request.risk_tolerance is None else request.risk_tolerance
    balanced = (request.rule or policy.rule) == "balanced"

    def cost(candidate: CandidateScore) -> float:
        return (
            candidate.total_seconds + candidate.extra_seconds + balanced * candidate.delay_to_others_seconds
        )

    cheapest = min(scored, key=cost)
    ceiling = cost(cheapest) + policy.cost_margin * (cost(cheapest) - cheapest.extra_seconds)
    considered = [candidate for candidate in scored if not balanced or cost(candidate) <= ceiling]
    safe = [candidate for candidate in considered if candidate.risks[-1] <= tolerance]
    if safe:
        chosen = min(safe, key=cost)
    else:
        chosen = min(considered, key=lambda candidate: (candidate.risks[-1], cost(candidate)))
    detail = (_BALANCED_REASONS if balanced else _STRICT_REASONS)[0 if safe else 1]

    current = next((c for c in scored if tuple(c.path) == tuple(request.current_route)), chosen)
    needed = _saving_needed(current, chosen, policy.reroute_margin) if current is not chosen else 0.0
    if policy.reroute_margin and cost(current) - cost(chosen) < needed:
        chosen, detail = current, "The present route is kept: no other is clearly better."
    if balanced and request.deadline is not None:
        miss = _TRIPS_A_MISS_COSTS * cheapest.total_seconds
        surest = min(
            scored, key=lambda candidate: cost(candidate) + miss * (candidate.miss_probability or 0.0)
        )
        if (chosen.miss_probability or 0.0) - (surest.miss_probability or 0.0) > policy.deadline_margin:
            chosen, detail = surest, "It is clearly more likely to meet the deadline, and worth its cost."
    if fewest_full or shunned_some:
        detail += (
            " Every way meets a full node."
            if fewest_full
            else " Ways to or through a full node were left out."
        )
    outcome = Outcome.WITHIN_TOLERANCE if chosen.risks[-1] <= tolerance else Outcome.OVER_TOLERANCE
    return Answer(outcome, candidates, chosen, None, detail)


def _saving_needed(current: CandidateScore, other: CandidateScore, margin: float) -> float:
    """What the routes share takes as long either way, so only the rest and its uncertainty count."""
    if not current.edge_spreads:
        return margin * current.total_seconds
    own, others = _steps(current), _steps(other)
    seconds = sum(time for step, (time, _) in own.items() if step not in others)
    variance = math.fsum((own.get(step) or others[step])[1] ** 2 for step in own.keys() ^ others.keys())
    return max(margin * seconds, _TWO_TO_ONE * math.sqrt(variance))


def _steps(candidate: CandidateScore) -> dict[tuple[str, str], tuple[float, float]]:
    """Each edge's time and its standard deviation."""
    figures = zip(
        candidate.edge_queue_seconds, candidate.edge_transfer_seconds, candidate.edge_spreads, strict=True
    )
    times = ((queue + transfer, spread) for queue, transfer, spread in figures)
    return dict(zip(pairwise(candidate.path), times, strict=True))
