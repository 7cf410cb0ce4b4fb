"""Compares the advice in the decision log with the routes that carriers took, and with their times."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from sqlalchemy import Engine

from fabroute.jobs.evaluation.accuracy import Figures, mean, time_errors
from fabroute.server.routing.compiled import Floats
from fabroute.server.routing.records import DAY, SECOND
from fabroute.storage.reads.advice import Advice, CallCount, advice_given, call_counts
from fabroute.storage.reads.plant_log import snapshot

# A delivery that seems longer than this has a placeholder for its start, such as 1900-01-01.
_LONGEST_DELIVERY = 30 * DAY


class AdviceResult(NamedTuple):
    """One piece of advice, beside the route that the carrier took."""

    followed: bool
    # The predicted time of the route taken, minus that of the advice. None if the route taken was not a
    # candidate.
    saving: float | None
    predicted: float
    p90: float
    # None until the carrier has arrived.
    actual: float | None


@dataclass(frozen=True)
class AdviceFigures:
    """Over the shadow calls, or over the live ones. The field names are keys of `report --json`."""

    calls: int
    fallbacks: dict[str, int]
    # Commands that got a route, and whose real route is known.
    compared: int
    differed: int
    differed_share: float | None
    # Of those that differed: how many took a route that was scored, and the predicted saving on them.
    priced: int
    mean_saving_seconds: float | None
    total_saving_seconds: float
    # The total saving as a share of the predicted time of every route taken that was scored.
    saving_share: float | None
    # Of those that followed the advice: how many have arrived, and how their times compare.
    arrived: int
    mean_predicted_seconds: float | None
    mean_actual_seconds: float | None
    errors: Figures
    within_p90: float | None
    # Calls that a trial left to the MCS's own routing. They are not among the fallbacks.
    trial_control: int = 0

    @classmethod
    def of(cls, counts: Sequence[CallCount], outcomes: Sequence[AdviceResult]) -> Self:
        differed = [outcome for outcome in outcomes if not outcome.followed]
        savings = np.array([outcome.saving for outcome in differed if outcome.saving is not None])
        taken = sum(outcome.predicted + outcome.saving for outcome in outcomes if outcome.saving is not None)
        predicted, p90, actual = arrivals(outcomes)
        fallbacks = {count.fallback_reason: count.calls for count in counts if count.fallback_reason}
        return cls(
            trial_control=fallbacks.pop("trial_control", 0),
            calls=sum(count.calls for count in counts),
            fallbacks=fallbacks,
            compared=len(outcomes),
            differed=len(differed),
            differed_share=len(differed) / len(outcomes) if outcomes else None,
            priced=len(savings),
            mean_saving_seconds=mean(savings),
            total_saving_seconds=float(savings.sum()),
            saving_share=float(savings.sum()) / taken if taken else None,
            arrived=len(actual),
            mean_predicted_seconds=mean(predicted),
            mean_actual_seconds=mean(actual),
            errors=time_errors(actual, predicted),
            within_p90=mean(actual <= p90),
        )


class AdviceRecord(NamedTuple):
    figures: AdviceFigures
    outcomes: list[AdviceResult]


class DecisionRecord(NamedTuple):
    # Each is None where the log holds no such call.
    shadow: AdviceRecord | None
    live: AdviceRecord | None
    answers: list[tuple[Advice, AdviceResult | None]]


def read_decision_log(engine: Engine) -> DecisionRecord:
    with snapshot(engine) as connection:
        counts = call_counts(connection)
        # Drop the candidates and moves to save memory. The outcome has all that is needed from them.
        answers = [
            (advice._replace(candidates=None, plan=None, moves=None, path=()), _outcome_of(advice))
            for advice in advice_given(connection)
        ]

    def record(shadow: bool) -> AdviceRecord | None:
        own = [count for count in counts if count.shadow == shadow]
        outcomes = [outcome for advice, outcome in answers if outcome and advice.shadow == shadow]
        return AdviceRecord(AdviceFigures.of(own, outcomes), outcomes) if own else None

    return DecisionRecord(record(shadow=True), record(shadow=False), answers)


def arrivals(outcomes: Sequence[AdviceResult]) -> Floats:
    """Three rows, over the deliveries that followed the advice: predicted, P90 and actual seconds."""
    times = [(o.predicted, o.p90, o.actual) for o in outcomes if o.followed and o.actual is not None]
    return np.array(times, np.float64).reshape(-1, 3).T


def _outcome_of(advice: Advice) -> AdviceResult | None:
    """None for a fallback, and where the log does not show which way the carrier went."""
    if not advice.path or advice.total_seconds is None:
        return None
    route, actual = _route_taken(advice)
    if route is None:
        return None
    followed = route == list(advice.path)
    totals = (total for path, total in advice.candidates or () if list(path) == route)
    taken = advice.total_seconds if followed else next(totals, None)
    saving = None if taken is None else taken - advice.total_seconds
    return AdviceResult(followed, saving, advice.total_seconds, advice.total_p90_seconds or 0.0, actual)


def _route_taken(advice: Advice) -> tuple[list[str] | None, float | None]:
    """Return the route from the traversals if the carrier has arrived, or else from a plan that it has kept
    to.
    """
    # Where the command had alternatives, any of them may be the end.
    ends = {advice.destination, advice.path[-1], *(path[-1] for path, _ in advice.candidates or ())}
    plan = list(advice.plan or ())
    plan = plan[plan.index(advice.origin) :] if advice.origin in plan else []
    # A carrier may pass one end on its way to another, or be at one now with more of its plan to go.
    final = advice.moves[-1][1] if advice.moves else None
    goal = final if final in ends and final not in plan[:-1] else advice.destination
    route, set_out = [advice.origin], None
    for from_node, to_node, waiting_from, arrived_at in advice.moves or ():
        if from_node != route[-1]:
            continue
        if len(route) == 1:
            set_out = waiting_from
        route.append(to_node)
        if to_node == goal:
            if set_out is None or not 0 <= arrived_at - set_out < _LONGEST_DELIVERY:
                return route, None
            return route, (arrived_at - set_out) / SECOND
    return (plan if plan[: len(route)] == route and plan[-1] in ends else None), None
