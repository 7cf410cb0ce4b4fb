"""A value that every open page shares."""

import logging
import math
import threading
import time
from collections.abc import Callable
from typing import Generic, TypeVar

_Value = TypeVar("_Value")

log = logging.getLogger(__name__)


class Cached(Generic[_Value]):
    """Refreshed in the background, only when it is asked for, and at most once in `seconds`."""

    def __init__(self, make: Callable[[], _Value], seconds: float) -> None:
        self._make, self._seconds = make, seconds
        self._lock = threading.Lock()
        self._maker: threading.Thread | None = None
        self._began, self._failing = -math.inf, False
        self._made: tuple[_Value | None, float] = None, -math.inf

    def get(self, patience: float = 0) -> tuple[_Value | None, float]:
        """The newest value and its age in seconds, after waiting that long for one that is being made."""
        with self._lock:
            now = time.monotonic()
            if now - self._began >= self._seconds and not (self._maker and self._maker.is_alive()):
                self._began, self._maker = now, threading.Thread(target=self._renew, daemon=True)
                self._maker.start()
            maker = self._maker
        if maker:
            maker.join(patience)
        value, made_at = self._made
        return value, time.monotonic() - made_at

    def _renew(self) -> None:
        try:
            self._made = self._make(), time.monotonic()
            self._failing = False
        except Exception:
            if not self._failing:
                log.exception("the operator's page could not be brought up to date")
            self._failing = True
