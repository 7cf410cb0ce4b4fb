"""The plant's side of the soak: a live feed, and an MCS that calls whichever replica is up."""

import random
import threading
import time
from collections import Counter, deque
from dataclasses import dataclass, field
from itertools import count
from operator import attrgetter

import grpc
from sqlalchemy import Engine
from sqlalchemy.exc import DBAPIError

from fabroute.jobs.simulation.engine.run import Run
from fabroute.storage.ingest.loading import copy_rows
from fabroute.storage.reads.plant_log import FEEDS
from fabroute.v1 import routing_pb2 as pb
from tests.server.processes import ServeProcess

DEADLINE_SECONDS = 0.2
_FEED_EVERY_SECONDS = 0.2
_PAUSE_SECONDS = 0.05
# The plant moves few carriers, so most calls are shadow calls: logged like any other, but no load.
_LIVE_SHARE = 0.03
_SCORE_SHARE = 0.1


def now() -> int:
    return time.time_ns() // 1000


class Feed:
    """Commits each row once its time has come, and catches up after an outage."""

    def __init__(self, engine: Engine, run: Run, start: int) -> None:
        self._engine = engine
        self._due = {
            table: deque(sorted((r for r in rows if getattr(r, own) >= start), key=attrgetter(own)))
            for (table, own), rows in zip(
                FEEDS.items(), (run.commands, run.traversals, run.events), strict=True
            )
        }
        self.committed = 0

    def run(self, stopping: threading.Event) -> None:
        while not stopping.wait(_FEED_EVERY_SECONDS):
            for table, own in FEEDS.items():
                due, moment = self._due[table], now()
                while due and getattr(due[0], own) <= moment and self._commit(table, due[0]):
                    due.popleft()

    def _commit(self, table: str, row: tuple) -> bool:
        """Whether the row is done with. One whose commit was cut off may be in, and is not sent again."""
        sent = False
        try:
            with self._engine.begin() as connection:
                copy_rows(connection, table, [row])
                sent = True
        except (DBAPIError, self._engine.dialect.loaded_dbapi.Error):
            return sent
        self.committed += 1
        return True


@dataclass
class Tally:
    outcomes: Counter[str] = field(default_factory=Counter)
    seconds: list[float] = field(default_factory=list)
    # Each decision that was answered, and the process that made it.
    decided: dict[str, ServeProcess] = field(default_factory=dict)
    retried: int = 0


def call_until(stopping: threading.Event, replicas: list[ServeProcess], run: Run, client: int) -> Tally:
    """`replicas` changes as they stop and start. A call cut off by its replica's end goes to another."""
    chance, tally = random.Random(client), Tally()
    for number in count():
        if stopping.wait(_PAUSE_SECONDS):
            return tally
        logged = chance.choice(run.commands)
        command = pb.Command(
            command_id=f"soak-{client}-{number}", origin=logged.origin, destination=logged.destination
        )
        draw, started = chance.random(), time.monotonic()
        while True:
            replica = chance.choice(replicas.copy())
            outcome = _ask(replica, command, draw, DEADLINE_SECONDS - (time.monotonic() - started))
            if replica in replicas or not outcome.startswith("error"):
                break
            tally.retried += 1
        tally.seconds.append(time.monotonic() - started)
        tally.outcomes[outcome] += 1
        if outcome.startswith(("route", "fallback")):
            tally.decided[command.command_id] = replica
    raise AssertionError


def _ask(replica: ServeProcess, command: pb.Command, draw: float, seconds: float) -> str:
    scoring = draw < _SCORE_SHARE
    try:
        if scoring:
            replica.stub.ScoreCandidates(pb.ScoreCandidatesRequest(command=command), timeout=seconds)
            return "scored"
        request = pb.SelectRouteRequest(command=command, shadow=draw < 1 - _LIVE_SHARE)
        answer = replica.stub.SelectRoute(request, timeout=seconds)
    except grpc.RpcError as error:
        if error.code() == grpc.StatusCode.DEADLINE_EXCEEDED:
            return "late"
        if scoring and error.code() == grpc.StatusCode.UNAVAILABLE and "database" in error.details().lower():
            return "not scored: database unavailable"
        return f"error: {error.code().name}"
    if answer.HasField("selected"):
        return "route"
    reason = pb.FallbackReason.Name(answer.fallback_reason).removeprefix("FALLBACK_REASON_")
    return f"fallback: {reason.lower().replace('_', ' ')}"
