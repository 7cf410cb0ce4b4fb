"""The plain sentences at the top of the report."""

from typing import Literal, NamedTuple

from fabroute.jobs.report.evidence import Evidence
from fabroute.jobs.report.review import PlantReview
from fabroute.jobs.simulation.study.lineup import FABROUTE, STATIC
from fabroute.jobs.simulation.study.outcomes import Comparison
from fabroute.jobs.trial.analysis import Verdict
from fabroute.jobs.trial.standing import TrialStanding
from fabroute.jobs.wording import counted, duration, percent

_PROBLEMS_SHOWN = 2
_NOTABLY_SLOWER = 0.05
_PROMISE_RANGE = (0.86, 0.94)

Tone = Literal["good", "warning", "unknown"]


class Finding(NamedTuple):
    question: str
    headline: str
    sentences: list[str]
    tone: Tone


def opening_findings(evidence: Evidence) -> list[Finding]:
    """What a manager reads first."""
    return [
        Finding("How did the plant deliver?", *_deliveries(evidence.review)),
        Finding("Where is capacity short?", *_shortage(evidence.review)),
        findings_of(evidence)[1],
    ]


def findings_of(evidence: Evidence) -> list[Finding]:
    return [
        Finding("How good are the predictions?", *_predictions(evidence)),
        Finding("What would routing gain?", *_gain(evidence)),
        Finding("What is wrong with the data?", *_data(evidence)),
    ]


def _deliveries(review: PlantReview | None) -> tuple[str, list[str], Tone]:
    if not review or not (now := review.totals):
        return "No deliveries", ["No command reached its destination in this period."], "unknown"
    headline = f"{duration(now.mean_seconds)} a delivery"
    sentences = [
        f"That is the mean of {counted(now.deliveries, 'delivery', 'deliveries')}. One in 20 took over "
        f"{duration(now.p95_seconds)}, and {percent(now.late_share, 1)} were late."
    ]
    if not (before := review.before) or not before.mean_seconds:
        return headline, [*sentences, "The log has no earlier period of this length to compare with."], "good"
    change = now.mean_seconds / before.mean_seconds - 1
    sentences.append(
        f"The mean is {percent(abs(change), 1)} {'longer' if change > 0 else 'shorter'} than in the period "
        f"before, when it was {duration(before.mean_seconds)}."
    )
    return headline, sentences, "warning" if change > _NOTABLY_SLOWER else "good"


def _shortage(review: PlantReview | None) -> tuple[str, list[str], Tone]:
    if not review or not (worst := review.devices[0]).waiting_seconds:
        return "No waiting logged", ["The log shows no carrier waiting for a device."], "unknown"
    sentences = [
        f"It caused {percent(worst.share_of_waiting)} of all waiting, and was busy "
        f"{percent(worst.utilisation)} of the time."
    ]
    if stoppages := review.stoppages:
        sentences.append(
            f"The plant had {counted(len(stoppages), 'stoppage')}. The longest was "
            f"{duration(stoppages[0].seconds)}, at {stoppages[0].device}."
        )
    return (
        worst.device,
        [*sentences, "`fabroute bottlenecks --rank` shows what one more unit would gain."],
        "good",
    )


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
        f"On single moves, its error is {percent(1 - ours / plain)} lower than that of each edge's mean."
        if ours < 0.99 * plain
        else "On single moves, fabroute does no better than the historical average.",
        f"Its “nine in ten will arrive by” promise was kept {percent(kept)} of the time.",
    ]
    sound = ours < plain and _PROMISE_RANGE[0] <= kept <= _PROMISE_RANGE[1]
    headline = f"Off by {duration(evaluation.promises.total['mae'])} a delivery"
    return headline, sentences, "good" if sound else "warning"


def _gain(evidence: Evidence) -> tuple[str, list[str], Tone]:
    if measured := evidence.standing and _measured_gain(evidence.standing):
        return measured
    headline, sentences, tone = _expected_gain(evidence)
    return headline, [*sentences, evidence.standing.headline] if evidence.standing else sentences, tone


def _expected_gain(evidence: Evidence) -> tuple[str, list[str], Tone]:
    comparison, shadow = evidence.comparison, evidence.shadow and evidence.shadow.figures
    if comparison and not comparison.results:
        return "No choice of route", [comparison.message], "unknown"
    if comparison and FABROUTE in comparison.results:
        return _simulated_gain(comparison)
    sentences = [
        evidence.why_no_comparison
        or "`fabroute report --simulate` estimates it, and `fabroute trial` measures it."
    ]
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
            0, f"Carriers spend {share} of their time waiting. Routing can reduce only that part."
        )
    return "Not measured yet", sentences, "unknown"


def _measured_gain(standing: TrialStanding) -> tuple[str, list[str], Tone] | None:
    """A trial that has reached a verdict takes precedence over any simulation."""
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
        f"{duration(static.metrics.mean)} on fixed shortest paths "
        f"(95% interval {mean.low:+.1f}% to {mean.high:+.1f}%).",
        f"Waiting {'falls' if waiting.percent < 0 else 'rises'} by {abs(waiting.percent):.0f}%.",
    ]
    trusted = comparison.trust is not None and comparison.trust.close
    if not trusted:
        sentences.append("The simulated waits do not match the log, so take this as a rough guide.")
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
