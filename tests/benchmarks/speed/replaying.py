"""A server on a copy of a site, fed the log's last day over and over as decision time moves on."""

import random
import threading
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from itertools import count

import psycopg

from fabroute.server.routing.records import DAY
from fabroute.storage.reads.plant_log import FEEDS
from fabroute.v1 import routing_pb2 as pb
from tests.benchmarks.speed.sites import Site, shifted
from tests.conftest import Databases
from tests.server.processes import ServeProcess

_DEADLINE_SECONDS = 30
# The model has seen the day that is replayed, so this share of calls go to another call's destination.
_NEW_PAIRS = 0.05
# A fallback is quick, so a run with many would flatter.
MOST_FALLBACKS = 0.1
_INSERTS = [
    f"""INSERT INTO fabroute.{table} {shifted(table, "%(shift)s::bigint", "%(lap)s::text")}
        WHERE {own} >= fabroute.moment(%(start)s) AND {own} < fabroute.moment(%(end)s)"""
    for table, own in FEEDS.items()
]
_FEED = f"WITH commands AS ({_INSERTS[0]}), moves AS ({_INSERTS[1]}) {_INSERTS[2]}"
_COMMANDS = """
    SELECT fabroute.micros(decided_at), command_id, origin, destination, carrier_id, carrier_type, priority
    FROM fabroute.transport_command
    WHERE decided_at >= fabroute.moment(%s) AND decided_at < fabroute.moment(%s) AND origin <> destination
    ORDER BY 1, 2
"""


class Feed:
    """Each request comes once every row from before its decision time is committed."""

    def __init__(self, connection: psycopg.Connection, site: Site) -> None:
        self._connection = connection
        self._start, self._end = max(site.start, site.end - DAY), site.end
        self._commands = connection.execute(_COMMANDS, (self._start, self._end)).fetchall()
        self._requests = self._laps()
        self._lock = threading.Lock()
        self.commands_a_lap = len(self._commands)
        connection.execute("SET synchronous_commit = off; SET plan_cache_mode = force_generic_plan")
        connection.execute("SET enable_seqscan = off")

    def next(self) -> pb.SelectRouteRequest:
        with self._lock:
            return next(self._requests)

    def _laps(self) -> Iterator[pb.SelectRouteRequest]:
        names = ("origin", "destination", "carrier_id", "carrier_type", "priority")
        chance = random.Random(0)
        for number in count(1):
            lap = {"lap": f"lap{number}", "shift": number * (self._end - self._start)}
            fed_until = self._start
            for decided_at, command_id, *values in self._commands:
                self._connection.execute(_FEED, lap | {"start": fed_until, "end": decided_at})
                fed_until = decided_at
                command = pb.Command(
                    command_id=f"{command_id}/{lap['lap']}", **dict(zip(names, values, strict=True))
                )
                elsewhere = chance.choice(self._commands)[3]
                if chance.random() < _NEW_PAIRS and elsewhere != command.origin:
                    command.destination = elsewhere
                request = pb.SelectRouteRequest(command=command)
                request.decision_time.FromMicroseconds(decided_at + lap["shift"])
                yield request
            self._connection.execute(_FEED, lap | {"start": fed_until, "end": self._end})


class Replaying:
    def __init__(self, url: str, feed: Feed, served: ServeProcess) -> None:
        self.url = url
        self.feed = feed
        self.served = served
        self.seconds: list[float] = []
        self.candidates: list[int] = []
        self.fallbacks = self.edges = 0

    def call(self, times: int, pause: float = 0) -> None:
        for _ in range(times):
            if pause:
                time.sleep(pause)
            request = self.feed.next()
            started = time.perf_counter()
            answer = self.served.stub.SelectRoute(request, timeout=_DEADLINE_SECONDS)
            self.seconds.append(time.perf_counter() - started)
            self.fallbacks += answer.outcome == pb.OUTCOME_FALLBACK
            self.candidates.append(len(answer.candidates))
            self.edges += sum(len(candidate.edges) for candidate in answer.candidates)
            if self.fallbacks > MOST_FALLBACKS * max(200, len(self.seconds)):
                raise SystemExit(f"Too many answers are fallbacks to time them: {answer.detail}")

    def megabytes(self) -> float:
        return self.served.metrics()["process_resident_memory_bytes"] / 1e6

    def fullest(self) -> list[float]:
        """The times of the calls with the most candidates."""
        most = max(self.candidates)
        return [taken for taken, count in zip(self.seconds, self.candidates, strict=True) if count == most]

    def shape(self) -> str:
        calls = len(self.seconds)
        candidates, edges = sum(self.candidates) / calls, self.edges / calls
        return (
            f"{calls:,} calls, {candidates:.1f} candidates and {edges:,.0f} edges "
            f"a call, {self.fallbacks} fallbacks"
        )


@contextmanager
def feeding(databases: Databases, site: Site) -> Iterator[tuple[str, Feed]]:
    with databases.copy_of(site.with_model().url) as url, psycopg.connect(url, autocommit=True) as connection:
        # Else the copy's own writes would be flushed in the middle of the measurement.
        connection.execute("VACUUM ANALYZE")
        connection.execute("CHECKPOINT")
        yield url, Feed(connection, site)


@contextmanager
def replaying(databases: Databases, site: Site, jobs: bool = False) -> Iterator[Replaying]:
    options = () if jobs else ("--no-jobs",)
    with feeding(databases, site) as (url, feed), closing(ServeProcess(url, *options)) as served:
        yield Replaying(url, feed, served)
