"""Measures how far ten open operator's pages move SelectRoute's p99. The target is a tenth at most.

One server is called throughout, and the pages are opened and closed in turns, so that a change in the
machine's speed hits both sides. The pages are a process that asks as ten browsers would: drawing is the
browser's own cost, and would be measured only because it shares this machine.
"""

import argparse
import multiprocessing
import tempfile
import time
from contextlib import ExitStack, closing
from itertools import count
from pathlib import Path

import numpy as np

from fabroute.storage.embedded.server import EmbeddedServer
from tests.benchmarks.speed.replaying import Replaying, feeding
from tests.benchmarks.speed.results import Results, hardware, milliseconds
from tests.benchmarks.speed.sites import Sites, note
from tests.conftest import Databases
from tests.server.processes import ServeProcess
from tests.server.web.visiting import fetch, snapshot_where

PAGES = 10
_POLL_SECONDS = 2
# Among ten people, one searches and tries a route this often.
_POLLS_AN_ACTION = 50
_TURN_SECONDS = 8
_PAUSE_SECONDS = 0.005


def watch(url, opened, answered):
    """Each page has a decision open, which it asks about as often as about the plant."""
    for poll in count():
        opened.wait()
        began, fetched = time.monotonic(), fetch(url, "/api/now")
        for call in fetched.json["calls"][:1]:
            fetch(url, "/api/decision", command=call["command_id"], called_at=call["called_at"])
            if poll % _POLLS_AN_ACTION == 0:
                fetch(url, "/api/search", text=call["command_id"])
                fetch(url, "/api/dry-run", origin=call["origin"], destination=call["destination"])
        answered.value += fetched.json["seen"]
        time.sleep(max(0, _POLL_SECONDS / PAGES - (time.monotonic() - began)))


def measure(run, url, rounds):
    context = multiprocessing.get_context("spawn")
    opened, answered = context.Event(), context.Value("i", 0)
    pages = context.Process(target=watch, args=(url, opened, answered), daemon=True)
    pages.start()
    try:
        run.call(300)
        snapshot_where(url, lambda now: now["map_id"])
        turns = {False: [], True: []}
        for number in range(rounds):
            note(f"Round {number + 1} of {rounds}")
            for watched in (number % 2 == 0, number % 2 == 1):
                (opened.set if watched else opened.clear)()
                time.sleep(0.3)
                first, until = len(run.seconds), time.monotonic() + _TURN_SECONDS
                while time.monotonic() < until:
                    run.call(1, _PAUSE_SECONDS)
                turns[watched].append(run.seconds[first:])
    finally:
        pages.kill()
    due = rounds * _TURN_SECONDS * PAGES / _POLL_SECONDS
    if answered.value < 0.8 * due:
        raise SystemExit(f"The pages saw the plant {answered.value} times of {due:.0f}, too few to judge by.")
    return turns[False], turns[True]


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.benchmarks.operator_page", description=__doc__)
    parser.add_argument("--data", type=Path, help="a folder of logs to import (default: a made-up plant)")
    parser.add_argument("--rounds", type=int, default=16, help="of 16 s each (default: 16)")
    given = parser.parse_args()
    with ExitStack() as stack:
        folder = stack.enter_context(tempfile.TemporaryDirectory())
        databases = Databases(stack.enter_context(EmbeddedServer(Path(folder))).url)
        url, feed = stack.enter_context(
            feeding(databases, Sites(databases, stack, given.data, None, 0).usual)
        )
        served = stack.enter_context(closing(ServeProcess(url, "--no-jobs", "--web-listen", "127.0.0.1:0")))
        alone, watched = measure(
            Replaying(url, feed, served), served.logged("listening")[0]["web_url"], given.rounds
        )

    def percentiles(rounds, percentile):
        return [
            milliseconds(np.concatenate([side[at] for at in rounds]), percentile) for side in (alone, watched)
        ]

    results, draws = Results(), np.random.default_rng(0).integers(given.rounds, size=(1000, given.rounds))
    for percentile in (50, 99):
        before, after = percentiles(range(given.rounds), percentile)
        ratios = [later / earlier for earlier, later in (percentiles(draw, percentile) for draw in draws)]
        low, high = np.percentile(ratios, (2.5, 97.5))
        results.add(
            f"SelectRoute p{percentile} with {PAGES} pages open ({sum(map(len, watched)):,} calls)",
            f"{after:.2f} ms against {before:.2f} ms: {after / before:.2f}× (95%: {low:.2f} to {high:.2f})",
            *(("at most 1.1×", after <= 1.1 * before) if percentile == 99 else ()),
        )
    print(f"Log: {given.data.resolve().name if given.data else 'a made-up plant'}. {hardware()}.\n")
    print(results.markdown())


if __name__ == "__main__":
    main()
