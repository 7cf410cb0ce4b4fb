"""Fits each device's response, changeover and breakdowns, and how queues slow the moves down."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from fabroute.jobs.simulation.engine.durations import Duration, best_fit
from fabroute.jobs.simulation.engine.plant import Resource
from fabroute.jobs.simulation.fitting.starts import (
    ENOUGH_SAMPLES,
    LEAST_STALL_SECONDS,
    Starts,
    Timings,
    read_starts,
)
from fabroute.server.routing.compiled import Floats
from fabroute.server.routing.network.groups import group_means
from fabroute.server.routing.network.tuning import FEW

# A device's own incident rate weighs as much as the plant's once this many are expected of it.
_PRIOR_INCIDENTS = 2.0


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
        resources[name] = Resource(
            servers=timings.servers,
            response=best_fit(own.responses) if len(own.responses) >= ENOUGH_SAMPLES else usual_response,
            recovery=round(float(shares.sum() + FEW * usual_recovery) / (len(shares) + FEW), 2),
            incidents_per_hour=usual_rate * proneness,
            incident=incident,
        )
    usual = Resource(1, usual_response, round(usual_recovery, 2), usual_rate, incident)
    return resources | {name: replace(usual, servers=servers) for name, servers in unused.items()}


class Slowing(NamedTuple):
    slowdown: float
    spillover: float
    # For each device, the factor by which queues lengthened each of its moves.
    stretches: dict[str, Floats]
    backpressure: float = 0.0


def fit_slowing(
    devices: Mapping[str, Timings],
    feeds: Mapping[str, Sequence[str]],
    usual: Floats,
    takers: Sequence[Sequence[str]] = (),
) -> Slowing:
    """Regress a move's time over its edge's usual time on the queues at its start. Each effect is 0 to 1.

    `feeds` has the devices that take carriers over from each device, and `takers` from each edge.
    """
    pressures = {}
    for name, timings in devices.items():
        fed = {other: devices[other].pressure_at(timings.started) for other in feeds.get(name, ())}
        around, ahead = np.zeros((2, len(timings.edge)))
        for theirs in fed.values():
            around += theirs / len(fed)
        for number in np.unique(timings.edge).tolist() if takers else ():
            own = timings.edge == number
            for other in takers[number]:
                ahead[own] += fed[other][own] / len(takers[number])
        pressures[name] = np.column_stack([timings.pressure_at(timings.started), around, ahead])
    edge = np.concatenate([timings.edge for timings in devices.values()])
    transfer = np.concatenate([timings.completed - timings.started for timings in devices.values()])
    columns = [*np.concatenate(list(pressures.values())).T, transfer / usual[edge]]
    # Only changes within an edge count: a slow edge has a long queue because it is slow.
    *causes, effect = (column - group_means(edge, column, len(usual), 0.0)[edge] for column in columns)
    effects = nnls(np.column_stack(causes), effect)[0].clip(0, 1)
    stretches = {name: 1 + columns @ effects for name, columns in pressures.items()}
    return Slowing(float(effects[0]), float(effects[1]), stretches, float(effects[2]))
