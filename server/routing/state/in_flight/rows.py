"""The ledger's rows. They are stored as plain integers, and read by name. Times are microseconds."""

from enum import IntEnum
from typing import Any

import numpy as np

from fabroute.server.routing.compiled import record


class CommandEvidence(IntEnum):
    """What decides the chance that an open command is a carrier on its way."""

    # A plan is in force, and nothing speaks against it.
    PLAN = 0
    # fabroute advised a route, and no row has confirmed it yet.
    ADVICE = 1
    # There is no plan, but most carriers go on this way from the edge that it last finished.
    HABIT = 2
    # Its device has finished nothing for too long: either the device is out, or the carrier is not there.
    OVERDUE = 3
    # Its device has served a carrier that came later: either its edge is blocked, or it is not there.
    PASSED_OVER = 4
    # Its carrier has since moved under a newer command.
    MOVED_ON = 5


# An edge of a plan. For decision times in [counts_from, counts_until) the carrier has been at it since
# `since`.
STEP = record(
    counts_from=int,
    counts_until=int,
    since=int,
    edge=int,
    # The plan's further edges are the next rows.
    steps_after=int,
    owner=int,
    # The plan names only the ports, and several devices join them.
    any_car=int,
    evidence=int,
    priority=int,
    # Zero where the carrier is not known.
    carrier=int,
    # When the command was first heard of.
    heard_at=int,
    end_node=int,
    # For a step that rests on habit: the edge just finished.
    after_edge=int,
)
STAY_FIELDS = 3

# A completed traversal. -1 is unknown, and a row with no usable times has no edge and no device.
FINISH = record(
    counts_from=int,
    finished_at=int,
    edge=int,
    device=int,
    queue=int,
    transfer=int,
    # Numbers of `Graph.store_index`.
    from_store=int,
    to_store=int,
    # The device that this move surely shows to be working. A move by hand along its edge does not.
    proves=int,
    # Its command's priority and carrier are known only from `heard_at` on.
    priority=int,
    carrier=int,
    heard_at=int,
    digested=int,
    owner=int,
)
ABORT = record(counts_from=int, aborted_at=int, device=int, owner=int)
# A sign that a feed is alive.
HEARTBEAT = record(counts_from=int, own_time=int, owner=int)


def width(kind: np.dtype[Any]) -> int:
    return len(kind.names or ())
