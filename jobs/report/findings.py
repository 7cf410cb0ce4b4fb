"""The plain sentences at the top of the report."""

from typing import Literal, NamedTuple

from fabroute.jobs.report.evidence import Evidence
from fabroute.jobs.simulation.study.lineup import FABROUTE, STATIC
from fabroute.jobs.simulation.study.outcomes import Comparison
from fabroute.jobs.trial.analysis import Verdict
from fabroute.jobs.trial.standing import TrialStanding
from fabroute.jobs.wording import counted, duration, percent

_PROBLEMS_SHOWN = 2
_PROMISE_RANGE = (0.86, 0.94)

Tone = Literal["good", "warning", "unknown"]


class Finding(NamedTuple):
    question: str
    headline: str
    sentences: list[str]
    tone: Tone


def findings_of(evidence: Evidence) -> list[Finding]:
    return [
        Finding("How good are the predictions?", *_predictions(evidence)),
        Finding("What would routing gain?", *_gain(evidence)),
        Finding("What is wrong with the data?", *_data(evidence)),
    ]


def _predictions(evidence: Evidence) -> tuple[str, list[str], Tone]:
    evaluation, deliveries = evidence.evaluation, evidence.deliveries
    if not evaluation or not deliveries:
        return "Not measured yet", [evidence.why_no_evaluation], "unknown"
    ours, plain = (evaluation.methods[name].total["mae"] for name in ("fabroute", "edge_mean"))
    kept = evaluation.promises.p90["overall"].covered
    if ours is None or plain is None or kept is None:
        return "Not measured yet", ["No recent move has a known wait."], "unknown"
    sentences = [
        f"That is the mean error on {counted(len(deliveries.trips), 'later delivery', 'later deliveries')}, "
        f"which took {duration(float(deliveries.actual.mean()))} on average.",
        f"On single moves, fabroute errs {percent(1 - ours / plain)} less than the historical average."
        if ours < 0.99 * plain
        else "On single moves, fabroute does no better than the historical average.",
        f"Its “nine in ten will arrive by” promise was kept {percent(kept)} of the time.",
    ]
    sound = ours < plain and _PROMISE_RANGE[0] <= kept <= _PROMISE_RANGE[1]
    headline = f"Off by {duration(evaluation.promises.total['mae'])} a delivery"
    return headline, sentences, "good" if sound else "warning"


def _gain(evidence: Evidence) -> tuple[str, list[str], Tone]:
    comparison, shadow = evidence.comparison, evidence.shadow and evidence.shadow.figures
    if measured := evidence.standing and _measured_gain(evidence.standing):
        return measured
    if comparison and not comparison.results:
        return "No choice of route", [comparison.message], "unknown"
    if comparison and FABROUTE in comparison.results:
        return _simulated_gain(comparison)
    sentences = [evidence.why_no_comparison or "`fabroute report --simulate` measures it in a simulation."]
    if shadow and shadow.saving_share is not None:
        predicted = (
            f"In shadow mode the advice differed from the route taken "
            f"for {percent(shadow.differed_share)} of "
            f"{counted(shadow.compared, 'command')}. The saving is a prediction, not a measurement."
        )
        if shadow.saving_share <= 0:
            return "No saving predicted", [predicted, *sentences], "warning"
        return f"{percent(shadow.saving_share, 1)} less time, predicted", [predicted, *sentences], "good"
    if evidence.queues:
        share = percent(evidence.queues.waiting_share)
        sentences.insert(
            0, f"Carriers spend {share} of their time waiting. That is what routing can work on."
        )
    return "Not measured yet", sentences, "unknown"


def _measured_gain(standing: TrialStanding) -> tuple[str, list[str], Tone] | None:
    """A trial that has reached a verdict outranks any simulation."""
    verdict, sentences = standing.findings.verdict, [standing.headline]
    if verdict == Verdict.BETTER:
        return "A gain, measured on this plant", sentences, "good"
    if verdict == Verdict.WORSE:
        return "A loss, measured on this plant", sentences, "warning"
    if verdict == Verdict.NO_DIFFERENCE:
        return "No difference on this plant", sentences, "unknown"
    return None


def _simulated_gain(comparison: Comparison) -> tuple[str, list[str], Tone]:
    ours, static = comparison.results[FABROUTE], comparison.results[STATIC]
    changes = ours.against(static)
    mean, waiting = changes["mean"], changes["waiting"]
    sentences = [
        f"In a simulation fitted to these logs, the mean delivery takes "
        f"{duration(ours.metrics.mean)}, against "
        f"{duration(static.metrics.mean)} on fixed shortest paths.",
        f"Waiting {'falls' if waiting.percent < 0 else 'rises'} by {abs(waiting.percent):.0f}%.",
    ]
    trusted = comparison.trust is not None and comparison.trust.close
    if not trusted:
        sentences.append("The simulation does not queue quite like the plant, so take this as a rough guide.")
    if mean.high < 0:
        return f"{-mean.percent:.0f}% less delivery time", sentences, "good" if trusted else "warning"
    if mean.low > 0:
        return f"{mean.percent:.0f}% more delivery time", sentences, "warning"
    return "No clear difference", [*sentences, "The difference is within the simulation's noise."], "unknown"


def _data(evidence: Evidence) -> tuple[str, list[str], Tone]:
    problems = evidence.problems
    if not evidence.period:
        return "No moves to read", ["The database holds no completed traversal.", *problems], "warning"
    if not problems:
        return "Nothing found", ["No missing or impossible times, and no unmatched rows."], "good"
    sentences = problems[:_PROBLEMS_SHOWN]
    if len(problems) > _PROBLEMS_SHOWN:
        sentences.append("The full list is at the end of this page.")
    return f"{counted(len(problems), 'thing')} to look at", sentences, "warning"
