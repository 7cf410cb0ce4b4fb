"""Defines a one-minute telemetry bucket. The SQL roll-up follows the same rules, and a test compares them."""

import math
from collections.abc import Iterable

from fabroute.server.routing.records import MINUTE, Bucket, Event

KINDS = ("waiting", "moving", "zone_busy", "active_carriers", "crane_down")

# Values are rounded to multiples of a power of two, so that sums are exact in any order.
VALUE_STEPS = 2**20
VALUE_LIMIT = 1e6


def telemetry_cutoff(decision_time: int) -> int:
    """Return the cutoff. Telemetry observed at or after it is not used."""
    return (decision_time - MINUTE) // MINUTE * MINUTE


def roll_up(events: Iterable[Event]) -> list[Bucket]:
    """Sum events by minute and place. Other kinds of event, and values that are not finite, are left out.

    A minute is first read two minutes after it begins. Events recorded later than that get their own bucket,
    with `late_at` set to their `recorded_at`, so that earlier decisions cannot see them.
    """
    sums: dict[tuple[int, str, str | None, int | None], list[float]] = {}
    for observed_at, node_id, to_node, kind, value, recorded_at in events:
        if kind not in KINDS or not math.isfinite(value):
            continue
        minute = observed_at // MINUTE * MINUTE
        late_at = recorded_at if recorded_at is not None and recorded_at >= minute + 2 * MINUTE else None
        totals = sums.setdefault((minute, node_id, to_node, late_at), [0.0] * (1 + len(KINDS)))
        totals[0] += 1
        bounded = max(-VALUE_LIMIT, min(VALUE_LIMIT, value))
        totals[1 + KINDS.index(kind)] += round(bounded * VALUE_STEPS) / VALUE_STEPS
    return [Bucket._make((*key, int(totals[0]), *totals[1:])) for key, totals in sums.items()]
