"""The calls that are under way, and the order in which the waiting ones are served or refused."""

import math
import threading
import time
from concurrent.futures import Future
from dataclasses import dataclass, field
from itertools import count

from fabroute.server.calls import Call, Reply
from fabroute.server.errors import Overloaded

TOO_MANY = "Too many calls are under way. Use the MCS's own routing, or try again."
# The time allowed for each waiting call. It is several times what a call takes on a busy host.
_SECONDS_A_CALL = 0.03


@dataclass(slots=True, eq=False)
class Turn:
    call: Call
    # Higher is served sooner. Logged calls come first, then higher priorities, then earlier calls.
    urgency: tuple[bool, int, int]
    # On the monotonic clock.
    give_up_at: float = math.inf
    begun: bool = False
    # The caller may cancel this until routing begins, so a call is never answered or logged twice.
    reply: Future[Reply] = field(default_factory=Future)


class Turns:
    """Any thread may use it."""

    def __init__(self, most: int) -> None:
        self.under_way = 0
        self._most, self._lock, self._arrivals = most, threading.Lock(), count()
        self._waiting: set[Turn] = set()

    def enter(self, call: Call, priority: int) -> tuple[bool, int, int]:
        """Count the call, and return its urgency. At the limit, the least urgent waiting call is refused."""
        with self._lock:
            urgency = call.mode.logged, priority, -next(self._arrivals)
            if self.under_way >= self._most and not self._shed_below(urgency):
                raise Overloaded(TOO_MANY)
            self.under_way += 1
        return urgency

    def leave(self) -> None:
        with self._lock:
            self.under_way -= 1

    def add(self, turn: Turn) -> None:
        with self._lock:
            self._waiting.add(turn)

    def remove(self, turn: Turn) -> None:
        with self._lock:
            self._waiting.discard(turn)

    def in_order(self) -> list[Turn]:
        with self._lock:
            return sorted(self._waiting, key=_urgency if self._is_time_short() else _arrival, reverse=True)

    def claim(self, turn: Turn) -> bool:
        """Take the turn out of the queue. Return False, and leave it, if a more urgent call has arrived."""
        with self._lock:
            if any(other.urgency > turn.urgency for other in self._waiting) and self._is_time_short():
                return False
            self._waiting.discard(turn)
            return True

    def _is_time_short(self) -> bool:
        """Whether a waiting call may time out.

        If none may, calls are served in order of arrival, because going back in decision time is slow.
        """
        done_at = time.monotonic() + len(self._waiting) * _SECONDS_A_CALL
        return any(turn.give_up_at < done_at for turn in self._waiting)

    def _shed_below(self, urgency: tuple[bool, int, int]) -> bool:
        least = min(self._waiting, key=_urgency, default=None)
        if least is None or least.urgency > urgency:
            return False
        self._waiting.remove(least)
        return least.reply.cancel()


def _arrival(turn: Turn) -> int:
    return turn.urgency[-1]


def _urgency(turn: Turn) -> tuple[bool, int, int]:
    return turn.urgency
