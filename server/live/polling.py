"""Computes a ListDeliveries answer in the gaps between routing calls."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from fabroute.server.errors import Overloaded

MAX_POLLS = 4
# A poll waits this long for a gap. Then it takes a step anyway, so that it also finishes on a busy server.
_LONGEST_PAUSE_SECONDS = 0.01
_PAUSE_SECONDS = 0.002
_OUT_OF_TIME = "The deliveries could not be listed in time. Allow a longer deadline, or give command_ids."


class Polling:
    def __init__(self, working: threading.Lock, calls_under_way: Callable[[], int]) -> None:
        """`working` is held by whichever thread uses the plant's state."""
        self._working, self._calls_under_way = working, calls_under_way
        self._slots = threading.BoundedSemaphore(MAX_POLLS)

    @contextmanager
    def slot(self) -> Iterator[None]:
        if not self._slots.acquire(blocking=False):
            raise Overloaded(f"{MAX_POLLS} ListDeliveries calls are under way already. Wait for an answer.")
        try:
            yield
        finally:
            self._slots.release()

    def finish(self, steps: Iterator[None], give_up_at: float) -> None:
        """Run the remaining steps on the caller's thread. `give_up_at` is on the monotonic clock."""
        while True:
            self.give_way()
            left = give_up_at - time.monotonic()
            if left <= 0 or not self._working.acquire(timeout=left):
                raise Overloaded(_OUT_OF_TIME)
            try:
                next(steps)
            except StopIteration:
                return
            finally:
                self._working.release()

    def give_way(self) -> None:
        until = time.monotonic() + _LONGEST_PAUSE_SECONDS
        while self._calls_under_way() and time.monotonic() < until:
            time.sleep(_PAUSE_SECONDS)
