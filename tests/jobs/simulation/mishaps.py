"""Single runs in which something goes wrong or differs, for the tests and the closed-loop benchmark.

Each takes an arena and a trial, so that worker processes can run it, and returns named figures.
"""

from collections import Counter
from dataclasses import replace
from itertools import cycle, islice, pairwise

import numpy as np

from fabroute.jobs.simulation.engine.demand import Order
from fabroute.jobs.simulation.engine.event_loop import simulate
from fabroute.jobs.simulation.engine.plant import Stop
from fabroute.jobs.simulation.policies.learned import LearnedRouting
from fabroute.jobs.simulation.study.lineup import FABROUTE, score
from fabroute.jobs.simulation.study.performance import measure, measured
from fabroute.server.routing.records import HOUR, MINUTE, SECOND
from fabroute.server.routing.request import Request

LAG = 30 * SECOND
BATCH_SIZE = 12
STOP_MINUTES = 40
# Minutes from the stop's start.
STOP_WINDOWS = {"before": (-60, 0), "first 5 min": (0, 5), "stopped": (5, STOP_MINUTES), "after": (55, 115)}
# A deadline allows this multiple of the static path's usual time.
DEADLINE_FACTOR = 1.25


def undisturbed(arena, trial):
    scored = score(arena, trial)
    return _times(scored.metrics) | {"fallback %": 100 * scored.fallback_share}


def late_rows(arena, trial):
    """Only fabroute's rows are late."""
    return _times(measure(simulate(arena.twin.plant, _shift(arena, trial), _lagging(arena, trial))))


def batch(arena, trial):
    """Orders for one destination, all within a second, whose static paths share a device.

    fabroute's rows are late, so only its own decisions can tell it of the batch.
    """
    device, pairs = avoidable_device(arena)
    [(destination, _)] = Counter(destination for _, destination in pairs).most_common(1)
    origins = sorted({origin for origin, to in pairs if to == destination})
    shift = _shift(arena, trial, hours=0.75)
    at = shift.end - 30 * MINUTE
    added = [
        Order(at + number * SECOND // BATCH_SIZE, origin, destination)
        for number, origin in enumerate(islice(cycle(origins), BATCH_SIZE))
    ]
    shift = replace(shift, orders=sorted([*shift.orders, *added], key=lambda order: order.at))
    run = simulate(arena.twin.plant, shift, _lagging(arena, trial))
    own = [delivery for delivery in run.deliveries if delivery.order in added]
    return {
        "routes": len({tuple(d.path) for d in own}),
        "via the device %": 100 * np.mean([device in _devices(arena, d.path) for d in own]),
        "mean s": np.mean([(d.completed_at - d.order.at) / SECOND for d in own]),
    }


def stopped_device(arena, trial, telemetry):
    """Of the commands that could go either way, the percentage sent over the device in each window."""
    device, _ = avoidable_device(arena)
    plant, shift = arena.twin.plant, _shift(arena, trial, hours=3)
    if not telemetry:
        silent = replace(plant.resources[device], reports=frozenset())
        plant = replace(plant, resources={**plant.resources, device: silent})
    start = shift.end - 2 * HOUR
    others = [stop for stop in shift.stops if stop.resource != device]
    shift = replace(shift, stops=[*others, Stop(device, start, start + STOP_MINUTES * MINUTE)])
    run = simulate(plant, shift, arena.policy(trial.entrant))
    sent = [
        ((d.order.at - start) / MINUTE, device in _devices(arena, d.path))
        for d in measured(run)
        if device in _avoidable(arena, d.order.origin, d.order.destination)
    ]
    windows = {name: [over for at, over in sent if a <= at < b] for name, (a, b) in STOP_WINDOWS.items()}
    shares = {f"{name} %": 100 * np.mean(over) if over else np.nan for name, over in windows.items()}
    return shares | {"mean s": measure(run).mean}


def asked_again(arena, trial):
    run = simulate(arena.twin.plant, _shift(arena, trial), arena.policy(trial.entrant), ask_at_relays=True)
    return _times(measure(run)) | {
        "rerouted %": 100 * np.mean([d.route_changes > 0 for d in measured(run)]),
        "twice %": 100 * np.mean([d.route_changes > 1 for d in measured(run)]),
        "sent back": sum(len(set(d.path)) < len(d.path) for d in run.deliveries),
    }


def deadlines(arena, trial, rule=True):
    """Without the rule, the policy is not told of the deadlines that its deliveries are held to."""
    shift = _with_deadlines(arena, trial)
    orders = shift.orders if rule else [order._replace(deadline=None) for order in shift.orders]
    run = simulate(arena.twin.plant, replace(shift, orders=orders), arena.policy(trial.entrant))
    due = {
        c.command_id: order.deadline or np.inf for c, order in zip(run.commands, shift.orders, strict=True)
    }
    missed = [delivery.completed_at > due[delivery.command_id] for delivery in measured(run)]
    return {"missed %": 100 * np.mean(missed)} | _times(measure(run))


def _with_deadlines(arena, trial):
    reference, shift = arena.twin.reference, _shift(arena, trial)
    usual = reference.usual.edge_transfer + reference.usual.edge_queue

    def deadline(order):
        path = arena.twin.static_path(order.origin, order.destination)
        edges = [reference.graph.edge_index.get(edge) for edge in pairwise(path)]
        return None if None in edges else order.at + int(DEADLINE_FACTOR * usual[edges].sum() * SECOND)

    return replace(shift, orders=[order._replace(deadline=deadline(order)) for order in shift.orders])


def avoidable_device(arena):
    """The device that most static paths use and need not, and those orders' origins and destinations."""
    shift = arena.twin.shift(seed=0, hours=6)
    users = {}
    for order in shift.orders:
        for device in _avoidable(arena, order.origin, order.destination):
            users.setdefault(device, []).append((order.origin, order.destination))
    # Where the plant has telemetry, take a device that sends it: it can then be tried both ways.
    resources = arena.twin.plant.resources
    device = max(sorted(users), key=lambda name: (bool(resources[name].reports), len(users[name])))
    return device, users[device]


def _avoidable(arena, origin, destination):
    options = arena.options(wide=True).of(Request("", origin, destination, 0))
    used = [_devices(arena, option.path) for option in options]
    return used[0] - set.intersection(*used)


def _devices(arena, path):
    return {arena.twin.plant.moves[edge].resource for edge in pairwise(path)}


def _shift(arena, trial, hours=None):
    return arena.twin.shift(trial.seed, hours or trial.hours, trial.load)


def _lagging(arena, trial):
    if trial.entrant.policy == FABROUTE:
        return LearnedRouting(arena.twin, arena.router(trial.entrant), LAG)
    return arena.policy(trial.entrant)


def _times(metrics):
    return {"mean s": metrics.mean, "P95 s": metrics.p95, "waiting s": metrics.waiting}
