"""Converts a command's plans to step rows."""

from collections.abc import Sequence
from typing import NamedTuple

from fabroute.server.routing.feeds import COMMANDS
from fabroute.server.routing.network.reference import Reference
from fabroute.server.routing.records import COMPLETED, LONG_AGO, NEVER, Traversal, known_from
from fabroute.server.routing.state.in_flight.rows import CommandEvidence
from fabroute.server.routing.state.in_flight.timeline import NO_STAY, Journey, Stay
from fabroute.server.routing.state.tuning import ADVICE_LASTS

# The fields of `rows.STEP`, in order.
Step = tuple[int, ...]


class Identity(NamedTuple):
    """The facts about a command that are copied into each of its rows in the ledger."""

    priority: int
    # Zero where the carrier is not known.
    carrier: int
    heard_at: int


class Steps:
    def __init__(self, reference: Reference) -> None:
        self._graph = reference.graph
        self._next_cars: list[int] = reference.graph.next_car.tolist()
        self._expiry = reference.expiry
        self._logs_commands = COMMANDS in reference.silence_limits
        self._onward = reference.onward_moves
        self._usual_priority = reference.service_order.usual_priority

    def planned(self, journey: Journey, owner: int, identity: Identity) -> list[Step]:
        graph, plan, pairs = self._graph, journey.plan, journey.edges
        named = plan.decision.devices if plan.decision else None
        devices = named if named and len(named) == len(pairs) else [""] * len(pairs)
        about = (*identity, graph.node_index.get(plan.path[-1], -1), -1)
        planned, steps = CommandEvidence.PLAN.value, list[Step]()
        evidence = CommandEvidence.ADVICE.value if self._is_mere_advice(journey) else planned
        for place, stay in enumerate(self.stays(journey, 0, len(pairs))):
            edge = graph.edge_index.get(pairs[place], -1)
            several = edge >= 0 and self._next_cars[edge] != edge
            if several:
                edge = graph.edge_of(*pairs[place], devices[place])
            any_car = several and not devices[place]
            steps.append((*stay, edge, len(pairs) - place - 1, owner, any_car, evidence, *about))
            evidence = planned
        return steps

    def stays(self, journey: Journey, first: int, end: int) -> list[Stay]:
        stays = journey.stays[first:end]
        if first == 0 and self._is_mere_advice(journey):
            start, until, since = stays[0]
            stays[0] = start, min(until, journey.plan.made_at + ADVICE_LASTS + 1), since
        return stays

    def guessed(self, owner: int, rows: Sequence[Traversal], planned_from: int) -> list[Step]:
        """With no plan, assume that a carrier continues as most others did from the edge that it last
        finished.
        """
        if self._onward is None:
            return []
        graph, unknown = self._graph, (self._usual_priority, 0, NEVER, -1)
        starts = [known_from(row.completed_at, row.recorded_at) + 1 for row in rows]
        steps: list[Step] = []
        newest = LONG_AGO
        for row, start, following in zip(rows, starts, [*starts[1:], NEVER], strict=False):
            finished = graph.edge_of(row.from_node, row.to_node, row.device)
            end, newest = (
                min(following, planned_from, row.completed_at + self._expiry + 1),
                max(newest, row.completed_at),
            )
            if finished < 0 or row.outcome != COMPLETED or row.completed_at < newest or start >= end:
                continue
            route = self._onward.likely_route(finished)
            for place, edge in enumerate(route):
                stay = NO_STAY if place else (start, end, row.completed_at)
                any_car = self._next_cars[edge] != edge
                steps.append(
                    (
                        *stay,
                        edge,
                        len(route) - place - 1,
                        owner,
                        any_car,
                        CommandEvidence.HABIT,
                        *unknown,
                        finished,
                    )
                )
        return steps

    def _is_mere_advice(self, journey: Journey) -> bool:
        return self._logs_commands and not journey.plan.command
