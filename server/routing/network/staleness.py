"""How long each feed may be silent before its data is stale."""

from collections.abc import Iterable

import numpy as np

from fabroute.server.routing.feeds import COMMANDS, TELEMETRY, TRAVERSALS
from fabroute.server.routing.network.tuning import FAR_OUT, LONGEST_EXPIRY
from fabroute.server.routing.records import DAY, MINUTE, Log, known_from

LONGEST_SILENCE = LONGEST_EXPIRY


def silence_limits(log: Log, start: int, until: int, least: int) -> dict[str, int]:
    """For each feed that the site uses, return three times the longest silence of a typical working day."""
    feeds: dict[str, Iterable[tuple[int, int | None]]] = {
        COMMANDS: ((command.decided_at, command.recorded_at) for command in log.commands),
        TRAVERSALS: ((row.completed_at, row.recorded_at) for row in log.traversals),
        TELEMETRY: {(bucket.minute + MINUTE, bucket.late_at) for bucket in log.buckets},
    }
    limits = {}
    for feed, rows in feeds.items():
        times = ((known_from(own, recorded_at), own) for own, recorded_at in rows if own >= start)
        known, own = np.array(sorted(pair for pair in times if pair[0] < until), np.int64).reshape(-1, 2).T
        # A feed that ended days before the others was retired, not stalled.
        if len(known) < 2 or until - own.max() > LONGEST_SILENCE:
            continue
        silences = known[1:] - np.maximum.accumulate(own)[:-1]
        span = int(known[-1] - known[0]) + 1
        days = max(1, round(span / DAY))
        longest = np.zeros(days, np.int64)
        np.maximum.at(longest, (known[1:] - known[0]) * days // span, silences)
        # Ignore the days of a shutdown, and the day on which it ends.
        working = longest[(longest > 0) & (longest <= DAY)]
        typical = np.median(working) if len(working) else DAY
        limits[feed] = int(min(LONGEST_SILENCE, max(least, FAR_OUT * typical)))
    return limits
