"""The server under strain: eight callers at once for a long time, and a rebuild beside it."""

import time
from concurrent.futures import ThreadPoolExecutor

import grpc
import psycopg

from fabroute.server.rpc.client import open_channel
from fabroute.v1 import routing_pb2 as pb
from fabroute.v1.routing_pb2_grpc import RoutingServiceStub
from tests.benchmarks.speed.echo import echo
from tests.benchmarks.speed.replaying import MOST_FALLBACKS, Replaying, replaying
from tests.benchmarks.speed.results import Results, milliseconds
from tests.benchmarks.speed.sites import Sites, note

_CLIENTS = 8
_LEAST_RATE = 300
_MEMORY_READINGS = 5
# Growth after the first reading that still counts as flat.
_FLAT = 1.05
_PAUSE_SECONDS = 0.005
_USUAL_CALLS = 1500
_TURN = 50
_REBUILD_SECONDS = 1200
_FALLBACK_FROM_FAULT = pb.FALLBACK_REASON_NO_MODEL, pb.FALLBACK_REASON_DATABASE_UNAVAILABLE


def load(sites: Sites, results: Results) -> None:
    """The sustained rate, in turns with the echo server's, and memory over the same calls."""
    share = max(1, sites.calls // _MEMORY_READINGS // _CLIENTS)
    calls, errors, megabytes = share * _MEMORY_READINGS * _CLIENTS, 0, []
    seconds = echo_seconds = 0.0
    with (
        echo() as bare_server,
        replaying(sites.databases, sites.usual) as run,
        ThreadPoolExecutor(_CLIENTS) as clients,
    ):
        for _ in range(_MEMORY_READINGS):
            echo_seconds += bare_server.seconds_for(_CLIENTS, share)
            started = time.perf_counter()
            errors += sum(clients.map(_client, [run] * _CLIENTS, [share] * _CLIENTS))
            seconds += time.perf_counter() - started
            megabytes.append(run.megabytes())
            note(f"{len(megabytes) * share * _CLIENTS:,} calls, {megabytes[-1]:.0f} MB")
        run.served.stop()
        with psycopg.connect(run.url) as connection:
            logged, fallbacks = connection.execute(
                "SELECT count(*), count(fallback_reason) FROM fabroute.decision"
            ).fetchone()
    rate, echo_rate = calls / seconds, calls / echo_seconds
    sound = errors == 0 and logged == calls and fallbacks <= MOST_FALLBACKS * calls
    results.add(
        f"Sustained rate, {_CLIENTS} clients ({calls:,} calls, {logged:,} logged, {fallbacks} fallbacks)",
        f"{rate:.0f} decisions/s, {errors} errors",
        f"{_LEAST_RATE}/s, no errors",
        sound and rate >= _LEAST_RATE,
    )
    results.add(
        f"That rate against the echo server's {echo_rate:,.0f} calls/s",
        f"{rate / echo_rate:.2f}",
        "at least a quarter",
        sound and rate >= echo_rate / 4,
    )
    results.add(
        "Server memory after each fifth of those calls",
        ", ".join(f"{reading:.0f}" for reading in megabytes) + " MB",
        "under 500 MB, and flat",
        max(megabytes) < 500 and megabytes[-1] <= _FLAT * megabytes[0],
    )


def _client(run: Replaying, calls: int) -> int:
    """Returns its errors."""
    errors = 0
    with open_channel(run.served.address) as channel:
        stub = RoutingServiceStub(channel)
        for _ in range(calls):
            try:
                errors += stub.SelectRoute(run.feed.next(), timeout=5).fallback_reason in _FALLBACK_FROM_FAULT
            except grpc.RpcError:
                errors += 1
    return errors


def nightly(sites: Sites, results: Results) -> None:
    """The server's own scheduler runs the rebuild, as one that it missed. The change of model is included."""
    with (
        replaying(sites.databases, sites.usual, jobs=True) as run,
        psycopg.connect(run.url, autocommit=True) as connection,
    ):

        def rebuilds(condition: str) -> int:
            query = f"SELECT count(*) FROM fabroute.job_run WHERE job = 'rebuild' AND {condition}"
            return connection.execute(query).fetchone()[0]

        run.call(_USUAL_CALLS, _PAUSE_SECONDS)
        usual = milliseconds(run.seconds, 99)
        connection.execute("UPDATE fabroute.job_run SET started_at = started_at - interval '2 days'")
        give_up_at = time.monotonic() + _REBUILD_SECONDS
        while not rebuilds("started_at > now() - interval '1 day'") and time.monotonic() < give_up_at:
            run.call(_TURN, _PAUSE_SECONDS)
        before = len(run.seconds)
        while rebuilds("finished_at IS NULL") and time.monotonic() < give_up_at:
            run.call(_TURN, _PAUSE_SECONDS)
        if not rebuilds("started_at > now() - interval '1 day' AND outcome IN ('succeeded', 'rejected')"):
            raise SystemExit(f"The scheduled rebuild did not finish: {run.served.logged('job ended')}")
        run.call(6 * _TURN, _PAUSE_SECONDS)
    during = milliseconds(run.seconds[before:], 99)
    results.add(
        f"p99 while the nightly rebuild runs ({len(run.seconds) - before:,} calls)",
        f"{during:.2f} ms against {usual:.2f} ms: {during / usual:.1f}×",
        "at most 3×",
        during <= 3 * usual,
    )
