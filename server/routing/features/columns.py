"""Every feature column has a name, a meaning in plain words, and a block."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

from fabroute.server.routing.network.reference import WINDOWS
from fabroute.server.routing.records import MINUTE

# No tree reads the block "terms": its columns enter the estimates as they stand.
Block = Literal["attributes", "structural", "context", "graph", "load", "terms"]

# A stored model asks for its features by name, so a name is never reused for another meaning. When a feature
# is renamed, its old name goes here with the new; when it is retired, with None, and then reads as missing.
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


def category_codes(ranked: Sequence[str]) -> dict[str, float]:
    """Codes for the commonest values. The others read as missing."""
    return {value: float(code) for code, value in enumerate(ranked[:MAX_CATEGORIES])}
