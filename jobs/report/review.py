"""How the plant did in a period, beside the period before. It rests on the log alone, with no model."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import tzinfo
from typing import Any

import numpy as np

from fabroute.jobs.moments import to_datetime
from fabroute.jobs.report.deliveries import ArrivedTrips, DayTotals, DeliveryTotals, LateCarrier
from fabroute.jobs.report.devices import DeviceLoad, DeviceLog, Stoppage, kinds_of
from fabroute.jobs.report.period import TimeSpan
from fabroute.jobs.report.queues import DeviceWaits, Queues, queues_at
from fabroute.jobs.simulation.fitting.starts import device_timings, read_starts, with_seen_servers
from fabroute.server.routing.compiled import Flags, Ints
from fabroute.server.routing.network.counting import Counted, count_history
from fabroute.server.routing.network.graph import Graph
from fabroute.server.routing.network.history.columns import History
from fabroute.server.routing.network.history.parts import PlantPart
from fabroute.server.routing.records import Log
from fabroute.server.routing.settings import MethodSettings
from fabroute.server.web.plant_map.places import Link

# The period before is compared only if the log covers this share of it, and its count only if nearly all.
_SOME_COVER, _FULL_COVER = 0.25, 0.98


@dataclass(frozen=True, eq=False)
class PlantReview:
    # Both are cut to the times that the log covers.
    span: TimeSpan
    earlier: TimeSpan | None
    moves: int
    commands: int
    totals: DeliveryTotals | None
    before: DeliveryTotals | None
    days: list[DayTotals]
    latest: list[LateCarrier]
    # The most waiting first, and the longest first.
    devices: list[DeviceLoad]
    stoppages: list[Stoppage]
    # A parked carrier's wait is left out of these, as no device caused it.
    queues: Queues | None
    # The edges that were driven, the most used first.
    links: list[Link]

    @property
    def equally_long(self) -> bool:
        """Whether the two periods' counts can be compared."""
        return self.earlier is not None and self.earlier.length >= _FULL_COVER * self.span.length

    @property
    def trend_meaning(self) -> str:
        if self.earlier:
            return "The trend is the mean wait minus that of the period before."
        return "The trend is the mean wait in the second half of the period minus that in the first."

    def period_json(self) -> dict[str, Any]:
        return {"period": _ends(self.span), "period_before": self.earlier and _ends(self.earlier)}

    def as_json(self) -> dict[str, Any]:
        names = ("totals", "before", "days", "latest", "devices", "stoppages")
        return self.period_json() | {name: getattr(self, name) for name in names}


def review_of(history: History, asked: TimeSpan, method: MethodSettings, zone: tzinfo) -> PlantReview:
    """`history` holds both periods. At least one move must end in `asked`."""
    counted = count_history(history, method)
    graph = counted.reference.graph
    logged = TimeSpan(min(int(history.started_at.min()), history.start), history.end + 1)
    span = asked.within(logged)
    earlier = TimeSpan(span.start - asked.length, span.end - asked.length).within(logged)
    compared = earlier.length >= _SOME_COVER * span.length
    middle = span.start + span.length // 2
    trend = (earlier, span) if compared else (TimeSpan(span.start, middle), TimeSpan(middle, span.end))

    inside = history.completed_in(*span)
    timed = inside & ~counted.parked & ~np.isnan(history.queue)
    all_waiting, loads, stoppages = float(history.queue.sum(where=timed)), [], []
    for each in _device_logs(counted):
        closures = [
            row for row in history.closures if each.name in (row.device, f"{row.node_id}>{row.to_node}")
        ]
        own = list(each.stoppages(span, closures))
        loads.append(each.load(span, trend, own, all_waiting))
        stoppages += own
    edge_moves = np.zeros(len(graph.edges), np.int64)
    np.add.at(
        edge_moves, history.edges_in(graph), np.bincount(history.hop[inside], minlength=len(history.hops))
    )
    driven: list[int] = np.argsort(-edge_moves, kind="stable")[: np.count_nonzero(edge_moves)].tolist()
    delivered = ArrivedTrips(history, graph, counted.reference.static_weights)
    return PlantReview(
        span,
        earlier if compared else None,
        int(inside.sum()),
        int(np.logical_or.reduceat(inside, history.bounds[:-1]).sum()),
        delivered.totals(span),
        delivered.totals(earlier) if compared else None,
        [
            day if compared else day._replace(before=None)
            for day in delivered.by_day(span, asked.length, zone)
        ],
        delivered.latest(span),
        sorted(loads, key=lambda load: (-load.waiting_seconds, -load.utilisation, load.device)),
        sorted(stoppages, key=lambda each: -each.seconds),
        queues_at(_device_waits(counted, timed), zone),
        [Link(*graph.edges[edge], graph.devices[graph.edge_device.item(edge)]) for edge in driven],
    )


def _by_device(part: PlantPart, graph: Graph) -> Iterator[tuple[str, Ints]]:
    """Yield each device of the part, with the places of its moves in the part."""
    device = graph.edge_device[part.moves.edge]
    ends = np.cumsum(np.bincount(device, minlength=len(graph.devices)))
    groups = np.split(np.argsort(device, kind="stable"), ends[:-1])
    return ((graph.devices[each], groups[each]) for each in np.unique(graph.edge_device[part.owns]))


def _device_logs(counted: Counted) -> Iterator[DeviceLog]:
    graph, layout = counted.reference.graph, counted.parts.history.layout
    kinds, devices = kinds_of(layout, graph), Log(devices=list(layout.devices))
    for part in counted.parts:
        moves, parked = part.moves, counted.parked[part.rows]
        timings = device_timings(moves, parked, counted.reference)
        starts = {name: read_starts(own) for name, own in timings.items() if len(own.edge)}
        timings, waits = (
            with_seen_servers(timings, starts, devices, graph),
            np.where(parked, np.nan, moves.queue),
        )
        zero = int(moves.started_at.min())
        for name, rows in _by_device(part, graph):
            yield DeviceLog(name, kinds[name], timings[name], waits[rows], zero)


def _device_waits(counted: Counted, timed: Flags) -> Iterator[DeviceWaits]:
    for part in counted.parts:
        moves, kept = part.moves, timed[part.rows]
        for name, rows in _by_device(part, counted.reference.graph):
            if len(own := rows[kept[rows]]):
                yield DeviceWaits(
                    name, moves.queue[own], moves.started_at[own], float(moves.transfer[own].sum())
                )


def _ends(span: TimeSpan) -> dict[str, Any]:
    return {"from": to_datetime(span.start), "until": to_datetime(span.end)}
