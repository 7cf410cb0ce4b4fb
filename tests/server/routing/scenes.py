"""Logs, models and plant states for the method's tests."""

import random
from dataclasses import replace
from functools import cache
from itertools import pairwise

from fabroute.server.routing.network.counting import build_reference
from fabroute.server.routing.network.trips import known_trips, traversals_by_command
from fabroute.server.routing.records import DAY, HOUR, MINUTE, SECOND, Command, Decision, Log, Traversal
from fabroute.server.routing.settings import MethodSettings
from fabroute.server.routing.state.plant_state import PlantState
from fabroute.server.routing.training.model_fit import fit, prepare
from tests.plants import small_run

QUICK = MethodSettings(max_trees=40, folds=2)
T0 = 20_000 * DAY


@cache
def late_run():
    """The small plant's log, with a tenth of its rows recorded up to five minutes late."""
    run, chance = small_run(), random.Random(1)

    def delayed(rows, own):
        return [
            row._replace(recorded_at=getattr(row, own) + chance.randrange(5 * MINUTE))
            if chance.random() < 0.1
            else row
            for row in rows
        ]

    return replace(
        run,
        commands=delayed(run.commands, "decided_at"),
        traversals=delayed(run.traversals, "completed_at"),
        events=delayed(run.events, "observed_at"),
    )


def until():
    return late_run().end - 2 * HOUR


@cache
def prepared():
    return prepare(late_run().log(), until(), QUICK)


@cache
def trained():
    return fit(prepared(), QUICK)


def state_of(log, reference):
    """The whole log at once, its future included."""
    state = PlantState(reference)
    commands = {command.command_id: command for command in log.commands}
    traversals = traversals_by_command(log.traversals)
    for key in dict.fromkeys([*commands, *traversals, *(decision.command_id for decision in log.decisions)]):
        decisions = [decision for decision in log.decisions if decision.command_id == key]
        state.put_command(key, commands.get(key), traversals.get(key, ()), decisions)
    state.put_minutes(0, 2**60, log.buckets)
    state.put_readings(0, 2**60, log.readings)
    state.put_closures(log.closures)
    return state


def at(seconds):
    return T0 + int(seconds * SECOND)


def command(command_id, seconds, path, **more):
    return Command(command_id, at(seconds), path[0], path[-1], tuple(path), **more)


def move(command_id, seq, edge, queued, started, completed, device=None, **more):
    """Times are seconds from T0, or None."""
    times = (None if time is None else at(time) for time in (queued, started, completed))
    return Traversal(command_id, seq, edge[0], edge[1], device, *times, **more)


def advice_of(request, score, **more):
    """The decision that a server would log if it chose this candidate."""
    promised = ("total_seconds", "total_p90_seconds", "model_seconds", "model_p90_seconds")
    times = {name: getattr(score, name) for name in promised}
    at = request.decision_time
    return Decision(request.command_id, at, at, request.origin, tuple(score.path), **times | more)


def trips_along(paths, seconds=None, devices=None):
    """One unhindered command for each path. An edge takes its `seconds`, or else ten."""
    log = Log()
    for number, path in enumerate(paths):
        now = 1000 * number
        log.commands.append(command(f"c{number}", now, path))
        for seq, edge in enumerate(pairwise(path)):
            name = "".join(edge)
            end = now + (seconds or {}).get(name, 10)
            log.traversals.append(move(f"c{number}", seq, edge, now, now, end, (devices or {}).get(name)))
            now = end
    return log


def reference_of(log, **settings):
    end = max(row.completed_at for row in log.traversals) + 1
    return build_reference(log, known_trips(log, 0, end), end, MethodSettings(**settings))
