"""Keeps room for a new connection, however many idle ones stay open."""

import asyncio
import time

from uvicorn.protocols.http.h11_impl import H11Protocol

MOST_CONNECTIONS = 256


class MakingRoom(H11Protocol):
    """At the limit, a new connection ends the oldest of those that are not being answered."""

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        self._opened_at = time.monotonic()
        others = [each for each in self.connections if isinstance(each, MakingRoom)]
        super().connection_made(transport)
        if len(self.connections) >= MOST_CONNECTIONS:
            least_wanted = min(others, key=MakingRoom._claim)
            self.connections.discard(least_wanted)
            least_wanted.transport.abort()

    def _claim(self) -> tuple[bool, float]:
        return self.cycle is not None and not self.cycle.response_complete, self._opened_at
