"""Fits each device's response, changeover and breakdowns, and how queues slow the moves down."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import lsq_linear
from scipy.stats import linregress

from fabroute.jobs.simulation.engine.durations import Duration, best_fit
from fabroute.jobs.simulation.engine.plant import Resource
from fabroute.jobs.simulation.fitting.starts import (
    ENOUGH_SAMPLES,
    LEAST_STALL_SECONDS,
    Starts,
    Timings,
    read_starts,
)
from fabroute.server.routing.compiled import Floats, Ints
from fabroute.server.routing.network.groups import group_means
from fabroute.server.routing.network.tuning import FEW

# A device's own incident rate weighs as much as the plant's once this many are expected of it.
_PRIOR_INCIDENTS = 2.0
# An effect counts only if it is this many standard errors from none.
_CLEAR_ERRORS = 3
_ROUNDS = 8
# The least slowdown, spillover and backpressure. A device that picks the nearest carrier gains from a queue.
_LEAST_EFFECTS = (-0.5, 0.0, 0.0)


def fit_resources(
    devices: Mapping[str, Timings], span_seconds: float, starts: Mapping[str, Starts] | None = None
) -> dict[str, Resource]:
    """A device that has made no move is taken to be like the rest."""
    unused = {name: timings.servers for name, timings in devices.items() if not len(timings.edge)}
    devices = {name: timings for name, timings in devices.items() if name not in unused}
    starts = starts or {name: read_starts(timings) for name, timings in devices.items()}
    usual_response = best_fit(np.concatenate([each.responses for each in starts.values()]))
    changeovers = {
        name: starts[name].changeovers / max(float(np.mean(timings.completed - timings.started)), 1e-3)
        for name, timings in devices.items()
    }
    pooled = np.concatenate(list(changeovers.values()))
    usual_recovery = float(pooled.mean()) if len(pooled) >= ENOUGH_SAMPLES else 0.0
    stalls = np.concatenate([np.diff(each.stalls).ravel() for each in starts.values()])
    incident = best_fit(stalls) if len(stalls) >= 5 else Duration(best_fit(stalls).mean, "exponential", 1)

    # A stop shows in the log only if a carrier comes before it ends, so a quiet device hides most of its own.
    hours_watched = {}
    for name, timings in devices.items():
        arrivals_in_a_stop = len(timings.edge) / span_seconds * max(incident.mean, LEAST_STALL_SECONDS)
        hours_watched[name] = span_seconds / 3600 * arrivals_in_a_stop / (1 + arrivals_in_a_stop)
    usual_rate = len(stalls) / sum(hours_watched.values())

    resources = {}
    for name, timings in devices.items():
        own, shares = starts[name], changeovers[name]
        proneness = (len(own.stalls) + _PRIOR_INCIDENTS) / (
            usual_rate * hours_watched[name] + _PRIOR_INCIDENTS
        )
        relief = _relief(own.pressures, shares)
        unrelieved = float((shares + relief * own.pressures).sum())
        resources[name] = Resource(
            servers=timings.servers,
            response=best_fit(own.responses) if len(own.responses) >= ENOUGH_SAMPLES else usual_response,
            recovery=round((unrelieved + FEW * usual_recovery) / (len(shares) + FEW), 2),
            relief=relief,
            incidents_per_hour=usual_rate * proneness,
            incident=incident,
        )
    usual = Resource(1, usual_response, round(usual_recovery, 2), usual_rate, incident)
    return resources | {name: replace(usual, servers=servers) for name, servers in unused.items()}


def _relief(pressures: Floats, shares: Floats) -> float:
    """How much shorter the changeovers are behind a long queue. Zero unless the log clearly shows it."""
    if len(shares) < ENOUGH_SAMPLES or not pressures.std():
        return 0.0
    line = linregress(pressures, shares)
    return round(-float(line.slope), 2) if -line.slope > _CLEAR_ERRORS * line.stderr else 0.0


class Slowing(NamedTuple):
    slowdown: float
    spillover: float
    # For each device, the factor by which queues lengthened each of its moves.
    stretches: dict[str, Floats]
    backpressure: float = 0.0
    # What each device adds to `slowdown`.
    own: Mapping[str, float] = {}
    crowding: Mapping[str, float] = {}


def fit_slowing(
    devices: Mapping[str, Timings],
    feeds: Mapping[str, Sequence[str]],
    usual: Floats,
    takers: Sequence[Sequence[str]] = (),
) -> Slowing:
    """Regress a move's time over its edge's usual time on the queues and the other moves at its start.

    `feeds` has the devices that take carriers over from each device, and `takers` from each edge.
    """
    pressures = {}
    for name, timings in devices.items():
        fed = {other: devices[other].pressure_at(timings.started) for other in feeds.get(name, ())}
        around, ahead = np.zeros((2, len(timings.edge)))
        for theirs in fed.values():
            around += theirs / len(fed)
        for number in np.unique(timings.edge).tolist() if takers else ():
            rows = timings.edge == number
            for other in takers[number]:
                ahead[rows] += fed[other][rows] / len(takers[number])
        pressures[name] = np.column_stack(
            [timings.pressure_at(timings.started), around, ahead, timings.others_moving()]
        )
    edge = np.concatenate([timings.edge for timings in devices.values()])
    transfer = np.concatenate([timings.completed - timings.started for timings in devices.values()])
    columns = [*np.concatenate(list(pressures.values())).T, transfer / usual[edge]]
    # Only changes within an edge count: a slow edge has a long queue because it is slow.
    *causes, effect = (column - group_means(edge, column, len(usual), 0.0)[edge] for column in columns)
    device = np.repeat(np.arange(len(devices)), [len(timings.edge) for timings in devices.values()])
    shared, queue, company = np.column_stack(causes[:3]), causes[0], causes[3]
    own, crowding = np.zeros((2, len(devices)))
    # The causes go together, so each part is fitted in turn to what the others leave.
    for _ in range(_ROUNDS):
        left = effect - crowding[device] * company
        effects = lsq_linear(shared, left - own[device] * queue, (_LEAST_EFFECTS, 1), "bvls").x
        left = effect - shared @ effects
        crowding = _own_slopes(device, company, left - own[device] * queue, len(devices)).clip(0, 1)
        own = _own_slopes(device, queue, left - crowding[device] * company, len(devices))
        own = own.clip(_LEAST_EFFECTS[0] - effects[0], 1)
    stretches = {
        name: 1 + columns @ [effects[0] + own[number], *effects[1:], crowding[number]]
        for number, (name, columns) in enumerate(pressures.items())
    }
    slowdown, spillover, backpressure = effects.tolist()
    by_device = (dict(zip(devices, slopes.tolist(), strict=True)) for slopes in (own, crowding))
    return Slowing(slowdown, spillover, stretches, backpressure, *by_device)


def _own_slopes(device: Ints, cause: Floats, effect: Floats, devices: int) -> Floats:
    """Each device's slope, shrunk towards zero as far as the devices differ only by chance.

    The variance between the devices is DerSimonian and Laird's estimate.
    """
    noise = max(float(effect.var()), 1e-9)
    weights, moments = (np.bincount(device, cause * other, devices) / noise for other in (cause, effect))
    known = weights > 1e-9
    if known.sum() < 2:
        return np.zeros(devices)
    excess = (moments[known] ** 2 / weights[known]).sum() - (known.sum() - 1)
    between = max(0.0, excess / (weights.sum() - (weights**2).sum() / weights.sum()))
    return np.asarray(between * moments / (1 + between * weights))
