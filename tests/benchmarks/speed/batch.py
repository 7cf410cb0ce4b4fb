"""Import, rebuild and refresh, at the usual size and at ten times the rows."""

import time
from contextlib import ExitStack

from fabroute.jobs.scheduling.refresh import refresh as refresh_once
from tests.benchmarks.speed.replaying import feeding
from tests.benchmarks.speed.results import Results, milliseconds
from tests.benchmarks.speed.sites import Sites
from tests.conftest import connected

# Ten times the rows may take this much more memory, or time for a refresh, and still count as no growth.
_LEVEL = 1.5
_REFRESHED_MINUTES = 100


def importing(sites: Sites, results: Results) -> None:
    (usual, small), (longer, large) = sites.imported(copies=1), sites.long_history
    rows = sum(usual.rows.values()), sum(longer.rows.values())
    rates = rows[0] / small.seconds, rows[1] / large.seconds
    results.add(
        f"`import` of {rows[0]:,} and of {rows[1]:,} rows",
        f"{rates[0]:,.0f} and {rates[1]:,.0f} rows/s, in {small.megabytes:.0f} and {large.megabytes:.0f} MB",
        "at least 50,000 rows/s, in level memory",
        min(rates) >= 50_000 and large.megabytes <= _LEVEL * small.megabytes,
    )


def rebuild(sites: Sites, results: Results) -> None:
    cost = sites.usual.rebuild
    results.add(
        f"`rebuild` on {sites.usual.rows['edge_traversal']:,} traversals",
        f"{cost.seconds:.0f} s, {cost.megabytes:,.0f} MB",
        "under 60 s",
        cost.seconds < 60,
    )


def refresh(sites: Sites, results: Results) -> None:
    with ExitStack() as stack:
        runs = []
        for site in (sites.usual, sites.long_history_same_model):
            url, feed = stack.enter_context(feeding(sites.databases, site))
            runs.append((stack.enter_context(connected(url)), feed, []))
        for _ in range(_REFRESHED_MINUTES):
            for engine, feed, seconds in runs:
                minute = feed.next().decision_time.seconds // 60
                while feed.next().decision_time.seconds // 60 == minute:
                    pass
                started = time.perf_counter()
                refresh_once(engine)
                seconds.append(time.perf_counter() - started)
    before, after = (milliseconds(seconds) for _, _, seconds in runs)
    results.add(
        "A minute's refresh with 10× the history, p50",
        f"{after:.1f} ms against {before:.1f} ms: {after / before:.2f}×",
        "independent of the table's size",
        after <= _LEVEL * before,
    )
