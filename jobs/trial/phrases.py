"""A trial's findings in words."""

from fabroute.jobs.moments import show_duration
from fabroute.jobs.trial.analysis import Findings, Verdict
from fabroute.jobs.trial.intervals import ArmDifference
from fabroute.jobs.wording import NOT_DEFINED, percent
from fabroute.server.live.trial_arms import FABROUTE, USUAL

_MEASURES = {
    "mean": "Mean delivery",
    "p95": "P95 delivery",
    "waiting": "Mean waiting",
    "undelivered": "Not delivered",
}
_SUBJECTS = {"mean": "mean delivery time", "p95": "P95 delivery time", "undelivered": "share not delivered"}
# If less than this share of the commands followed the advice, warn that the arms were much alike.
_MOSTLY = 0.8


def show_days(days: float) -> str:
    return f"{days:,.1f} days" if days >= 2 else show_duration(days * 86_400)


def verdict_phrase(findings: Findings, margin: float) -> str:
    match findings.verdict:
        case Verdict.TOO_EARLY:
            return "too little is measured to tell"
        case Verdict.WORSE:
            return f"fabroute is clearly worse, with {_changed(findings, findings.harms[0])}"
        case Verdict.BETTER:
            return f"fabroute is better, with {_changed(findings, 'mean')}"
        case Verdict.NO_DIFFERENCE:
            return f"the arms are within {margin:g}% of each other, with {_changed(findings, 'mean')}"
    return f"no clear difference, with {_changed(findings, 'mean')}"


def results_table(findings: Findings) -> list[list[str]]:
    rows = []
    for name in filter(findings.changes.__contains__, _MEASURES):
        change = findings.changes[name]
        if name != "undelivered":
            rows.append([_MEASURES[name], f"{change.usual:,.0f} s", f"{change.fabroute:,.0f} s"])
        elif change.usual or change.fabroute:
            rows.append([_MEASURES[name], *(f"{max(0, share):.1f}%" for share in change[:2])])
        else:
            continue
        rows[-1] += _change_and_interval(name, change)
    return [["", "Usual", "fabroute", "Change", "95% interval"], *rows] if rows else []


def advice_sentences(findings: Findings) -> list[str]:
    ours, theirs = findings.arms[FABROUTE], findings.arms[USUAL]
    commands, asked = ours.commands + theirs.commands, ours.asked + theirs.asked
    if not commands:
        return []
    if not asked:
        return [
            "The decision log has no live call for these commands, so nothing shows that the arms differed. "
            "Shadow calls and dry runs do not route carriers."
        ]
    control = (
        "" if theirs.followed_share is None else f", and {percent(theirs.followed_share)} in the usual one"
    )
    said = [
        f"Advice followed: {percent(ours.followed_share)} in fabroute's arm{control}. "
        f"The MCS asked about {percent(asked / commands)} "
        f"of commands, and {percent((ours.fallbacks + theirs.fallbacks) / asked)} of those fell back."
    ]
    steered = (ours.asked - ours.fallbacks) / max(1, ours.commands) * (ours.followed_share or 0)
    if ours.delivered and steered < _MOSTLY:
        said.append(
            f"Only {percent(steered)} of the commands in fabroute's arm took its route. All of them count, "
            "so the change is smaller than full use would bring."
        )
    return said


def _changed(findings: Findings, name: str) -> str:
    change, interval = _change_and_interval(name, findings.changes[name])
    return f"{_SUBJECTS[name]} {change} (95% interval {interval})"


def _change_and_interval(name: str, change: ArmDifference) -> list[str]:
    figures: tuple[float | None, ...] = change.percent, change.percent_low, change.percent_high
    unit = "%"
    if name == "undelivered" or change.percent is None or (change.low is not None and figures[1] is None):
        figures, unit = (
            (change.difference, change.low, change.high),
            " points" if name == "undelivered" else " s",
        )
    value, low, high = (None if figure is None else f"{figure:+,.1f}{unit}" for figure in figures)
    if low and high:
        return [value or NOT_DEFINED, f"{low} to {high}"]
    return [value or NOT_DEFINED, f"above {low}" if low else f"below {high}" if high else "not yet"]
