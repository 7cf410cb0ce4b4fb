"""Every feature column has a name, a meaning in plain words, and a block."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np

from fabroute.server.routing.compiled import Matrix, Records, named, record
from fabroute.server.routing.network.reference import WINDOWS
from fabroute.server.routing.records import MINUTE

# No tree reads the block "terms". Its columns are added to the estimates directly.
Block = Literal["attributes", "structural", "context", "graph", "load", "terms"]

# A stored model refers to its features by name, so never reuse a name for another meaning. Map a renamed
# feature's old name to its new one. Map a retired feature to None, and it reads as missing.
FORMER_NAMES: dict[str, str | None] = {}

# LightGBM needs a bin for each category, and splits on rare ones only fit noise.
MAX_CATEGORIES = 60
WINDOW_MINUTES = tuple(window // MINUTE for window in WINDOWS)
QUANTITY_WORDS = {
    "events": "telemetry events",
    "waiting": "waiting reported",
    "moving": "moves reported",
    "zone_busy": "busy zones",
    "active_carriers": "active carriers",
    "crane_down": "crane stoppages",
}


class Column(NamedTuple):
    name: str
    meaning: str
    block: Block
    categorical: bool = False


class Section:
    """Adjacent columns, which kernels write and read by name."""

    def __init__(self, columns: Sequence[Column]) -> None:
        self._width = len(columns)
        self._kind = record(**{column.name: np.float32 for column in columns})

    def blank(self, rows: int) -> Matrix:
        return np.zeros((rows, self._width), np.float32)

    def named(self, rows: Matrix) -> Records:
        """View the same memory as records."""
        return named(rows, self._kind)


def category_codes(ranked: Sequence[str]) -> dict[str, float]:
    """Give codes to the most common values. The others read as missing."""
    return {value: float(code) for code, value in enumerate(ranked[:MAX_CATEGORIES])}
