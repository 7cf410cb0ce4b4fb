"""The whole story on a made-up plant, from its log to a report."""

import tempfile
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from sqlalchemy import Engine

from fabroute.jobs.rebuild.building import Rebuilt, rebuild
from fabroute.jobs.settings import Settings
from fabroute.jobs.simulation.engine.demand import Order
from fabroute.jobs.simulation.engine.durations import Duration
from fabroute.jobs.simulation.engine.event_loop import draw_shift, simulate
from fabroute.jobs.simulation.engine.plant import Plant
from fabroute.jobs.simulation.fitting.twin import fit_twin
from fabroute.jobs.simulation.made_up.builder import START, with_route_master
from fabroute.jobs.simulation.made_up.export import write_run
from fabroute.jobs.simulation.made_up.plants import small_fab
from fabroute.jobs.simulation.policies.rivals import LoggedRouting
from fabroute.jobs.simulation.policies.shortest import HabitualDispatcher
from fabroute.jobs.simulation.study.comparison import compare
from fabroute.jobs.simulation.study.lineup import FABROUTE, ORDER_COUNT, Lineup, workers
from fabroute.jobs.simulation.study.outcomes import Comparison, Design
from fabroute.jobs.whatif.enquiry import Effort, Enquiry, WhatIf
from fabroute.jobs.whatif.scenario import Scenario
from fabroute.server.routing.model import Model
from fabroute.server.routing.records import HOUR, MINUTE, SECOND
from fabroute.server.routing.training.preparation import Progress
from fabroute.server.running import LocalServer, local_server
from fabroute.storage.connection.database import open_database
from fabroute.v1 import routing_pb2 as pb

ORIGIN, DESTINATION = "ETCH-1", "LITHO-1"
LIFTS = ("LIFT-A", "LIFT-C", "LIFT-B")
HOURS, LEARNED_HOURS = 30, 24
# Built without the environment, so that nothing set for a real site reaches the demo.
# Small boosters are enough for a plant this small, and save time.
SETTINGS = Settings.model_construct(max_trees=60, learning_rate=0.15, folds=2)

_BREAKDOWNS_A_DAY, _BREAKDOWN = 6, Duration(1200, "lognormal", 0.6)
_DESIGN = Design(replications=4, hours=8, policies=(ORDER_COUNT, FABROUTE))
_SHADOW_HOURS, _WHAT_IF_HOURS = 2, 2 * HOURS
_CALL_SECONDS = 30


def demo_plant() -> Plant:
    """The small fab with its route master. Its lifts break down often, and nothing else does."""
    plant = with_route_master(small_fab())
    resources = {
        name: replace(
            resource, incidents_per_hour=name.startswith("LIFT") * _BREAKDOWNS_A_DAY / 24, incident=_BREAKDOWN
        )
        for name, resource in plant.resources.items()
    }
    return replace(plant, resources=resources)


class Scene(NamedTuple):
    at: int
    # The carriers waiting for each of LIFTS, or riding it.
    queues: list[int]
    answer: pb.SelectRouteResponse


class Story:
    """Its steps run in the order in which they are written."""

    def __init__(self, engine: Engine) -> None:
        self.engine, self.plant = engine, demo_plant()
        self._shift = draw_shift(self.plant, 0, START, HOURS)
        self._whole = simulate(self.plant, self._shift, HabitualDispatcher(self.plant))
        self.run = self._whole.before(self._shift.end)
        self._until = START + LEARNED_HOURS * HOUR

    def learn(self, progress: Progress) -> Rebuilt:
        progress("Loading the made-up logs")
        write_run(self.engine, self.run)
        progress("Building a model")
        return rebuild(self.engine, SETTINGS, self._until)

    def ask(self) -> tuple[Scene, Scene]:
        """The same move at a calm and at a congested moment, both later than all that the model learned."""
        queues = self._lift_queues()
        trips = [(each.order.at, each.completed_at) for each in self._whole.deliveries]
        calm = min(queues, key=lambda at: sum(began <= at < ended for began, ended in trips))
        congested = max(queues, key=lambda at: queues[at][0] - sum(queues[at][1:]))
        with local_server(self.engine, SETTINGS) as server:
            move = pb.Command(origin=ORIGIN, destination=DESTINATION)
            first, second = (
                Scene(at, queues[at], _select(server, at, pb.SelectRouteRequest(command=move, dry_run=True)))
                for at in (calm, congested)
            )
            self._shadow(server)
        return first, second

    def played_out(self, at: int, path: Sequence[str]) -> float:
        """The seconds that one more carrier really takes by this path, with the traffic as logged."""
        added = Order(at, path[0], path[-1], logged_path=tuple(path))
        logged = [
            order._replace(logged_path=command.path)
            for order, command in zip(self._shift.orders, self._whole.commands, strict=True)
            if order.at < at + HOUR
        ]
        shift = replace(self._shift, orders=sorted([*logged, added], key=lambda order: order.at))
        deliveries = simulate(self.plant, shift, LoggedRouting()).deliveries
        return next(each.completed_at - at for each in deliveries if each.order is added) / SECOND

    def compare(self, model: Model) -> Comparison:
        twin = fit_twin(self.run.log(), self._until, SETTINGS.method)
        with workers(Lineup(twin, {FABROUTE: model}, SETTINGS.policy), 1) as team:
            return compare(team, _DESIGN)

    def what_if(self) -> WhatIf:
        """One more car in the lift that carriers wait for most."""
        waited = Counter[str]()
        for row in self.run.traversals:
            waited[row.device or ""] += (row.started_at or 0) - (row.queued_at or 0)
        lift = max(LIFTS, key=waited.__getitem__)
        enquiry = Enquiry.fitted(self.run.log(), self.run.end, SETTINGS.method)
        change = Scenario(servers=((lift, self.plant.resources[lift].servers + 1),))
        return enquiry.ask(change, Effort(hours=_WHAT_IF_HOURS, workers=1))

    def _lift_queues(self) -> dict[int, list[int]]:
        rides = [
            [(row.queued_at or 0, row.completed_at) for row in self._whole.traversals if row.device == lift]
            for lift in LIFTS
        ]
        return {
            at: [sum(joined <= at < left for joined, left in lift) for lift in rides]
            for at in range(self._until, self.run.end, MINUTE)
        }

    def _shadow(self, server: LocalServer) -> None:
        """Advise on the last commands as a site on trial would ask, which gives the report its decisions."""
        for row in self.run.commands:
            if row.decided_at >= self.run.end - _SHADOW_HOURS * HOUR:
                command = pb.Command(
                    command_id=row.command_id, origin=row.origin, destination=row.destination
                )
                _select(server, row.decided_at, pb.SelectRouteRequest(command=command, shadow=True))


@contextmanager
def story() -> Iterator[Story]:
    """Yield a story in a temporary database, which is deleted afterwards."""
    with (
        tempfile.TemporaryDirectory(prefix="fabroute-demo-") as folder,
        open_database(None, Path(folder)) as engine,
    ):
        yield Story(engine)


def _select(server: LocalServer, at: int, request: pb.SelectRouteRequest) -> pb.SelectRouteResponse:
    request.decision_time.FromMicroseconds(at)
    return server.stub.SelectRoute(request, timeout=_CALL_SECONDS)
