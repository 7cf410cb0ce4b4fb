"""The faults that make a real site's log dirty."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from fabroute.jobs.simulation.engine.durations import Duration
from fabroute.server.routing.records import HOUR, SECOND
from fabroute.storage.errors import FabrouteError

STALE, PARKED, ABORTED, IGNORED = COMMAND_FAULTS = ("stale", "parked", "aborted", "ignored")
PARKING = Duration(2 * HOUR / SECOND, "lognormal", 0.8)


class Fault(NamedTuple):
    kind: str
    # How far along its route it strikes the carrier, from 0 up to 1.
    along: float


class Dirt(NamedTuple):
    """The share of commands with each fault, and the share of stops with no alarm.

    A command has at most one fault.
    """

    # The carrier is taken off by hand, and its order is never closed.
    stale: float = 0.0
    # It rests for hours on the way, which the log shows as queue time.
    parked: float = 0.0
    # One move fails, and is made again.
    aborted: float = 0.0
    # The command's row holds the advised route, and the carrier takes the plant's usual one.
    ignored: float = 0.0
    missing_alarms: float = 0.0

    @classmethod
    def parse(cls, texts: Sequence[str]) -> Self:
        """Each is `KIND=SHARE`, or a share alone, which is split between the faults of commands."""
        shares: dict[str, float] = {}
        for text in texts:
            kind, _, number = text.rpartition("=")
            kinds = [kind.replace("-", "_")] if kind else COMMAND_FAULTS
            try:
                share = float(number)
            except ValueError:
                share = -1.0
            if kinds[0] not in cls._fields or not 0 <= share <= 1:
                raise FabrouteError(
                    f"--dirt {text!r} is not understood. Give a share from 0 to 1, such as 0.02, or "
                    f"KIND=SHARE, where KIND is one of {', '.join(cls._fields).replace('_', '-')}."
                )
            shares |= dict.fromkeys(kinds, share / len(kinds))
        if sum(shares.get(kind, 0) for kind in COMMAND_FAULTS) > 0.5:
            raise FabrouteError("--dirt: at most half of the commands may be dirty. Lower the shares.")
        return cls(**shares)

    def faults(self, random: np.random.Generator, commands: int) -> list[Fault | None]:
        bounds = np.cumsum(self[: len(COMMAND_FAULTS)])
        draws, places = random.random((2, commands))
        kinds = np.searchsorted(bounds, draws, "right").tolist()
        return [
            Fault(COMMAND_FAULTS[kind], along) if kind < len(COMMAND_FAULTS) else None
            for kind, along in zip(kinds, places.tolist(), strict=True)
        ]
