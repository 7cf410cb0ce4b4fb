"""What a run achieved, and the change from one policy to another over paired runs."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import stats

from fabroute.jobs.simulation.engine.run import WARM_UP_HOURS, Delivery, Run
from fabroute.server.routing.records import HOUR, SECOND
from fabroute.storage.errors import FabrouteError


class Performance(NamedTuple):
    """Seconds per command, except throughput.

    As in the paper, transfer is everything after the first move starts.
    """

    mean: float
    p95: float
    queue: float
    transfer: float
    internal_wait: float
    waiting: float
    # Commands delivered in an hour.
    throughput: float
    # The mean total of the commands that have the run's highest priority.
    urgent: float = 0.0


LABELS = {
    "mean": "Mean total",
    "p95": "P95 total",
    "queue": "Queue",
    "transfer": "Transfer",
    "internal_wait": "Internal wait",
    "waiting": "All waiting",
    "throughput": "Throughput",
}


def warm_from(run: Run) -> int:
    return run.start + WARM_UP_HOURS * HOUR


def measured(run: Run) -> list[Delivery]:
    """Return the commands issued after the warm-up, however late they were delivered.

    Parked ones are left out.
    """
    deliveries = [
        delivery for delivery in run.deliveries if delivery.order.at >= warm_from(run) and not delivery.parked
    ]
    if not deliveries:
        raise FabrouteError("A simulated run had no command after its warm-up. Raise --hours or --load.")
    return deliveries


def measure(run: Run) -> Performance:
    deliveries = measured(run)
    priorities = np.array([delivery.order.priority or 0 for delivery in deliveries])
    times = [(d.completed_at - d.order.at, d.started_at - d.order.at, d.waited) for d in deliveries]
    total, queue, waiting = np.array(times).T / SECOND
    delivered = sum(warm_from(run) <= delivery.completed_at < run.end for delivery in run.deliveries)
    return Performance(
        mean=float(total.mean()),
        p95=float(np.quantile(total, 0.95)),
        queue=float(queue.mean()),
        transfer=float((total - queue).mean()),
        internal_wait=float((waiting - queue).mean()),
        waiting=float(waiting.mean()),
        throughput=delivered * HOUR / (run.end - warm_from(run)),
        urgent=float(total[priorities == priorities.max()].mean()),
    )


class Change(NamedTuple):
    """In percent of the baseline, with a 95% interval."""

    percent: float
    low: float
    high: float

    def __str__(self) -> str:
        return f"{self.percent:+.1f}% ({self.low:+.1f} to {self.high:+.1f})"


def paired_change(values: Sequence[float], baseline: Sequence[float]) -> Change:
    """The change in the mean, with Student's interval for a ratio of paired means. Needs two pairs."""
    new, old = np.array(values), np.array(baseline)
    if not old.any():
        return Change(0.0, 0.0, 0.0)
    ratio = new.mean() / old.mean()
    margin = stats.t.ppf(0.975, len(old) - 1) * stats.sem(new - ratio * old) / old.mean()
    return Change(*(100 * float(bound - 1) for bound in (ratio, ratio - margin, ratio + margin)))
