"""How the plant did in a period, beside the period before. It rests on the log alone, with no model."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import tzinfo
from typing import Any

import numpy as np

from fabroute.jobs.moments import to_datetime
from fabroute.jobs.report.deliveries import ArrivedTrips, DayTotals, DeliveryTotals, LateCarrier
from fabroute.jobs.report.devices import DeviceLoad, DeviceLog, Stoppage, kinds_of
from fabroute.jobs.report.period import TimeSpan
from fabroute.jobs.simulation.fitting.starts import parked_moves, read_starts, timings_of, with_seen_servers
from fabroute.server.routing.network.counting import build_reference
from fabroute.server.routing.network.moves import Moves, completed_at
from fabroute.server.routing.network.trips import Move, Trip
from fabroute.server.routing.records import Log
from fabroute.server.routing.settings import MethodSettings

# The period before is compared only if the log covers this share of it, and its count only if nearly all.
_SOME_COVER, _FULL_COVER = 0.25, 0.98


@dataclass(frozen=True, eq=False)
class PlantReview:
    # Both are cut to the times that the log covers.
    span: TimeSpan
    earlier: TimeSpan | None
    # A parked carrier's wait is left unknown in these, as no device caused it.
    moves: list[Move]
    commands: int
    totals: DeliveryTotals | None
    before: DeliveryTotals | None
    days: list[DayTotals]
    latest: list[LateCarrier]
    # The most waiting first, and the longest first.
    devices: list[DeviceLoad]
    stoppages: list[Stoppage]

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


def review_of(
    log: Log, trips: Sequence[Trip], asked: TimeSpan, method: MethodSettings, zone: tzinfo
) -> PlantReview:
    """`trips` holds both periods, oldest first. At least one move must end in `asked`."""
    end = max(move.row.completed_at for trip in trips for move in trip.moves) + 1
    reference = build_reference(log, trips, end, method)
    graph = reference.graph
    moves = Moves.of(trips, graph)
    zero, ends = int(moves.started_at.min()), completed_at(moves)
    logged = TimeSpan(min(zero, trips[0].decided_at), end)
    span = asked.within(logged)
    earlier = TimeSpan(span.start - asked.length, span.end - asked.length).within(logged)
    compared = earlier.length >= _SOME_COVER * span.length
    middle = span.start + span.length // 2
    trend = (earlier, span) if compared else (TimeSpan(span.start, middle), TimeSpan(middle, span.end))

    parked = parked_moves(trips, moves, reference)
    waits, device = np.where(parked, np.nan, moves.queue), graph.edge_device[moves.edge]
    timings, kinds = timings_of(trips, moves, reference), kinds_of(log, graph)
    starts = {name: read_starts(own) for name, own in timings.items() if len(own.edge)}
    waits_of = np.split(
        waits[np.argsort(device, kind="stable")], np.cumsum([len(own.edge) for own in timings.values()])
    )
    logs = [
        DeviceLog(name, kinds[name], own, own_waits, zero)
        for (name, own), own_waits in zip(
            with_seen_servers(timings, starts, log, graph).items(), waits_of, strict=False
        )
    ]
    stoppages = {
        each.name: list(
            each.stoppages(
                span,
                [row for row in log.closures if each.name in (row.device, f"{row.node_id}>{row.to_node}")],
            )
        )
        for each in logs
    }
    all_waiting = sum(float(each.waits_in(span).sum()) for each in logs)
    loads = [each.load(span, trend, stoppages[each.name], all_waiting) for each in logs]

    delivered = ArrivedTrips(
        trips, np.bincount(moves.trip, reference.static_weights[moves.edge]).astype(np.float64)
    )
    inside = (span.start <= ends) & (ends < span.end)
    every_move = (move for trip in trips for move in trip.moves)
    return PlantReview(
        span,
        earlier if compared else None,
        [
            move._replace(queued_at=None) if was_parked else move
            for move, was_parked, kept in zip(every_move, parked.tolist(), inside.tolist(), strict=True)
            if kept
        ],
        len(np.unique(moves.trip[inside])),
        delivered.totals(span),
        delivered.totals(earlier) if compared else None,
        [
            day if compared else day._replace(before=None)
            for day in delivered.by_day(span, asked.length, zone)
        ],
        delivered.latest(span, log.commands),
        sorted(loads, key=lambda load: (-load.waiting_seconds, -load.utilisation, load.device)),
        sorted((each for own in stoppages.values() for each in own), key=lambda each: -each.seconds),
    )


def _ends(span: TimeSpan) -> dict[str, Any]:
    return {"from": to_datetime(span.start), "until": to_datetime(span.end)}
