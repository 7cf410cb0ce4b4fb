"""Predicts when each carrier under way will arrive, by scoring the rest of its route like a candidate."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from fabroute.server.routing.answer import CandidateScore, Status
from fabroute.server.routing.deliveries.delivery import OpenDelivery
from fabroute.server.routing.deliveries.progress import begun_moves, queues_without
from fabroute.server.routing.model import Model
from fabroute.server.routing.network.paths import Paths
from fabroute.server.routing.prediction.path_figures import P90_DEVIATIONS
from fabroute.server.routing.records import SECOND
from fabroute.server.routing.request import Request
from fabroute.server.routing.scoring import score_paths
from fabroute.server.routing.settings import PolicySettings
from fabroute.server.routing.state.closures import FOR_EVER
from fabroute.server.routing.state.forecast import Outlook, Traveller
from fabroute.server.routing.state.health.outages import long_repair
from fabroute.server.routing.state.in_flight.description import OpenCommand
from fabroute.server.routing.state.picture import Picture
from fabroute.server.routing.state.plant_state import PlantState

# The number of edges scored in one step. It keeps a step shorter than a routing call.
_STEP_EDGES = 24


@dataclass(slots=True)
class MovingCarrier:
    """The working data of one delivery."""

    delivery: OpenDelivery
    # Its index in the picture's open commands.
    number: int
    # The edges of its route. The first `begun` of them can no longer be changed, and end in `starts_in`
    # seconds.
    edges: list[int]
    begun: int
    starts_in: float
    # The score of the rest of the route. None if no edge is left, or the route cannot be used.
    score: CandidateScore | None = None

    @property
    def command(self) -> OpenCommand:
        return self.delivery.command

    @property
    def edges_ahead(self) -> list[int]:
        return self.edges[self.begun :]

    @property
    def route_ahead(self) -> Sequence[str]:
        return self.command.route[self.begun :]

    def viewpoint(self, picture: Picture) -> tuple[Outlook, Traveller]:
        commands, routes, outlook = picture.traffic
        lines, visits = queues_without(outlook, commands, routes, self.number, self.begun)
        origin = picture.reference.graph.node_index.get(self.route_ahead[0], -1)
        traveller = picture.traveller_of(self.number, self.command.priority, origin, self.starts_in)
        return outlook._replace(lines=lines, visits=visits), traveller._replace(number=self.number)


def carriers(picture: Picture, commands: Sequence[tuple[int, OpenCommand]]) -> list[MovingCarrier]:
    """`commands` pairs each command with its index in the picture's open commands."""
    records, routes, _ = picture.traffic
    begun, edges = begun_moves(picture).tolist(), routes.tolist()
    firsts, ends = records["first"].tolist(), records["end"].tolist()
    return [
        MovingCarrier(OpenDelivery(command), number, edges[firsts[number] : ends[number]], *begun[number])
        for number, command in commands
    ]


class Arrivals:
    def __init__(self, model: Model, policy: PolicySettings) -> None:
        self._model = model
        # Estimate a route that a carrier already has, even if a new carrier would not be given it.
        self._policy = policy.model_copy(
            update={"longest_closure_wait_minutes": FOR_EVER / 2 / 60, "min_dynamic_support": 0}
        )
        self._enabled: list[bool] = model.reference.graph.enabled.tolist()

    def estimate(
        self, carriers: Sequence[MovingCarrier], state: PlantState, picture: Picture
    ) -> Iterator[None]:
        """Fill in each carrier's times. Yields after each short step."""
        batches: defaultdict[tuple[str | None, int | None], list[MovingCarrier]] = defaultdict(list)
        edges: defaultdict[tuple[str | None, int | None], int] = defaultdict(int)
        for carrier in carriers:
            ahead = carrier.edges_ahead
            if ahead and all(edge >= 0 and self._enabled[edge] for edge in ahead):
                # These are the only facts about a carrier that the features use, so batches are split by
                # them.
                kind = carrier.command.carrier_type, carrier.command.priority
                batches[kind].append(carrier)
                edges[kind] += len(ahead)
                if edges[kind] >= _STEP_EDGES:
                    del edges[kind]
                    self._score(batches.pop(kind), state, picture)
                    yield
            else:
                self._conclude(carrier, picture)
        for batch in batches.values():
            self._score(batch, state, picture)
            yield

    def _score(self, batch: Sequence[MovingCarrier], state: PlantState, picture: Picture) -> None:
        first, routes = batch[0].command, [carrier.route_ahead for carrier in batch]
        request = Request("", routes[0][0], routes[0][-1], picture.moment, first.carrier_type, first.priority)
        seen = picture.seen_by([carrier.viewpoint(picture) for carrier in batch])
        paths = Paths.of([carrier.edges_ahead for carrier in batch])
        scores = score_paths(self._model, self._policy, request, state, seen, routes, paths)
        for carrier, score in zip(batch, scores, strict=True):
            carrier.score = score if score.status is Status.SCORED else None
            self._conclude(carrier, picture)

    def _conclude(self, carrier: MovingCarrier, picture: Picture) -> None:
        delivery, score, promise = carrier.delivery, carrier.score, carrier.command.promise
        if score or not carrier.edges_ahead:
            held_up = _hidden_wait(carrier, picture)
            expected = carrier.starts_in + held_up + (score.total_seconds if score else 0.0)
            margin = score.total_p90_seconds - score.total_seconds if score else 0.0
            begun = max(_margin_of_begun_move(carrier, picture), P90_DEVIATIONS * held_up)
            p90 = expected + math.hypot(margin, begun)
            delivery.expected_at = picture.moment + round(expected * SECOND)
            delivery.p90_at = picture.moment + round(p90 * SECOND)
        elif min(carrier.edges_ahead) < 0:
            # The edge is unknown, so the carrier is late only if its promised time has already passed.
            delivery.late = bool(promise and promise.is_missed_by(picture.moment))
            return
        arrival = math.inf if delivery.expected_at is None else delivery.expected_at
        delivery.late = bool(promise and promise.is_missed_by(arrival))


def _hidden_wait(carrier: MovingCarrier, picture: Picture) -> float:
    """On a track, a move that has begun can still be held up, for about as long as the recent ones were."""
    free = picture.reference.free_transfers
    if not carrier.begun or free is None or math.isinf(free[edge := carrier.edges[carrier.begun - 1]]):
        return 0.0
    recent = picture.work.sums[picture.plant.edges["device"][edge], 0]
    return (
        max(int(recent["transfer"] - recent["usual_transfer"]), 0) / max(int(recent["finished"]), 1) / SECOND
    )


def _margin_of_begun_move(carrier: MovingCarrier, picture: Picture) -> float:
    """Return the seconds from the move's expected end to its P90. Its start and its length are both
    uncertain.
    """
    if not carrier.begun:
        return 0.0
    edge, plant = carrier.edges[carrier.begun - 1], picture.plant
    length, spread = plant.transfer.item(edge), plant.edges["spread"].item(edge)
    device = plant.edges["device"].item(edge)
    delay = plant.devices["delay"].item(device)
    # Python reads a record's fields by name only through a recarray.
    outage = picture.outlook.outages.view(np.recarray)[device]
    repair = long_repair(outage, 0.0) - carrier.starts_in if outage.chance else 0.0
    return max(P90_DEVIATIONS * math.hypot(length * spread, delay), repair)
