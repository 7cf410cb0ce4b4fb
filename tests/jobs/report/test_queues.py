from datetime import UTC, datetime
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from fabroute.jobs.moments import to_micros
from fabroute.jobs.report.queues import queues_of
from fabroute.server.routing.network.trips import Move
from fabroute.server.routing.records import HOUR, SECOND, Traversal

MIDNIGHT = to_micros(datetime(2026, 1, 5, tzinfo=UTC))


def move(device, hour, wait):
    started = MIDNIGHT + int(hour * HOUR)
    queued = None if wait is None else started - wait * SECOND
    return Move(Traversal("c", 1, "A", "B", device, queued, started, started + 50 * SECOND), started, queued)


def test_bottlenecks_are_ranked_by_all_their_waiting():
    moves = [move("lift", 0.2, 20), move("lift", 0.9, 40), move("lift", 2.5, 90), move(None, 1, 50)]

    queues = queues_of([*moves, move("lift", 1, None)], UTC)

    assert [tuple(each) for each in queues.bottlenecks] == [
        ("lift", 3, 50, pytest.approx(85), 0.75, "5 Jan 02:00"),
        ("A>B", 1, 50, 50, 0.25, "5 Jan 01:00"),
    ]
    assert queues.waiting_share == 0.5
    np.testing.assert_equal(queues.mean_waits, [[30, np.nan, 90], [np.nan, 50, np.nan]])


def test_hours_are_the_zones_own():
    queues = queues_of([move("lift", 0.4, 10), move("lift", 0.6, 30)], ZoneInfo("Asia/Kolkata"))

    assert (queues.hours, queues.mean_waits.tolist()) == (["5 Jan 05:00", "5 Jan 06:00"], [[10, 30]])


def test_a_long_log_is_folded_onto_the_hours_of_the_day():
    queues = queues_of([move("lift", 3, 10), move("lift", 3 + 24 * 5, 30)], ZoneInfo("Asia/Taipei"))

    assert (len(queues.hours), queues.bottlenecks[0].worst_hour, queues.mean_waits[0, 11]) == (
        24,
        "11:00",
        20,
    )


def test_a_log_with_no_waits_has_no_queues():
    assert queues_of([move("lift", 0, 0), move("lift", 1, None)], UTC) is None
