"""Sets what `fabroute whatif` says from a plant's log against the same change made for real.

The plants run in `machinery`, which shares no code with the twin. The fit was developed on seeds 0, 1, 101,
201 and 202.
"""

import argparse
import gc
import sys
from collections import defaultdict
from dataclasses import replace

import numpy as np

from fabroute.jobs.simulation.study.lineup import FABROUTE
from fabroute.jobs.whatif.enquiry import Effort, Enquiry
from fabroute.jobs.whatif.runs import USUAL
from fabroute.server.routing.records import DeclaredEdge
from fabroute.server.routing.settings import MethodSettings
from tests.benchmarks.whatif.advised import Advisor
from tests.benchmarks.whatif.questions import Reality, is_near, logged_days, other_days, questions_for
from tests.benchmarks.whatif.shapes import SHAPES, shaped_site
from tests.benchmarks.whatif.sites import KINDS, make_site, micros

_LOGGED_HOURS = 72
# The twin's hours, for a lasting change and for a closure. None is the command's default.
_HOURS = {USUAL: (144, 24), FABROUTE: (None, 8)}
_MEASURES = ("mean_seconds", "p95_seconds", "waiting_seconds")


def check(site, seed, policy, logged_under, route_master):
    """For each question: whether each measure is near the truth, on the logged orders and on other days,
    and whether its interval holds the last of those truths."""
    advisor = Advisor(site, _LOGGED_HOURS, seed + 500) if FABROUTE in (policy, logged_under) else None
    log = site.log(_LOGGED_HOURS, seed, advisor if logged_under == FABROUTE else None)
    if route_master:
        log = replace(log, edges=[DeclaredEdge(*edge, *move) for edge, move in site.edges.items()])
    enquiry = Enquiry.fitted(log, micros(_LOGGED_HOURS * 3600), MethodSettings())
    # fabroute's decisions take time, so a plant that it routes runs only the logged orders, and only once.
    traffics = [logged_days(3 if advisor else 12, _LOGGED_HOURS, seed)]
    traffics += [] if advisor else [other_days(24, seed + 1000)]
    realities = [Reality(site, traffic, seed + 1000, advisor) for traffic in traffics]
    for question in questions_for(site, log):
        effort = Effort(policy, _HOURS[policy][bool(question.scenario.stop)], workers=1)
        answer = enquiry.ask(question.scenario, effort, advisor.model if policy == FABROUTE else None)
        said = [answer.effect.change[name] for name in _MEASURES]
        truths = [reality.change(question) for reality in realities]
        near = [
            is_near(change.estimate, true)
            for truth in truths
            for change, true in zip(said, truth, strict=True)
        ]
        figures = "  ".join(
            " ".join(f"{figure:8.1f}" for figure in (change.estimate, *true))
            for change, *true in zip(said, *truths, strict=True)
        )
        held = [change.low <= true <= change.high for change, true in zip(said, truths[-1], strict=True)]
        marks = "".join("." if each else "x" for each in (*near, *held))
        notes = "  warned" * bool(answer.warnings) + "  imitated" * answer.imitates_mcs
        print(
            f"{site.kind:12}{seed:4} {question.label:19}{figures}  {marks}{notes}",
            flush=True,
        )
        yield question.label, [*near, *held]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kind", action="append", choices=KINDS, help="Default: all.")
    parser.add_argument("--seed", action="append", type=int, help="Default: 301.")
    parser.add_argument("--shape", choices=SHAPES, help="Default: floors of stockers, with loops and lifts.")
    parser.add_argument("--route-master", action="store_true", help="The log comes with the edge table.")
    for option in ("--policy", "--logged-under"):
        parser.add_argument(
            option,
            choices=(USUAL, FABROUTE),
            default=USUAL,
            help="If either is fabroute, it routes the changed plant.",
        )
    arguments = parser.parse_args()
    # The runs make millions of small objects, and no cycles to speak of.
    gc.set_threshold(1_000_000)
    print("For the mean, P95 and waiting: the estimate, the truth on the logged orders, and on other days.")
    marks = defaultdict(list)
    for seed in arguments.seed or (301,):
        for kind in arguments.kind or KINDS:
            site = shaped_site(arguments.shape, kind, seed) if arguments.shape else make_site(kind, seed)
            for label, row in check(
                site, seed, arguments.policy, arguments.logged_under, arguments.route_master
            ):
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
