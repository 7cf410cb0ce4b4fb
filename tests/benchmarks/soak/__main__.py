"""Two replicas, a live feed, scheduled jobs, an upgrade and random faults. Prints a table of results."""

import argparse
import gc
import sys
import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from functools import partial

from sqlalchemy import Engine

from fabroute.jobs.simulation.made_up import builder, plants
from fabroute.jobs.simulation.made_up.export import write_run
from fabroute.server.routing.records import HOUR
from fabroute.storage.buckets import refresh_buckets
from fabroute.storage.reads.plant_log import FEEDS
from fabroute.v1 import routing_pb2 as pb
from tests.benchmarks.soak.faults import Faults
from tests.benchmarks.soak.traffic import DEADLINE_SECONDS, Feed, Tally, call_until, now
from tests.benchmarks.soak.upgrade import upgrade_under_load
from tests.benchmarks.speed.results import hardware, milliseconds, table
from tests.benchmarks.speed.sites import note, run_program
from tests.conftest import connected
from tests.released.recorded import COMMITS, RELEASES
from tests.released.release import unpacked
from tests.server.processes import FABROUTE, ServeProcess, environment, own_postgres

_HISTORY_HOURS = 8
_CLIENTS = 4
_JOBS = {"refresh_seconds": 10, "rebuild_schedule": "*/2 * * * *"}


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m tests.benchmarks.soak", description=__doc__)
    parser.add_argument("--minutes", type=float, default=10, help="how long it runs (default: 10)")
    parser.add_argument("--seed", type=int, default=0, help="of the faults' order and lengths (default: 0)")
    given = parser.parse_args()
    if not 0 < given.minutes <= 1440:
        parser.error("--minutes must be above 0 and at most 1440")

    note("Simulating a plant up to now and beyond, and building its first model")
    start, stopping = now(), threading.Event()
    hours = _HISTORY_HOURS + given.minutes / 60 + 0.5
    run = builder.history(plants.multi_floor_fab(), hours, start=start - _HISTORY_HOURS * HOUR)
    probe = pb.Command(origin=run.commands[0].origin, destination=run.commands[0].destination)
    # A full collection over the plant's rows would stall the clients, and be taken for a late answer.
    gc.freeze()
    with (
        unpacked(COMMITS[RELEASES[-1]]) as release,
        own_postgres(migrated=False) as postgres,
        connected(postgres.admin_url) as engine,
    ):
        run_program([*FABROUTE, "db", "upgrade"], environment(postgres.url) | release)
        write_run(engine, run.before(start))
        run_program([*FABROUTE, "rebuild"], environment(postgres.url) | release)
        rows_before, feed = _fed_rows(engine), Feed(engine, run, start)
        faults = Faults(postgres, partial(ServeProcess, postgres.url, **_JOBS), probe, given.seed)
        with closing(faults), ThreadPoolExecutor(_CLIENTS + 1) as threads:
            try:
                feeding = threads.submit(feed.run, stopping)
                faults.add_replica(release)
                faults.add_replica(release)
                clients = [
                    threads.submit(call_until, stopping, faults.replicas, run, n) for n in range(_CLIENTS)
                ]
                upgrade_rows, unbroken = upgrade_under_load(postgres.url, faults, engine)
                faults.inject_for(given.minutes * 60)
            finally:
                stopping.set()
        feeding.result()
        unfed = max(0, rows_before + feed.committed - _fed_rows(engine))
        rows, sound = _findings(
            engine, [client.result() for client in clients], faults, feed.committed, unfed
        )
    print(f"{given.minutes:g} minutes, seed {given.seed}. {hardware()}.\n")
    print(table(("Measure", "Result"), [*upgrade_rows, *rows]))
    return 0 if sound and unbroken else 1


def _findings(
    engine: Engine, tallies: list[Tally], faults: Faults, fed: int, unfed: int
) -> tuple[list[tuple[str, str]], bool]:
    outcomes = sum((tally.outcomes for tally in tallies), Counter())
    seconds = [taken for tally in tallies for taken in tally.seconds]
    errors = sum(calls for outcome, calls in outcomes.items() if outcome.startswith("error"))
    logged = {row[0] for row in _query(engine, "SELECT command_id FROM fabroute.decision")}
    decided = [pair for tally in tallies for pair in tally.decided.items()]
    missing = Counter(replica in faults.killed for command_id, replica in decided if command_id not in logged)
    refresh_buckets(engine)
    unsummed = "SELECT count(*) - (SELECT sum(events) FROM fabroute.bucket) FROM fabroute.telemetry_event"
    unbucketed = abs(_query(engine, unsummed)[0][0])
    jobs = _query(
        engine, "SELECT job || ' ' || outcome, count(*) FROM fabroute.job_run GROUP BY 1 ORDER BY 1"
    )
    slowest = max(faults.resumed_after, default=0)
    rows = [
        ("Faults", _listed(sorted(faults.injected.items()))),
        ("Calls made", f"{len(seconds):,}"),
        ("Their outcomes", _listed(outcomes.most_common())),
        (f"Calls past their {DEADLINE_SECONDS * 1000:.0f} ms deadline", f"{outcomes['late']:,}"),
        ("Errors", f"{errors:,}"),
        ("Calls sent again because their replica was stopping", f"{sum(t.retried for t in tallies):,}"),
        (
            "Call time p50, p99, longest",
            ", ".join(f"{milliseconds(seconds, p):.0f} ms" for p in (50, 99, 100)),
        ),
        ("Longest wait for routes after a fault ended", f"{slowest:.1f} s"),
        ("Decisions lost", f"{missing[False]:,} of {len(decided):,}, and {missing[True]:,} with `kill -9`"),
        ("Feed rows lost", f"{unfed:,} of {fed:,}; {unbucketed:,} events missing from the buckets"),
        ("Job runs", _listed(jobs)),
    ]
    return rows, not (outcomes["late"] or errors or missing[False] or unfed or unbucketed or slowest > 10)


def _query(engine: Engine, statement: str) -> list:
    with engine.connect() as connection:
        return list(connection.exec_driver_sql(statement))


def _fed_rows(engine: Engine) -> int:
    return sum(_query(engine, f"SELECT count(*) FROM fabroute.{feed}")[0][0] for feed in FEEDS)


def _listed(counts: list[tuple[str, int]]) -> str:
    return "; ".join(f"{name} {count:,}" for name, count in counts)


if __name__ == "__main__":
    sys.exit(main())
