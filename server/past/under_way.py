"""The carriers under way, with their times of arrival."""

from collections.abc import Iterable
from contextlib import suppress

from fabroute.server.live.mirror import MirroredPeriod
from fabroute.server.past.whereabouts import Whereabouts
from fabroute.server.routing.deliveries.delivery import (
    OpenDelivery,
    Poll,
    StaleData,
    TooManyDeliveries,
    never,
)
from fabroute.server.routing.state.in_flight.rows import CommandEvidence
from fabroute.server.routing.state.picture import Picture


def carriers_under_way(period: MirroredPeriod) -> list[Whereabouts]:
    """The carriers have no arrival times if the data is stale, or if there are too many to list."""
    carriers = whereabouts(period.state.picture(period.moment))
    with suppress(StaleData, TooManyDeliveries):
        poll = Poll(period.moment, may_reroute=never)
        return with_arrivals(carriers, period.loaded.router.deliveries(poll, period.state))
    return carriers


def whereabouts(picture: Picture) -> list[Whereabouts]:
    """List the carriers, starting with the one longest at its present edge. Probable strays are left out."""
    (records, routes, _), graph = picture.traffic, picture.reference.graph
    devices = [graph.devices[graph.edge_device.item(edge)] if edge >= 0 else None for edge in routes.tolist()]
    spans = zip(records["first"].tolist(), records["end"].tolist(), strict=True)
    return [
        Whereabouts(
            command.command_id,
            command.carrier_id,
            command.route,
            command.since,
            devices[first:end],
            command.evidence in (CommandEvidence.OVERDUE, CommandEvidence.PASSED_OVER),
            promise.p90_at if promise else None,
        )
        for command, (first, end) in zip(picture.open_commands(), spans, strict=True)
        # A carrier with a promise is listed until a row ends its command, even if it seems to be a stray.
        if ((promise := command.promise) or command.chance >= 0.5)
        and command.evidence != CommandEvidence.MOVED_ON
        and first < end
    ]


def with_arrivals(carriers: Iterable[Whereabouts], deliveries: Iterable[OpenDelivery]) -> list[Whereabouts]:
    listed = {delivery.command.command_id: delivery for delivery in deliveries}
    return [
        each._replace(expected_at=found.expected_at, p90_at=found.p90_at, late=found.late)
        if (found := listed.get(each.command_id))
        else each
        for each in carriers
    ]
