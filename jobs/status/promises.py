"""How the newest promises turned out, and whether the plant has drifted from the model."""

from collections import defaultdict
from dataclasses import dataclass

from sqlalchemy import Connection

from fabroute.server.routing.network.trips import traversals_by_command
from fabroute.server.routing.records import HOUR, Decision, Traversal
from fabroute.server.routing.state.tuning import WINDOW_DELIVERIES
from fabroute.storage.reads.promises import newest_promises

_LOOKBACK = 6 * HOUR
# Fewer deliveries than this say little, because carriers in one jam are all late together.
_ENOUGH = 100
# docs/dbas/alerts.yml has the same limits.
_LEAST_KEPT, _MOST_CORRECTION = 0.8, 0.1


@dataclass(frozen=True)
class PromiseStatus:
    deliveries: int
    p90_kept: float
    # The share by which the answers' times were too long.
    bias: float
    # What the model's times are now multiplied by.
    time_factor: float
    drifted: bool
    broken: bool

    @property
    def summary(self) -> str:
        return (
            f"{self.p90_kept:.0%} of the last {self.deliveries:,} deliveries kept their P90, and the "
            f"estimates were {abs(self.bias):.1%} too {'long' if self.bias > 0 else 'short'}."
        )

    @property
    def drift_note(self) -> str:
        verb = "lengthen" if self.time_factor > 1 else "shorten"
        return (
            f"The plant has drifted from the model, so answers {verb}"
            f" its times by {abs(self.time_factor - 1):.0%}. A rebuild learns the new traffic."
        )


def promise_status(connection: Connection, until: int) -> PromiseStatus | None:
    """Judge the window that ends with the newest delivery. Return None if no advice has been followed."""
    decisions, traversals = newest_promises(connection, until, WINDOW_DELIVERIES)
    if not traversals:
        return None
    # Slow to import.
    import numpy as np

    from fabroute.server.routing.state.in_flight.drift import delivered, drift_of

    calls = defaultdict(list)
    for call in map(Decision._make, decisions):
        calls[call.command_id].append(call)
    moves = traversals_by_command(map(Traversal._make, traversals))
    outcomes = [each for key, rows in moves.items() if (each := delivered(rows, calls[key]))]
    end = max((each.arrived_at for each in outcomes if each.arrived_at <= until), default=until)
    drift = drift_of(np.array([each for each in outcomes if end - _LOOKBACK < each.arrived_at <= end]), end)
    if drift.kept is None or drift.bias is None:
        return None
    enough = drift.deliveries >= _ENOUGH
    drifted, broken = abs(drift.time_factor - 1) > _MOST_CORRECTION, drift.kept < _LEAST_KEPT
    return PromiseStatus(
        drift.deliveries, drift.kept, drift.bias, drift.time_factor, enough and drifted, enough and broken
    )
