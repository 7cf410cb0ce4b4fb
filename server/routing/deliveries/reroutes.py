"""Chooses which carriers under way should get another route. They are considered together."""

import math
from collections.abc import Callable, Iterator, Sequence
from collections.abc import Generator as Steps
from itertools import pairwise
from operator import gt
from typing import NamedTuple

from fabroute.server.routing.answer import CandidateScore, Status
from fabroute.server.routing.candidates.generator import Generator
from fabroute.server.routing.candidates.names import Names
from fabroute.server.routing.candidates.troubles import crowd_avoided, obstacle_avoided
from fabroute.server.routing.cost import route_costs
from fabroute.server.routing.deliveries.arrivals import MovingCarrier
from fabroute.server.routing.deliveries.delivery import Poll, Reroute
from fabroute.server.routing.request import Request
from fabroute.server.routing.selection import choose
from fabroute.server.routing.settings import PolicySettings
from fabroute.server.routing.state.in_flight.description import Promise
from fabroute.server.routing.state.picture import Picture

# One poll routes only this many carriers anew, those with the most to gain. The next poll gets to the others.
_MOST_ROUTED = 200


class _Saving(NamedTuple):
    # The carrier's own saving in seconds, including the cost of full nodes, and the saving in delay to
    # others.
    own: float
    for_others: float = 0.0

    @property
    def total(self) -> float:
        return self.own + max(self.for_others, 0.0)

    @property
    def stated(self) -> float:
        """A carrier that gains is told its own gain, which its time of arrival will show."""
        return self.own if self.own > 0 else self.total


class Reroutes:
    def __init__(self, policy: PolicySettings, names: Names, generator: Generator) -> None:
        self._policy, self._names, self._generator = policy, names, generator

    def choose(
        self,
        carriers: Sequence[MovingCarrier],
        poll: Poll,
        picture: Picture,
        score: Callable[[Request, Picture], Steps[None, None, list[CandidateScore]]],
    ) -> Iterator[None]:
        """Fill in the reroutes. Yields after each short step.

        A quick search finds the carriers that may gain. Each of those is then routed as SelectRoute would
        route it, largest gain first, assuming that the carriers before it take their new routes.
        """
        hopeful = []
        for carrier in (each for each in carriers if _may_turn(each, poll, picture)):
            request, seen = self._request(carrier, picture), picture.seen_by([carrier.viewpoint(picture)])
            if (hope := self._generator.saving_in_sight(request, seen, carrier.edges_ahead)) > 0:
                hopeful.append((-hope, carrier.command.command_id, carrier, request))
            yield
        owners = picture.traffic.commands["owner"].tolist()
        for _, _, carrier, request in sorted(hopeful, key=lambda each: each[:2])[:_MOST_ROUTED]:
            own = picture.without_owner(owners[carrier.number], carrier.starts_in)
            own.traffic  # noqa: B018 - the forecast is a step of its own.
            yield
            candidates = yield from score(request, own)
            chosen = choose(candidates, request, self._policy).selected
            if chosen and (saving := self._saving(carrier, request, chosen, candidates)).total > 0:
                graph, route = picture.reference.graph, carrier.command.route
                edges = [
                    graph.edge_of(*ends, device)
                    for ends, device in zip(pairwise(chosen.path), chosen.edge_devices, strict=True)
                ]
                carrier.delivery.reroute = Reroute(
                    (*route[: carrier.begun], *chosen.path),
                    saving.stated,
                    _reason(carrier, edges, saving, own),
                )
                picture = picture.with_plan(carrier.number, [*carrier.edges[: carrier.begun], *edges])
            yield

    def _request(self, carrier: MovingCarrier, picture: Picture) -> Request:
        """Build the request that the MCS would send from the first node where the route can still change."""
        command, ahead = carrier.command, carrier.route_ahead
        # Any port of the equipment that it was sent to is allowed. The request's alternatives are not logged.
        equipment = picture.reference.graph.equipment
        named = (each.destination for each in command.sources)
        destination = next(
            (name for name in named if name and ahead[-1] in equipment.get(name, ())), ahead[-1]
        )
        request = Request(
            command.command_id,
            ahead[0],
            destination,
            picture.moment,
            command.carrier_type,
            command.priority,
            promise.deadline if (promise := command.promise) else None,
            visited=[*command.visited, *command.route[: carrier.begun]],
            current_route=ahead,
            carrier_id=command.carrier_id,
        )
        return self._names.resolved(request)

    def _saving(
        self,
        carrier: MovingCarrier,
        request: Request,
        chosen: CandidateScore,
        candidates: Sequence[CandidateScore],
    ) -> _Saving:
        """Return no saving if the gain is not clear."""
        if carrier.score is None:
            return _Saving(math.inf)
        route = tuple(request.current_route)
        current = next((c for c in candidates if c.status is Status.SCORED and tuple(c.path) == route), None)
        if current is None or current is chosen:
            # The choice did not compare the route as planned: that route was refused, or was scored with
            # another car.
            clear = chosen.total_p90_seconds < carrier.score.total_seconds
            same = current is chosen and tuple(chosen.edge_devices) == tuple(carrier.score.edge_devices)
            return _Saving(carrier.score.total_seconds - chosen.total_seconds if clear and not same else 0.0)
        before, after = route_costs([current, chosen], request, self._policy)
        own = before.time + before.full_nodes - after.time - after.full_nodes
        # A wait for the one move ahead is no jam, and does not justify a detour for the sake of others.
        if not any(map(gt, current.edge_queue_seconds, current.edge_transfer_seconds)):
            return _Saving(own)
        return _Saving(own, before.delay_to_others - after.delay_to_others)


def _may_turn(carrier: MovingCarrier, poll: Poll, picture: Picture) -> bool:
    command, expected_at = carrier.command, carrier.delivery.expected_at
    if not carrier.edges_ahead or min(carrier.edges) < 0 or command.chance < 0.5:
        return False
    if not poll.may_reroute(command.set_out_at):
        return False
    # After a carrier has asked again, leave it alone while it is within that answer's P90. Otherwise it could
    # be sent back and forth, or repeatedly offered a route that the MCS's `closed` list forbids.
    calls = command.calls
    if expected_at is not None and calls and calls[-1].asked_again:
        p90_at = Promise.of(calls[-1]).p90_at
        return p90_at is None or expected_at > p90_at
    return True


def _reason(carrier: MovingCarrier, edges: Sequence[int], saving: _Saving, picture: Picture) -> str:
    ahead = carrier.edges_ahead
    trouble = obstacle_avoided(ahead, edges, carrier.starts_in, picture) or crowd_avoided(
        ahead, edges, picture
    )
    cause = "Its present route is slower." if saving.own > 0 else "It would hold up other carriers."
    cause = f"On its present route, {trouble}." if trouble else cause
    turn = next((new for old, new in zip(carrier.edges_ahead, edges, strict=False) if old != new), edges[-1])
    where = f"The new route leaves it at {picture.reference.graph.edges[turn][0]}"
    if saving.own <= 0:
        return f"{cause} {where}. It is no quicker for this carrier, but it saves the others more."
    return f"{cause} {where}" + ("." if math.isinf(saving.own) else f", and saves about {saving.own:,.0f} s.")
