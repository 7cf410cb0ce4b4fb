"""Routing by the code that serves requests, fed with the rows that the simulated plant writes."""

from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass, field

from fabroute.jobs.simulation.engine.demand import Order
from fabroute.jobs.simulation.engine.run import Run
from fabroute.jobs.simulation.fitting.twin import Twin
from fabroute.jobs.simulation.policies.rivals import StaticRouting
from fabroute.server.routing.answer import Answer
from fabroute.server.routing.records import MINUTE, Command, Decision, Traversal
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

    def __init__(self, twin: Twin, router: Router, lag: int = 0) -> None:
        """Each row reaches the router `lag` microseconds after its own time."""
        self.decisions: list[Decision] = []
        self._router, self._lag = router, lag
        self._fallback = StaticRouting(twin)
        self._state = PlantState(router.model.reference)
        self._rows: dict[str, _Rows] = {}
        self._commands_read = self._traversals_read = self._events_read = 0

    def route(self, request: Request, order: Order, run: Run) -> Sequence[str]:
        selected = self.answer(request, run).selected
        return selected.path if selected else self._fallback.route(request, order, run)

    def answer(self, request: Request, run: Run) -> Answer:
        self._read_commands(run)
        self._read_telemetry(run, request.decision_time)
        self._state.forget_before(request.decision_time)
        answer = self._router.select(request, self._state)
        path = answer.selected.path if answer.selected else ()
        decision = Decision(
            request.command_id, request.decision_time, len(self.decisions), request.origin, path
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
            rows.command = command._replace(recorded_at=self._recorded_at(command.decided_at))
            changed[command.command_id] = None
        for row in run.traversals[self._traversals_read :]:
            late = row._replace(recorded_at=self._recorded_at(row.completed_at)) if self._lag else row
            self._rows[row.command_id].traversals.append(late)
            changed[row.command_id] = None
        self._commands_read, self._traversals_read = len(run.commands), len(run.traversals)
        for command_id in changed:
            rows = self._rows[command_id]
            self._state.put_command(command_id, rows.command, rows.traversals, rows.decisions)

    def _read_telemetry(self, run: Run, now: int) -> None:
        end = now // MINUTE * MINUTE
        unread = bisect_left(run.events, end, self._events_read, key=lambda event: event.observed_at)
        events = run.events[self._events_read : unread]
        self._events_read = unread
        if events:
            if self._lag:
                events = [event._replace(recorded_at=event.observed_at + self._lag) for event in events]
            self._state.put_minutes(events[0].observed_at // MINUTE * MINUTE, end, roll_up(events))
