"""Sets what `fabroute whatif` says from a plant's log against the same change made for real.

The plants run in `machinery`, which shares no code with the twin. The fit was developed on seeds 0, 1 and
101.
"""

import argparse
import gc
import sys
from collections import defaultdict

import numpy as np

from fabroute.jobs.whatif.enquiry import Effort, Enquiry
from fabroute.server.routing.records import SECOND
from fabroute.server.routing.settings import MethodSettings
from tests.benchmarks.whatif.questions import Reality, is_near, logged_days, other_days, questions_for
from tests.benchmarks.whatif.sites import EPOCH, KINDS, make_site

_LOGGED_HOURS, _SIMULATED_HOURS, _CLOSURES = 72, 144, 24
_MEASURES = ("mean_seconds", "p95_seconds", "waiting_seconds")


def check(kind, seed):
    """For each question: whether each measure is near the truth, on the logged orders and on other days,
    and whether the mean's interval holds the other days' truth."""
    site = make_site(kind, seed)
    log = site.log(_LOGGED_HOURS, seed)
    enquiry = Enquiry.fitted(log, (EPOCH + _LOGGED_HOURS * 3600) * SECOND, MethodSettings())
    traffics = logged_days(12, _LOGGED_HOURS, seed), other_days(24, seed + 1000)
    realities = [Reality(site, traffic, seed + 1000) for traffic in traffics]
    for question in questions_for(site, log):
        hours = _CLOSURES if question.scenario.stop else _SIMULATED_HOURS
        answer = enquiry.ask(question.scenario, Effort(hours=hours, workers=1))
        said = [answer.effect.change[name] for name in _MEASURES]
        truths = [reality.change(question) for reality in realities]
        near = [
            is_near(change.estimate, true)
            for truth in truths
            for change, true in zip(said, truth, strict=True)
        ]
        figures = "  ".join(
            f"{change.estimate:8.1f} {logged:8.1f} {other:8.1f}"
            for change, logged, other in zip(said, *truths, strict=True)
        )
        marks = "".join("." if each else "x" for each in near)
        print(
            f"{kind:12}{seed:4} {question.label:19}{figures}  {marks}{'  warned' * bool(answer.warnings)}",
            flush=True,
        )
        yield question.label, [*near, said[0].low <= truths[1][0] <= said[0].high]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kind", action="append", choices=KINDS, help="Default: all.")
    parser.add_argument("--seed", action="append", type=int, help="Default: 201 and 202.")
    arguments = parser.parse_args()
    # The runs make millions of small objects, and no cycles to speak of.
    gc.set_threshold(1_000_000)
    print("For the mean, P95 and waiting: the estimate, the truth on the logged orders, and on other days.")
    marks = defaultdict(list)
    for seed in arguments.seed or (201, 202):
        for kind in arguments.kind or KINDS:
            for label, row in check(kind, seed):
                marks[label].append(row)
    marks["all"] = [row for rows in marks.values() for row in rows]
    print(
        "\nQuestions, then those within a third or 5 s, on the logged orders and on other days, then "
        "intervals that hold the truth."
    )
    for label, rows in marks.items():
        print(f"{label:19}{len(rows):5}", *(f"{count:5}" for count in np.sum(rows, axis=0)))
    return int(not all(row[0] for row in marks["all"]))


if __name__ == "__main__":
    sys.exit(main())
