"""The position of a carrier under way, as the operator's page and `fabroute carrier` show it."""

from collections.abc import Sequence
from typing import NamedTuple


class Whereabouts(NamedTuple):
    """Times are microseconds."""

    command_id: str
    carrier_id: str | None
    # The rest of its route. It has been at the first node, or moving from it, since `since`.
    route: Sequence[str]
    since: int
    # The device of its present move, and of the moves after it. None where the edge is not known.
    devices: Sequence[str | None]
    # Its device has finished nothing for too long, or has served carriers that came later.
    held_up: bool
    promised_at: int | None
    expected_at: int | None = None
    p90_at: int | None = None
    late: bool = False
