"""The ledger's rows. They are stored as plain integers, and read by name. Times are microseconds."""

from enum import IntEnum
from typing import Any

import numpy as np

from fabroute.server.routing.compiled import record


class CommandEvidence(IntEnum):
    """The evidence that decides how likely an open command is to have a real carrier."""

    # The command has a plan, and there is no evidence against it.
    PLAN = 0
    # fabroute advised a route, and no row has confirmed it yet.
    ADVICE = 1
    # There is no plan, but most carriers continue this way from the edge that it last finished.
    HABIT = 2
    # Its device has finished no move for too long. Either the device is down, or the command is a stray.
    OVERDUE = 3
    # Its device has served a carrier that came later. Either its edge is blocked, or the command is a stray.
    PASSED_OVER = 4
    # Its carrier has since moved under a newer command.
    MOVED_ON = 5


# One edge of a plan. For decision times in [counts_from, counts_until), the carrier has been at this edge
# since `since`.
STEP = record(
    counts_from=int,
    counts_until=int,
    since=int,
    edge=int,
    # The number of further edges in the plan. They are in the next rows.
    steps_after=int,
    owner=int,
    # The plan names only the ports, and several devices join them.
    any_car=int,
    evidence=int,
    priority=int,
    # Zero where the carrier is not known.
    carrier=int,
    # When the command first became known.
    heard_at=int,
    end_node=int,
    # For a guessed step: the edge that the carrier has just finished.
    after_edge=int,
)
STAY_FIELDS = 3

# A completed traversal. -1 means unknown. A row with no usable times has no edge and no device.
FINISH = record(
    counts_from=int,
    finished_at=int,
    edge=int,
    device=int,
    queue=int,
    transfer=int,
    # Numbered as in `Graph.store_index`.
    from_store=int,
    to_store=int,
    # The device that this move proves to be working. A manual move along the device's edge proves nothing.
    proves=int,
    # Its command's priority and carrier are known only from `heard_at` on.
    priority=int,
    carrier=int,
    heard_at=int,
    digested=int,
    owner=int,
)
ABORT = record(counts_from=int, aborted_at=int, device=int, owner=int)
# A row's times, which show that its feed is alive.
HEARTBEAT = record(counts_from=int, own_time=int, owner=int)


def width(kind: np.dtype[Any]) -> int:
    return len(kind.names or ())
