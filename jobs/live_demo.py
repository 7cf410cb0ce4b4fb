"""The operator's page on moving made-up traffic, which a real server routes."""

import math
import tempfile
import time
from bisect import bisect_left
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import cycle
from operator import attrgetter
from pathlib import Path

import grpc
from google.protobuf.timestamp_pb2 import Timestamp
from sqlalchemy import Engine

from fabroute.jobs.demo import SETTINGS
from fabroute.jobs.rebuild.building import rebuild
from fabroute.jobs.simulation.engine.demand import Order
from fabroute.jobs.simulation.engine.event_loop import Shift, draw_shift, simulate
from fabroute.jobs.simulation.engine.plant import Plant, Stop
from fabroute.jobs.simulation.engine.run import Policy, Run
from fabroute.jobs.simulation.made_up.builder import START
from fabroute.jobs.simulation.made_up.export import write_run
from fabroute.jobs.simulation.made_up.plants import small_fab
from fabroute.jobs.simulation.policies.shortest import HabitualDispatcher
from fabroute.server.routing.records import MINUTE, SECOND, Closure
from fabroute.server.routing.request import Request
from fabroute.server.routing.training.preparation import Progress
from fabroute.server.rpc.client import open_channel
from fabroute.server.running import running
from fabroute.server.settings import ServerSettings
from fabroute.server.web.hosting import PageAddress
from fabroute.storage.connection.database import open_database
from fabroute.storage.ingest.loading import copy_rows
from fabroute.v1 import routing_pb2 as pb
from fabroute.v1.routing_pb2_grpc import RoutingServiceStub

# Plant seconds in one real second: a delivery takes minutes, and nobody watches for that long.
SPEED = 10
_LEARNED_HOURS = 24
_MOST_HOURS = 240
_LOAD = 1.15
# Played at once, so that the page opens on a plant at work.
_LEAD_IN = 20 * MINUTE
_POLL_SECONDS = 10
_CALL_SECONDS = 30
# In each round one lift stops unannounced, and then a shuttle is closed for planned work.
_ROUND, _STOPPAGE, _CLOSURE = 40 * MINUTE, (1 * MINUTE, 15 * MINUTE), (9 * MINUTE, 27 * MINUTE)


def run_live_demo(
    ready: Callable[[str], None],
    progress: Progress = lambda _: None,
    *,
    seconds: float | None = None,
    web_listen: str = "127.0.0.1:0",
    speed: float = SPEED,
) -> None:
    """`ready` is given the page's URL. It returns `seconds` after that, on Ctrl-C, or after about a day."""
    # Of the environment, only what the page itself needs.
    page = ServerSettings().model_dump(include={"web_token", "timezone"})
    settings = SETTINGS.model_copy(update=page | {"listen": "127.0.0.1:0", "web_listen": web_listen})
    PageAddress(web_listen, settings)
    plant = small_fab()
    with (
        tempfile.TemporaryDirectory(prefix="fabroute-demo-") as folder,
        open_database(None, Path(folder)) as engine,
    ):
        progress("Loading a made-up day of logs")
        past = simulate(plant, draw_shift(plant, 0, START, _LEARNED_HOURS, _LOAD), HabitualDispatcher(plant))
        write_run(engine, past)
        start = max(row.completed_at for row in past.traversals) + SECOND
        progress("Building a model")
        rebuild(engine, settings, start)
        progress("Starting the server")
        hours = _MOST_HOURS if seconds is None else min(_MOST_HOURS, 2 + seconds * speed / 3600)
        shift, closures = _with_mishaps(plant, draw_shift(plant, 1, start, hours, _LOAD))
        with running(engine, settings) as server, open_channel(server.address) as channel:
            watch = _Watch(start + _LEAD_IN, speed, seconds, lambda: ready(str(server.web_url)))
            mcs = _MadeUpMcs(engine, RoutingServiceStub(channel), HabitualDispatcher(plant), closures, watch)
            with suppress(_TimeIsUp, KeyboardInterrupt):
                simulate(plant, shift, mcs, poll_seconds=_POLL_SECONDS)


