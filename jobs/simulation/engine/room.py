"""Finite room, in a stocker or on a stretch of track."""

from collections import deque
from collections.abc import Callable, Generator
from typing import Any

import numpy as np
import simpy

from fabroute.server.routing.records import HOUR, MINUTE

# Carriers that each wait for the other's place would deadlock, so after this long an operator finds room.
LONGEST_BLOCK = 15 * MINUTE
# Background lots stay this long on average. With no limit, they would fill this share of the capacity.
_LOT_STAY = 2 * HOUR
_LOT_FILL = 0.85


class Room:
    """Places are given in the order in which they were asked for."""

    def __init__(self, env: simpy.Environment, capacity: int) -> None:
        self._env, self._capacity = env, capacity
        self._taken = 0
        self._queue: deque[simpy.Event] = deque()
        # The places that are taken and filled. The rest are kept for carriers on their way.
        self.stored = 0

    @property
    def full(self) -> bool:
        return self._taken >= self._capacity

    def reserve(self, squeeze: bool = False) -> Generator[simpy.Event, Any, None]:
        if squeeze or not self.full:
            self._taken += 1
            return
        turn = self._env.event()
        self._queue.append(turn)

        def find_room(_: object) -> None:
            # Those who asked earlier ran out of time earlier, so this one is at the front.
            if not turn.triggered:
                self._admit()

        self._env.timeout(LONGEST_BLOCK).callbacks.append(find_room)
        yield turn

    def leave(self, _: object = None) -> None:
        self.stored -= 1
        self.give_back()

    def give_back(self) -> None:
        """A place that is no longer wanted."""
        self._taken -= 1
        if self._queue and not self.full:
            self._admit()

    def _admit(self) -> None:
        self._taken += 1
        self._queue.popleft().succeed()

    def stock(
        self, random: np.random.Generator, going: Callable[[], bool]
    ) -> Generator[simpy.Event, Any, None]:
        """Lots come and go at random. One that finds no place is stored elsewhere."""
        at_first = random.poisson(_LOT_FILL * self._capacity)
        while going():
            if at_first:
                at_first -= 1
            else:
                yield self._env.timeout(int(random.exponential(_LOT_STAY / _LOT_FILL / self._capacity)))
            stay = int(random.exponential(_LOT_STAY))
            if not self.full:
                self._taken += 1
                self.stored += 1
                self._env.timeout(stay).callbacks.append(self.leave)
