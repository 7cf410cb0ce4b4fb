"""A decision in the twin is the one that the server makes from the same rows."""

from dataclasses import replace

import pytest

from fabroute.jobs.simulation.engine.event_loop import draw_shift, simulate
from fabroute.jobs.simulation.engine.plant import Stop
from fabroute.jobs.simulation.policies.learned import LearnedRouting
from fabroute.jobs.simulation.study.lineup import FABROUTE, Entrant
from fabroute.server.routing.model import FORMAT_VERSION
from fabroute.server.routing.records import MINUTE, SECOND
from fabroute.server.running import local_server
from fabroute.storage.ingest.loading import copy_rows
from fabroute.storage.models import save_model
from fabroute.v1 import routing_pb2 as pb
from tests.jobs.simulation.toys import small_arena
from tests.plants import small_run
from tests.server.serving import insert

FIGURES = ("queue_seconds", "transfer_seconds", "total_p90_seconds", "delay_to_others_seconds")


class AskBoth(LearnedRouting):
    """Feeds the tables as the plant runs, and puts every request to the server too."""

    def __init__(self, arena, lag, engine, stub):
        super().__init__(arena.twin, arena.router(Entrant(FABROUTE)), lag)
        self.lag, self.engine, self.stub = lag, engine, stub
        self.written, self.pairs = {}, []

    def answer(self, request, run):
        feeds = (
            ("transport_command", run.commands, "decided_at"),
            ("edge_traversal", run.traversals, "completed_at"),
            ("telemetry_event", run.events, "observed_at"),
        )
        with self.engine.begin() as connection:
            for table, rows, own_time in feeds:
                fresh, self.written[table] = rows[self.written.get(table, 0) :], len(rows)
                if self.lag:
                    fresh = [row._replace(recorded_at=getattr(row, own_time) + self.lag) for row in fresh]
                if fresh:
                    copy_rows(connection, table, fresh)
        self.pairs.append((super().answer(request, run), self.stub.SelectRoute(message(request), timeout=30)))
        return self.pairs[-1][0]


def message(request):
    command = pb.Command(
        command_id=request.command_id,
        origin=request.origin,
        destination=request.destination,
        carrier_type=request.carrier_type,
        priority=request.priority,
        visited=request.visited,
    )
    if request.current_route:
        command.current_route.nodes.extend(request.current_route)
    command.deadline.FromMicroseconds(request.deadline)
    asked = pb.SelectRouteRequest(command=command)
    asked.decision_time.FromMicroseconds(request.decision_time)
    return asked


@pytest.mark.parametrize("lag", [0, 30 * SECOND])
def test_a_decision_in_the_twin_equals_the_one_over_grpc_and_sql(engine, lag):
    arena = small_arena()
    model, plant = arena.models[FABROUTE], arena.twin.plant
    save_model(engine, model.to_bytes(), format_version=FORMAT_VERSION, until=model.until)
    layout = small_run()
    for table, rows in (("node", layout.nodes), ("edge", layout.edges), ("device", layout.devices)):
        insert(engine, table, rows)
    shift = draw_shift(plant, 1, model.until, hours=0.5, load=1.3)
    shift = replace(
        shift,
        orders=[order._replace(deadline=order.at + 4 * MINUTE) for order in shift.orders],
        stops=[Stop("LIFT-A", shift.start + 10 * MINUTE, shift.start + 20 * MINUTE)],
    )
    with local_server(engine) as server:
        both = AskBoth(arena, lag, engine, server.stub)
        simulate(plant, shift, both, ask_at_relays=True)

    assert sum(len(ours.candidates) > 1 and ours.selected is not None for ours, _ in both.pairs) > 40
    for ours, served in both.pairs:
        assert served.outcome == ours.outcome
        assert tuple(served.selected.path.nodes) == (tuple(ours.selected.path) if ours.selected else ())
        for mine, theirs in zip(ours.candidates, served.candidates, strict=True):
            assert tuple(theirs.path.nodes) == tuple(mine.path)
            assert [getattr(theirs, name) for name in FIGURES] == [getattr(mine, name) for name in FIGURES]
            assert (list(theirs.risks), theirs.miss_probability) == (
                list(mine.risks),
                mine.miss_probability or 0,
            )
