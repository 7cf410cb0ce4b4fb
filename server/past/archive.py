"""The plant at any time, read from the tables. It shares nothing with the state that live calls use."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

from sqlalchemy import Engine

from fabroute.server.errors import NoModel, Overloaded
from fabroute.server.live.active_model import ActiveModel
from fabroute.server.live.mirror import Mirror, MirroredPeriod
from fabroute.server.live.own_decisions import OwnDecisions
from fabroute.server.routing.settings import PolicySettings
from fabroute.storage.connection.bounded import BoundedConnection

_PATIENCE_SECONDS = 5


class Archive:
    """Any thread may use it. It connects to the database and loads the active model on first use."""

    def __init__(self, engine: Engine, policy: PolicySettings) -> None:
        self._link, self._free = BoundedConnection(engine), threading.Lock()
        self._models = ActiveModel(engine, policy)
        self._mirror = Mirror(self._link, self._models, OwnDecisions())

    @contextmanager
    def at(self, moment: int) -> Iterator[MirroredPeriod]:
        """Yield the plant's state at this moment. No other thread can use it until the block ends."""
        if not self._free.acquire(timeout=_PATIENCE_SECONDS):
            raise Overloaded("The log is still being read for another question. Try again.")
        try:
            yield self._period(moment)
        finally:
            self._free.release()

    def close(self) -> None:
        self._models.close()
        self._link.close()

    def _period(self, moment: int) -> MirroredPeriod:
        self._mirror.begin_round(set())
        try:
            period = self._mirror.at(moment)
        except Exception:
            self._mirror.reset()
            raise
        if period is None:
            raise NoModel(self._models.absence)
        return period
