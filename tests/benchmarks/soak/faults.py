"""The soak's faults, one at a time, and how long service takes to resume after each."""

import random
import time
from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack, closing

import grpc

from fabroute.v1 import routing_pb2 as pb
from tests.benchmarks.speed.sites import note
from tests.server.processes import FAULTS, Postgres, ServeProcess

_KINDS = (*FAULTS, "sessions_dropped", "replica_terminated", "replica_killed")
_CALM_SECONDS = 4, 16
_OUTAGE_SECONDS = 1, 12
_RESUME_SECONDS = 60


class Faults:
    def __init__(
        self, postgres: Postgres, start_replica: Callable[..., ServeProcess], probe: pb.Command, seed: int
    ) -> None:
        self._postgres = postgres
        self._start_replica = start_replica
        self._probe = pb.SelectRouteRequest(command=probe, dry_run=True)
        self._chance = random.Random(seed)
        self._cleanup = ExitStack()
        self.replicas: list[ServeProcess] = []
        self.killed: list[ServeProcess] = []
        self.injected = Counter[str]()
        self.resumed_after: list[float] = []

    def add_replica(self, release: dict[str, str] | None = None) -> None:
        self.replicas.append(self._cleanup.enter_context(closing(self._start_replica(release=release))))

    def replace(self, replica: ServeProcess, kill: bool = False) -> None:
        self.replicas.remove(replica)
        if kill:
            self.killed.append(replica)
            replica.process.kill()
        replica.stop()
        self.add_replica()

    def close(self) -> None:
        self._cleanup.close()

    def inject_for(self, seconds: float) -> None:
        """Every kind comes once, in random order, before any comes again."""
        end, waiting = time.monotonic() + seconds, []
        while True:
            time.sleep(max(0, min(self._chance.uniform(*_CALM_SECONDS), end - time.monotonic())))
            if time.monotonic() >= end:
                return
            waiting = waiting or self._chance.sample(_KINDS, len(_KINDS))
            self._inject(waiting.pop())

    def _inject(self, kind: str) -> None:
        note(f"Fault: {kind}")
        self.injected[kind.replace("_", " ")] += 1
        if kind in FAULTS:
            with getattr(self._postgres, kind)():
                time.sleep(self._chance.uniform(*_OUTAGE_SECONDS))
        elif kind == "sessions_dropped":
            self._postgres.drop_sessions()
        else:
            self.replace(self._chance.choice(self.replicas), kill=kind == "replica_killed")
        ended = time.monotonic()
        while not all(map(self._routes, self.replicas)) and time.monotonic() < ended + _RESUME_SECONDS:
            time.sleep(0.05)
        self.resumed_after.append(time.monotonic() - ended)

    def _routes(self, replica: ServeProcess) -> bool:
        try:
            return replica.stub.SelectRoute(self._probe, timeout=1).HasField("selected")
        except grpc.RpcError:
            return False
