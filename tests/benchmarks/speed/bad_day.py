"""A plant in trouble: many open commands, polls about them, a long maintenance plan, and a burst of calls."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import grpc
import psycopg

from fabroute.server.routing.records import DAY, HOUR, MINUTE
from fabroute.server.rpc.client import open_channel
from fabroute.v1 import routing_pb2 as pb
from fabroute.v1.routing_pb2_grpc import RoutingServiceStub
from tests.benchmarks.speed.replaying import Replaying, replaying
from tests.benchmarks.speed.results import Results, milliseconds
from tests.benchmarks.speed.sites import Sites

_WARM_UP_CALLS, _CALLS = 50, 150
_POLL_SECONDS, _POLL_TURNS, _PAUSE_SECONDS = 5, 8, 0.02
_BURST, _BURSTS, _BURST_SECONDS = 50, 10, 0.2
_OPEN = """
    INSERT INTO fabroute.transport_command (command_id, decided_at, origin, destination, path, priority)
    SELECT 'open/' || command_id, fabroute.moment(%(at)s - 1 - (random() * %(age)s)::bigint), origin,
        destination, path, priority
    FROM fabroute.transport_command WHERE command_id NOT LIKE 'open/%%' ORDER BY command_id LIMIT %(count)s
"""
_CLOSE = """
    INSERT INTO fabroute.closure (starts_at, ends_at, device)
    SELECT fabroute.moment(%(at)s + n * 60000000), fabroute.moment(%(at)s + (n + 30) * 60000000),
        devices[1 + n %% cardinality(devices)]
    FROM generate_series(1::bigint, %(count)s) AS n,
        (SELECT array_agg(DISTINCT device) AS devices FROM fabroute.edge_traversal) AS plant
"""


def open_commands(sites: Sites, results: Results) -> None:
    """Old commands are soon taken for strays. New ones all count as carriers in the queues."""
    with _warm(sites) as (run, connection, request):
        for words, age in (("for up to 5 h, not moving", 5 * HOUR), ("in the last 2 min", 2 * MINUTE)):
            for count in (1000, 3000, 9000):
                calm = _p50(run, request)
                with _opened(connection, request, count, age):
                    busy = _p50(run, request)
                limit = 2 if count <= 3000 else 4
                result = f"{busy:.1f} ms against {calm:.1f} ms: {busy / calm:.1f}×"
                results.add(
                    f"p50 with {count:,} commands open {words}",
                    result,
                    f"at most {limit}×",
                    busy <= limit * calm,
                )


def polls(sites: Sites, results: Results) -> None:
    """Five seconds of calls with a poll, and five without, in turns."""
    seconds: dict[bool, list[float]] = {False: [], True: []}
    lists = []
    with (
        _warm(sites) as (run, connection, request),
        _opened(connection, request, 1000, 2 * MINUTE),
        open_channel(run.served.address) as channel,
    ):
        asked = pb.ListDeliveriesRequest(decision_time=request.decision_time)

        def poll() -> None:
            started = time.perf_counter()
            listed = RoutingServiceStub(channel).ListDeliveries(asked, timeout=60).deliveries
            lists.append((time.perf_counter() - started, len(listed)))

        _timed(run, request)
        for polled in (False, True) * _POLL_TURNS:
            poller = threading.Thread(target=poll if polled else None)
            until = time.monotonic() + _POLL_SECONDS
            poller.start()
            while time.monotonic() < until or poller.is_alive():
                time.sleep(_PAUSE_SECONDS)
                seconds[polled].append(_timed(run, request))
    before, after = (milliseconds(seconds[polled], 99) for polled in (False, True))
    results.add(
        f"ListDeliveries, {lists[-1][1]:,} carriers", f"{milliseconds([each for each, _ in lists]):,.0f} ms"
    )
    result = f"{after:.1f} ms against {before:.1f} ms: {after / before:.2f}×"
    results.add("SelectRoute p99 with such a poll every 5 s", result, "at most 1.2×", after <= 1.2 * before)


def closures(sites: Sites, results: Results) -> None:
    with _warm(sites) as (run, connection, request):
        planned = {"at": request.decision_time.ToMicroseconds() + 2 * DAY}
        connection.execute(_CLOSE, planned | {"count": 10_000})
        calm = _p50(run, request)
        after = _p50(run, request, lambda: connection.execute(_CLOSE, planned | {"count": 1}), calls=20)
    result = f"{after:.1f} ms against {calm:.1f} ms"
    results.add("The call after one more of 10,000 planned closures", result, "at most 2×", after <= 2 * calm)


def burst(sites: Sites, results: Results) -> None:
    """The last call of each burst is a hot lot."""
    answered = hot_lots = 0
    with _warm(sites) as (run, _, _):
        for _ in range(_BURSTS):
            requests = [run.feed.next() for _ in range(_BURST + 1)]
            # The first call takes in the rows, as the server would have done meanwhile.
            for request in requests:
                request.decision_time.CopyFrom(requests[-1].decision_time)
            _timed(run, requests.pop(0))
            requests[-1].command.priority = 2**31 - 1
            calls = [run.served.stub.SelectRoute.future(each, _BURST_SECONDS) for each in requests]
            routed = [
                call.code() == grpc.StatusCode.OK and call.result().HasField("selected") for call in calls
            ]
            answered, hot_lots = answered + sum(routed), hot_lots + routed[-1]
    result = f"{answered / _BURSTS:.0f} get a route; so does the hot lot in {hot_lots} bursts of {_BURSTS}"
    results.add(
        f"{_BURST} calls at once, with a deadline of 200 ms", result, "all", answered == _BURST * _BURSTS
    )


@contextmanager
def _warm(sites: Sites) -> Iterator[tuple[Replaying, psycopg.Connection, pb.SelectRouteRequest]]:
    """The request is a dry run at the time that the replay has reached."""
    with (
        replaying(sites.databases, sites.usual) as run,
        psycopg.connect(run.url, autocommit=True) as connection,
    ):
        run.call(_WARM_UP_CALLS)
        request = run.feed.next()
        run.served.stub.SelectRoute(request, timeout=30)
        request.dry_run, request.command.command_id = True, ""
        connection.execute("SELECT setseed(0)")
        yield run, connection, request


@contextmanager
def _opened(
    connection: psycopg.Connection, request: pb.SelectRouteRequest, count: int, age: int
) -> Iterator[None]:
    connection.execute(_OPEN, {"at": request.decision_time.ToMicroseconds(), "age": age, "count": count})
    yield
    connection.execute("DELETE FROM fabroute.transport_command WHERE command_id LIKE 'open/%'")


def _p50(
    run: Replaying,
    request: pb.SelectRouteRequest,
    before: Callable[[], object] = lambda: None,
    calls: int = _CALLS,
) -> float:
    _timed(run, request)
    seconds = []
    for _ in range(calls):
        before()
        seconds.append(_timed(run, request))
    return milliseconds(seconds)


def _timed(run: Replaying, request: pb.SelectRouteRequest) -> float:
    """Each call is a microsecond later, so that it needs a new forecast."""
    request.decision_time.FromMicroseconds(request.decision_time.ToMicroseconds() + 1)
    started = time.perf_counter()
    answer = run.served.stub.SelectRoute(request, timeout=30)
    if not answer.HasField("selected"):
        raise SystemExit(f"A fallback cannot be timed: {answer.detail}")
    return time.perf_counter() - started
