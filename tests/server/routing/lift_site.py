"""A site with a fast way from A to B, through a lift, and a slower way round. Times are seconds from T0."""

import random
from dataclasses import replace
from functools import cache
from itertools import pairwise

from fabroute.server.routing.records import Event, Log
from fabroute.server.routing.request import Request
from fabroute.server.routing.router import Router
from fabroute.server.routing.settings import MethodSettings, PolicySettings
from fabroute.server.routing.training.model_fit import train
from tests.server.routing.scenes import at, command, move, state_of

BY_LIFT, ROUND, ELSEWHERE = ("A", "IN", "OUT", "B"), ("A", "R", "B"), ("X", "Y")
LIFT = ("IN", "OUT")
# Each edge's device and seconds. The lift's way takes 60 s, and the way round 150.
EDGES = {
    ("A", "IN"): ("FEED", 10),
    LIFT: ("LIFT", 40),
    ("OUT", "B"): ("DRAIN", 10),
    ("A", "R"): ("BELT-1", 75),
    ("R", "B"): ("BELT-2", 75),
    ELSEWHERE: ("OTHER", 20),
}
HOUR = 3600
BUILT = 24 * HOUR
TINY = MethodSettings(max_trees=15, learning_rate=0.2, folds=2, graph_block=False, context_block=False)


def drive(log, name, start, path, edges=EDGES, waits=(), **about):
    """One command, delivered. Each edge takes its time to within a tenth, after a wait of up to two
    seconds."""
    chance = random.Random(name)
    log.commands.append(command(name, start, path, **about))
    for seq, pair in enumerate(pairwise(path)):
        device, seconds = edges[pair]
        began = start + chance.uniform(0, 2) + dict(waits).get(pair, 0)
        ended = began + seconds * chance.uniform(0.9, 1.1)
        log.traversals.append(move(name, seq, pair, start, began, ended, device))
        start = ended
    return start


def traffic(start=0, end=BUILT, routes=(BY_LIFT, BY_LIFT, BY_LIFT, ROUND), edges=EDGES, log=None):
    """A command every four minutes, and one elsewhere in the plant."""
    log = log or Log()
    for number, time in enumerate(range(start, end - 240, 240)):
        drive(log, f"c{time}", time, routes[number % len(routes)], edges, carrier_id=f"K{number % 50}")
        drive(log, f"x{time}", time + 100, ELSEWHERE)
    return log


def build(log, until=BUILT):
    return train(log, at(until), TINY).model


@cache
def calm_model():
    return build(traffic())


def later(seconds, start=BUILT):
    """A log in which only the rest of the plant moves, which keeps the feeds alive."""
    log = Log()
    for time in range(start - 600, seconds - 30, 120):
        drive(log, f"alive{time}", time, ELSEWHERE)
    return log


def waiting(log, since, count=3, **about):
    """Carriers that have reached the lift, a second apart, and not been seen since."""
    for number in range(count):
        name = f"waiting{since}-{number}"
        log.commands.append(command(name, since + number - 11, BY_LIFT, **about))
        log.traversals.append(
            move(name, 0, ("A", "IN"), since + number - 11, since + number - 10, since + number, "FEED")
        )
    return log


def reading(log, seconds, node, kind, value):
    log.readings.append(Event(at(seconds), node, None, kind, value))
    return log


def ask(model, log, seconds, policy=None, **asked):
    request = replace(Request("asker", "A", "B", at(seconds)), **asked)
    return Router(model, policy or PolicySettings()).select(request, state_of(log, model.reference))


def way(model, log, seconds, policy=None, **asked):
    selected = ask(model, log, seconds, policy, **asked).selected
    return selected and tuple(selected.path)