def _with_mishaps(plant: Plant, shift: Shift) -> tuple[Shift, list[Closure]]:
    lifts, shuttles = (
        cycle(sorted(name for name in plant.resources if name.startswith(kind)))
        for kind in ("LIFT", "SHUTTLE")
    )
    stops, closures = [], []
    for at in range(shift.start + _LEAD_IN, shift.end, _ROUND):
        stops.append(Stop(next(lifts), at + _STOPPAGE[0], at + _STOPPAGE[1]))
        starts_at, ends_at = (at + offset for offset in _CLOSURE)
        closures.append(Closure(starts_at, ends_at, None, None, next(shuttles), "planned maintenance", at))
    return replace(shift, stops=stops), closures


class _TimeIsUp(Exception):
    pass


class _Watch:
    """Holds the plant's clock to the real one, from the moment at which the page is announced."""

    def __init__(
        self, opens_at: int, speed: float, seconds: float | None, announce: Callable[[], None]
    ) -> None:
        self.opens_at = opens_at
        self._speed, self._announce = speed, announce
        self._seconds = math.inf if seconds is None else seconds
        self._opened: float | None = None

    def wait_for(self, moment: int) -> None:
        if moment < self.opens_at:
            return
        if self._opened is None:
            self._announce()
            self._opened = time.monotonic()
        due = min((moment - self.opens_at) / SECOND / self._speed, self._seconds)
        time.sleep(max(0, self._opened + due - time.monotonic()))
        if time.monotonic() - self._opened >= self._seconds:
            raise _TimeIsUp


class _MadeUpMcs:
    """It feeds the tables as their rows come due, and follows the server's advice and reroutes."""

    def __init__(
        self, engine: Engine, stub: RoutingServiceStub, own: Policy, closures: list[Closure], watch: _Watch
    ) -> None:
        self._engine, self._stub, self._own, self._closures, self._watch = engine, stub, own, closures, watch
        self._fed_until = 0

    def route(self, request: Request, order: Order, run: Run) -> Sequence[str]:
        command = pb.Command(
            command_id=request.command_id,
            carrier_id=request.carrier_id or "",
            carrier_type=request.carrier_type or "",
            priority=request.priority,
            origin=request.origin,
            destination=request.destination,
            visited=request.visited,
            current_route=pb.Path(nodes=request.current_route) if request.current_route else None,
        )
        asked = pb.SelectRouteRequest(
            command=command, decision_time=self._feed_until(request.decision_time, run)
        )
        advised = self._stub.SelectRoute(asked, timeout=_CALL_SECONDS).selected.path.nodes
        return tuple(advised) or request.current_route or self._own.route(request, order, run)

    def poll(self, now: int, run: Run) -> Sequence[str]:
        """The polls also keep the server's clock moving between commands."""
        asked = pb.ListDeliveriesRequest(reroutes_only=True, decision_time=self._feed_until(now, run))
        try:
            return [
                each.command_id for each in self._stub.ListDeliveries(asked, timeout=_CALL_SECONDS).deliveries
            ]
        except grpc.RpcError:
            # An MCS carries on with the routes that it has.
            return []

    def _feed_until(self, moment: int, run: Run) -> Timestamp:
        self._watch.wait_for(moment)
        with self._engine.begin() as connection:
            for table, rows, column in (
                ("transport_command", run.commands, "decided_at"),
                ("edge_traversal", run.traversals, "completed_at"),
                ("telemetry_event", run.events, "observed_at"),
                ("closure", self._closures, "recorded_at"),
            ):
                first, end = (
                    bisect_left(rows, at, key=attrgetter(column)) for at in (self._fed_until, moment)
                )
                copy_rows(connection, table, rows[first:end])
        self._fed_until = moment
        return Timestamp(seconds=moment // SECOND, nanos=moment % SECOND * 1000)
