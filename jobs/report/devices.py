"""Each device over a period: how busy it was, the waiting that it caused, and when it stood still."""

import math
import re
from collections.abc import Iterator, Sequence
from datetime import datetime
from typing import NamedTuple

import numpy as np

from fabroute.jobs.moments import to_datetime
from fabroute.jobs.report.period import TimeSpan
from fabroute.jobs.simulation.fitting.starts import Timings
from fabroute.server.routing.compiled import Flags, Floats
from fabroute.server.routing.network.graph import Graph
from fabroute.server.routing.records import SECOND, Closure, SiteLayout

LEAST_STOPPAGE_SECONDS = 180
# A device that always pauses, such as for a timetable, stands still only after this many usual pauses.
_UNUSUAL = 3
# With fewer moves than this on either side, a change in the mean wait is mostly chance.
_TREND_MOVES = 20


class Stoppage(NamedTuple):
    device: str
    start: datetime
    seconds: float
    # The carriers that were waiting for the device, or were on it, when it resumed.
    carriers: int
    # Whether the closure table announced it.
    planned: bool


class DeviceLoad(NamedTuple):
    device: str
    kind: str
    servers: int
    moves: int
    # The share of its units' time that the logged moves took.
    utilisation: float
    # The sum of all waits for it.
    waiting_seconds: float
    share_of_waiting: float
    mean_wait_seconds: float | None
    p95_wait_seconds: float | None
    outages: int
    outage_seconds: float
    # The mean wait minus the earlier one.
    trend_seconds: float | None


class DeviceLog(NamedTuple):
    """One device's moves. `timings` counts seconds from `zero`."""

    name: str
    kind: str
    timings: Timings
    # NaN where the wait is unknown, or the carrier was parked.
    waits: Floats
    zero: int

    def load(
        self,
        span: TimeSpan,
        trend: tuple[TimeSpan, TimeSpan],
        stoppages: Sequence[Stoppage],
        all_waiting: float,
    ) -> DeviceLoad:
        """A move counts in the period in which it was completed. Busy time is cut at the period's ends."""
        first, last = self._seconds(span)
        busy = self.timings.completed.clip(first, last) - self.timings.started.clip(first, last)
        waits, earlier, later = map(self.waits_in, (span, *trend))
        return DeviceLoad(
            self.name,
            self.kind,
            self.timings.servers,
            int(self._completed_in(span).sum()),
            float(busy.sum()) / (last - first) / self.timings.servers,
            float(waits.sum()),
            float(waits.sum()) / all_waiting if all_waiting else 0.0,
            float(waits.mean()) if len(waits) else None,
            float(np.quantile(waits, 0.95)) if len(waits) else None,
            len(stoppages),
            sum(each.seconds for each in stoppages),
            float(later.mean() - earlier.mean()) if min(len(earlier), len(later)) >= _TREND_MOVES else None,
        )

    def waits_in(self, span: TimeSpan) -> Floats:
        return self.waits[self._completed_in(span) & ~np.isnan(self.waits)]

    def stoppages(self, span: TimeSpan, closures: Sequence[Closure]) -> Iterator[Stoppage]:
        """When it had a carrier to move, and completed nothing for much longer than a move takes.

        They are read from the moves, as many devices send no alarm. A stop that held up nobody is not seen.
        """
        timings, (first, last) = self.timings, self._seconds(span)
        if not len(timings.edge):
            return
        usual, slow = np.quantile(timings.completed - timings.started, [0.5, 0.95], method="lower").tolist()
        arrived, completed = np.sort(timings.queued), np.sort(timings.completed)
        silent_from = np.maximum(arrived, np.concatenate([[-np.inf], completed[:-1]]))
        silences = completed - silent_from
        least = max(slow + max(LEAST_STOPPAGE_SECONDS, slow), _UNUSUAL * float(np.median(silences)))
        for move in np.flatnonzero(silences >= least).tolist():
            began, ended = max(first, silent_from[move]), min(last, completed[move] - usual)
            if began < ended:
                start, end = (self.zero + round(seconds * SECOND) for seconds in (began, ended))
                planned = any(row.starts_at < end and start < (row.ends_at or math.inf) for row in closures)
                carriers = max(1, int(np.searchsorted(arrived, ended, "right")) - move)
                yield Stoppage(self.name, to_datetime(start), float(ended - began), carriers, planned)

    def _seconds(self, span: TimeSpan) -> tuple[float, float]:
        return (span.start - self.zero) / SECOND, (span.end - self.zero) / SECOND

    def _completed_in(self, span: TimeSpan) -> Flags:
        first, last = self._seconds(span)
        return (first <= self.timings.completed) & (self.timings.completed < last)


def kinds_of(layout: SiteLayout, graph: Graph) -> dict[str, str]:
    """From the device table, or the type of the equipment with that id, or else the name's longest word."""
    stated = {node.equipment_id: node.equipment_type for node in layout.nodes if node.equipment_type}
    stated |= {
        graph.device_aliases.get(row.device_id, row.device_id): row.kind for row in layout.devices if row.kind
    }
    named = set(graph.device_names)
    return {
        name: stated.get(name)
        or (max(re.findall(r"[^\W\d_]+", name), key=len, default="other") if name in named else "edge")
        for name in graph.devices
    }
