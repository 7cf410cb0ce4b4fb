"""Routing by the code that serves requests, fed with the rows that the simulated plant writes."""

from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from fabroute.jobs.simulation.engine.demand import Order
from fabroute.jobs.simulation.engine.route_map import Route
from fabroute.jobs.simulation.engine.run import Run
from fabroute.jobs.simulation.fitting.twin import Twin
from fabroute.jobs.simulation.policies.rivals import StaticRouting
from fabroute.server.routing.answer import Answer
from fabroute.server.routing.deliveries.delivery import OpenDelivery, Poll, StaleData
from fabroute.server.routing.records import (
    CRANE_DOWN,
    MINUTE,
    READING_KINDS,
    Command,
    Decision,
    Event,
    Traversal,
)
from fabroute.server.routing.request import Request
from fabroute.server.routing.router import Router
from fabroute.server.routing.state.buckets import roll_up
from fabroute.server.routing.state.plant_state import PlantState


@dataclass
class _Rows:
    command: Command | None = None
    traversals: list[Traversal] = field(default_factory=list)
    decisions: list[Decision] = field(default_factory=list)


class LearnedRouting:
    """For one run. On a fallback the carrier takes the static route, as an MCS would."""

    def __init__(self, twin: Twin, router: Router, lag: int = 0, told: bool = True) -> None:
        """Each row reaches the router `lag` microseconds after its own time.

        Unless `told`, it hears of no closure, stock, priority or alternative destination.
        """
        self.decisions: list[Decision] = []
        self._router, self._lag, self._told = router, lag, told
        self._logs_commands = twin.logs_commands
        self._fallback = StaticRouting(twin)
        self.state = PlantState(router.model.reference)
        self._rows: dict[str, _Rows] = {}
        self._commands_read = self._traversals_read = self._events_read = self._readings_read = 0

    def route(self, request: Request, order: Order, run: Run) -> Sequence[str]:
        selected = self.answer(request, run).selected
        if selected:
            return Route.by(selected.path, selected.edge_devices)
        return self._fallback.route(request, order, run)

    def poll(self, now: int, run: Run) -> Sequence[str]:
        return [each.command.command_id for each in self.deliveries(now, run) if each.reroute]

    def deliveries(self, now: int, run: Run) -> list[OpenDelivery]:
        self.catch_up(run, now)
        try:
            return self._router.deliveries(Poll(now), self.state)
        except StaleData:
            return []

    def catch_up(self, run: Run, now: int) -> None:
        """Bring `state` up to this moment."""
        if self._told and not self.decisions:
            self.state.put_closures(run.closures)
        self._read_commands(run)
        self._read_telemetry(run, now)
        self._read_readings(run, now)
        self.state.forget_before(now)

    def answer(self, request: Request, run: Run) -> Answer:
        self.catch_up(run, request.decision_time)
        if not self._told:
            request = replace(request, priority=None, alternatives=())
        answer = self._router.select(request, self.state)
        chosen = answer.selected
        decision = Decision(
            request.command_id,
            request.decision_time,
            len(self.decisions),
            request.origin,
            chosen.path if chosen else (),
            chosen.edge_devices if chosen else None,
            request.carrier_id,
            request.priority,
            request.asks_again,
            answer.waiting_since,
            chosen.total_seconds if chosen else None,
            chosen.total_p90_seconds if chosen else None,
            request.deadline,
            request.destination,
            request.carrier_type,
            model_seconds=chosen.model_seconds if chosen else None,
            model_p90_seconds=chosen.model_p90_seconds if chosen else None,
        )
        self.decisions.append(decision)
        # The state gets it with the next call, together with the command's own row.
        self._rows.setdefault(request.command_id, _Rows()).decisions.append(decision)
        return answer

    def _recorded_at(self, own_time: int) -> int | None:
        return own_time + self._lag if self._lag else None

    def _read_commands(self, run: Run) -> None:
        changed = dict.fromkeys(decision.command_id for decision in self.decisions[-1:])
        for command in run.commands[self._commands_read :]:
            rows = self._rows.setdefault(command.command_id, _Rows())
            if self._logs_commands:
                priority = command.priority if self._told else None
                rows.command = command._replace(
                    priority=priority, recorded_at=self._recorded_at(command.decided_at)
                )
            changed[command.command_id] = None
        for row in run.traversals[self._traversals_read :]:
            late = row._replace(recorded_at=self._recorded_at(row.completed_at)) if self._lag else row
            self._rows[row.command_id].traversals.append(late)
            changed[row.command_id] = None
        self._commands_read, self._traversals_read = len(run.commands), len(run.traversals)
        for command_id in changed:
            rows = self._rows[command_id]
            self.state.put_command(command_id, rows.command, rows.traversals, rows.decisions)

    def _read_telemetry(self, run: Run, now: int) -> None:
        end = now // MINUTE * MINUTE
        if events := self._events(run, self._events_read, end):
            self._events_read += len(events)
            self.state.put_minutes(events[0].observed_at // MINUTE * MINUTE, end, roll_up(events))

    def _read_readings(self, run: Run, now: int) -> None:
        events, kinds = (
            self._events(run, self._readings_read, now),
            READING_KINDS if self._told else (CRANE_DOWN,),
        )
        self._readings_read += len(events)
        if readings := [event for event in events if event.kind in kinds]:
            self.state.put_readings(readings[0].observed_at, now, readings)

    def _events(self, run: Run, first: int, before: int) -> list[Event]:
        events = run.events[
            first : bisect_left(run.events, before, first, key=lambda event: event.observed_at)
        ]
        return (
            [event._replace(recorded_at=event.observed_at + self._lag) for event in events]
            if self._lag
            else events
        )
