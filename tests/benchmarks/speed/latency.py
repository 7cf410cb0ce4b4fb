"""One caller's wait: beside the floor and the baseline, and as the tables and the plant grow."""

import time
from contextlib import closing
from statistics import fmean

from fabroute.v1 import routing_pb2 as pb
from tests.benchmarks.speed import plain
from tests.benchmarks.speed.echo import echo
from tests.benchmarks.speed.replaying import Replaying, feeding, replaying
from tests.benchmarks.speed.results import Results, milliseconds
from tests.benchmarks.speed.sites import Site, Sites
from tests.conftest import connected
from tests.server.processes import ServeProcess

# The things compared take turns of this many calls, so that a change in the machine's speed hits both.
_TURN = 100
_COMPARED_CALLS = 1500
_PLAIN_CALLS = 100
_PLAIN_EVERY = 10
_RAIL_CALLS = 600
_LEVEL = 1.1


def latency(sites: Sites, results: Results) -> None:
    floor: list[float] = []
    reading_floor: list[float] = []
    with (
        echo() as bare_server,
        feeding(sites.databases, sites.usual) as (url, feed),
        echo(url) as reading_server,
        replaying(sites.databases, sites.usual) as day,
    ):
        while (left := day.feed.commands_a_lap - len(day.seconds)) > 0:
            floor += bare_server.timed(_TURN)
            for _ in range(_TURN // 4):
                feed.next()
                reading_floor.append(reading_server.once())
            day.call(min(_TURN, left))
        metrics = day.served.metrics()
    bare, most, fullest = milliseconds(floor), max(day.candidates), day.fullest()
    results.add("Python gRPC echo, p50", f"{bare:.2f} ms")
    for measure, taken, limit in (
        (f"SelectRoute p50 ({day.shape()})", milliseconds(day.seconds), 5),
        (f"p50 of the {len(fullest):,} calls with {most} candidates", milliseconds(fullest), 5),
        ("SelectRoute p99", milliseconds(day.seconds, 99), 10),
    ):
        result = f"{taken:.2f} ms, {taken / bare:.1f}× the echo"
        results.add(measure, result, f"at most {limit}×", taken <= limit * bare)
    taken, reading = milliseconds(day.seconds), milliseconds(reading_floor)
    result = f"{taken / reading:.1f}× its {reading:.2f} ms"
    results.add(
        "p50 against an echo that also reads the new rows", result, "at most 2×", taken <= 2 * reading
    )
    _baseline(sites, results, day, metrics)


def _baseline(sites: Sites, results: Results, day: Replaying, metrics: dict[str, float]) -> None:
    with feeding(sites.databases, sites.usual) as (url, feed), connected(url) as engine:
        baseline = plain.Plain(engine)
        for _ in range(_PLAIN_CALLS):
            baseline.select([feed.next() for _ in range(_PLAIN_EVERY)][-1])
    difference, taken = baseline.compare_trees(), baseline.seconds
    whole = list(map(sum, zip(taken[plain.WINDOW], taken[plain.NETWORKX], taken[plain.ROUTE], strict=True)))
    slower = milliseconds(whole) / milliseconds(day.seconds)
    results.add("Plain baseline, p50", f"{milliseconds(whole):.0f} ms, {slower:.0f}× fabroute's")
    lightgbm, kernel = milliseconds(taken[plain.LIGHTGBM]), milliseconds(taken[plain.KERNEL])
    results.add(
        "Tree evaluation, p50",
        f"{kernel:.2f} ms against LightGBM's {lightgbm:.2f} ms: {lightgbm / kernel:.1f}×; "
        f"largest difference {difference:.0e}",
        "at least 5×, same outputs",
        lightgbm >= 5 * kernel and difference < 1e-9,
    )

    def mean(histogram: str, label: str) -> float:
        return metrics[f"fabroute_{histogram}_sum:{label}"] / len(day.seconds)

    read, route, encode = (mean("stage_seconds", stage) for stage in ("read", "route", "encode"))
    handled = mean("call_seconds", "SelectRoute")
    results.stages = [
        (stage, f"{own * 1000:.2f}", "" if other is None else f"{other * 1000:.1f}")
        for stage, own, other in (
            ("Read the tables into the plant's state", read, fmean(taken[plain.WINDOW])),
            (
                "Candidates, features, trees, choice",
                route,
                fmean(taken[plain.NETWORKX]) + fmean(taken[plain.ROUTE]),
            ),
            ("... of which trees", fmean(taken[plain.KERNEL]), fmean(taken[plain.LIGHTGBM])),
            ("Build the response", encode, None),
            ("Check, queue and log the call", handled - read - route - encode, None),
            ("gRPC, both ends", fmean(day.seconds) - handled, None),
            ("Whole call", fmean(day.seconds), fmean(whole)),
        )
    ]


def start(sites: Sites, results: Results) -> None:
    with feeding(sites.databases, sites.usual) as (url, feed):
        request, started = feed.next(), time.perf_counter()
        with closing(ServeProcess(url, "--no-jobs")) as served:
            answer = served.stub.SelectRoute(request, timeout=30)
            seconds = time.perf_counter() - started
    routed = answer.outcome != pb.OUTCOME_FALLBACK
    results.add("Server start to first route", f"{seconds:.1f} s", "under 10 s", routed and seconds < 10)


def history(sites: Sites, results: Results) -> None:
    """Both servers use the same model, so that only the tables differ."""
    change, other = "10× the history in the tables", sites.long_history_same_model
    before, after = _compare(sites, results, change, sites.usual, other, _LEVEL)
    results.add(
        f"Server memory with {change}",
        f"{after:.0f} MB against {before:.0f} MB: {after / before:.2f}×",
        f"at most {_LEVEL}×",
        after <= _LEVEL * before,
    )


def plant(sites: Sites, results: Results) -> None:
    _compare(sites, results, "10× the nodes and traffic", sites.one_building, sites.large_plant, 3)


def _compare(
    sites: Sites, results: Results, change: str, usual: Site, other: Site, most: float
) -> tuple[float, float]:
    """Returns the two servers' megabytes at the end."""
    with replaying(sites.databases, usual) as small, replaying(sites.databases, other) as large:
        for _ in range(_COMPARED_CALLS // _TURN):
            small.call(_TURN)
            large.call(_TURN)
        megabytes = small.megabytes(), large.megabytes()
    # Like with like: a plant whose log offers fewer routes would seem quicker.
    before, after = milliseconds(small.fullest()), milliseconds(large.fullest())
    results.add(
        f"p50 with {change} ({len(large.fullest()):,} calls with {max(large.candidates)} candidates)",
        f"{after:.2f} ms against {before:.2f} ms: {after / before:.2f}×",
        f"at most {most}×",
        after <= most * before,
    )
    return megabytes


def rail(sites: Sites, results: Results) -> None:
    if sites.rail_layout is None:
        return results.add("Rail layout", "not run: give --rail-layout")
    floor: list[float] = []
    with echo() as bare_server, replaying(sites.databases, sites.rail) as run:
        for _ in range(_RAIL_CALLS // _TURN):
            floor += bare_server.timed(_TURN)
            run.call(_TURN)
    bare, p50, p99 = milliseconds(floor), milliseconds(run.seconds), milliseconds(run.seconds, 99)
    results.add(
        f"Rail layout, p50 ({run.shape()})",
        f"{p50:.1f} ms against the echo's {bare:.2f} ms: {p50 / bare:.1f}×",
        "at most 12×",
        p50 <= 12 * bare,
    )
    results.add("Rail layout, p99", f"{p99:.1f} ms", "under 250 ms", p99 < 250)
