"""Feeds a log into a PlantState as the decision time advances."""

from collections import defaultdict, deque
from operator import attrgetter

from fabroute.server.routing.network.reference import Reference
from fabroute.server.routing.network.trips import traversals_by_command
from fabroute.server.routing.records import HOUR, MINUTE, Bucket, Decision, Log
from fabroute.server.routing.state.plant_state import PlantState


class Replay:
    """Only rows near the decision time are loaded, so the cost of a step does not grow with the log."""

    def __init__(self, log: Log, reference: Reference, *, telemetry_only: bool = False) -> None:
        self._reference = reference
        self._state = PlantState(reference)
        self._commands = {} if telemetry_only else {command.command_id: command for command in log.commands}
        self._traversals = traversals_by_command(() if telemetry_only else log.traversals)
        self._decisions: defaultdict[str, list[Decision]] = defaultdict(list)
        for decision in () if telemetry_only else log.decisions:
            self._decisions[decision.command_id].append(decision)
        self._buckets: defaultdict[int, list[Bucket]] = defaultdict(list)
        for bucket in log.buckets:
            self._buckets[bucket.minute].append(bucket)
        self._minutes_due = deque(sorted(self._buckets))
        self._readings_due = deque(
            sorted(() if telemetry_only else log.readings, key=attrgetter("observed_at"))
        )
        self._state.put_closures(() if telemetry_only else log.closures)
        self._commands_due = deque(sorted(self._loading_times()))

    def at(self, moment: int) -> PlantState:
        """Advance to `moment`, which must not be earlier than in the last call."""
        state, readings, minute = self._state, [], moment // MINUTE * MINUTE
        while self._readings_due and self._readings_due[0].observed_at < minute:
            readings.append(self._readings_due.popleft())
        if readings:
            state.put_readings(readings[0].observed_at, minute, readings)
        oldest = moment - self._reference.command_lookback
        if self._commands_due and self._commands_due[0][0] + HOUR < oldest:
            oldest = state.moves_needed_from(moment)
        while self._commands_due and self._commands_due[0][0] <= moment:
            active_at, key = self._commands_due.popleft()
            if active_at + HOUR >= oldest:
                state.put_command(
                    key, self._commands.get(key), self._traversals.get(key, ()), self._decisions.get(key, ())
                )
        while self._minutes_due and self._minutes_due[0] < moment:
            minute = self._minutes_due.popleft()
            if minute >= moment - self._reference.telemetry_lookback:
                state.put_minutes(minute, minute + MINUTE, self._buckets[minute])
        state.forget_before(moment)
        return state

    def _loading_times(self) -> list[tuple[int, str]]:
        """Return when to load each command: at its first activity, and again in each later hour with
        activity.
        """
        due = []
        for key in self._commands.keys() | self._traversals.keys() | self._decisions.keys():
            times = [row.completed_at for row in self._traversals.get(key, ())]
            times += [decision.decision_time for decision in self._decisions.get(key, ())]
            if key in self._commands:
                times.append(self._commands[key].decided_at)
            last = None
            for time in sorted(times):
                if last is None or time > last + HOUR:
                    due.append((time, key))
                    last = time
        return due
