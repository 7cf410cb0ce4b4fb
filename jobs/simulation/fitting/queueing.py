"""What a log's timestamps tell about each device's queue: delays, changeovers, stalls and slowdown."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from fabroute.jobs.simulation.engine.durations import Duration, best_fit
from fabroute.jobs.simulation.engine.plant import Resource, pressure
from fabroute.server.routing.compiled import Floats, Ints
from fabroute.server.routing.network.groups import group_means

# With fewer samples than this, a device takes the whole plant's figure.
ENOUGH_SAMPLES = 30
_LEAST_STALL_SECONDS = 60.0
# A device's own incident rate weighs as much as the plant's once this many are expected of it.
_PRIOR_INCIDENTS = 2.0


class Timings(NamedTuple):
    """One device's moves, in seconds."""

    servers: int
    edge: Ints
    queued: Floats
    started: Floats
    completed: Floats

    def pressure_at(self, times: Floats) -> Floats:
        joined = np.searchsorted(np.sort(self.queued), times, "right")
        left = np.searchsorted(np.sort(self.started), times, "right")
        return pressure((joined - left).astype(np.float64), self.servers)


class _Gaps(NamedTuple):
    """Times in which a carrier and a free server were both there, and no move began."""

    when_idle: Floats
    when_backed_up: Floats
    stalls: Floats


def _gaps(timings: Timings) -> _Gaps:
    # Whatever the order of service, the nth start needs n arrivals and n - servers completions.
    arrived, started = np.sort(timings.queued), np.sort(timings.started)
    freed = np.concatenate([np.full(timings.servers, -np.inf), np.sort(timings.completed)])[: len(started)]
    ready = np.maximum(arrived, freed)
    gap, idle = (started - ready).clip(0), arrived >= freed
    limit = max(_LEAST_STALL_SECONDS, 10 * float(np.median(gap)))
    silence = started - np.maximum(ready, np.concatenate([[-np.inf], started[:-1]]))
    backed_up = freed - arrived > 3 * np.median(gap[idle])
    return _Gaps(gap[idle & (gap < limit)], gap[backed_up & (gap < limit)], silence[silence >= limit])


def fit_resources(devices: Mapping[str, Timings], span_seconds: float) -> dict[str, Resource]:
    """A device that has made no move is taken to be like the rest."""
    unused = {name: timings.servers for name, timings in devices.items() if not len(timings.edge)}
    devices = {name: timings for name, timings in devices.items() if name not in unused}
    gaps = {name: _gaps(timings) for name, timings in devices.items()}
    usual_response = best_fit(np.concatenate([gap.when_idle for gap in gaps.values()]))
    stalls = np.concatenate([gap.stalls for gap in gaps.values()])
    incident = best_fit(stalls) if len(stalls) >= 5 else Duration(best_fit(stalls).mean, "exponential", 1)

    # A stop shows in the log only if a carrier comes before it ends, so a quiet device hides most of its own.
    hours_watched = {}
    for name, timings in devices.items():
        arrivals_in_a_stop = len(timings.edge) / span_seconds * max(incident.mean, _LEAST_STALL_SECONDS)
        hours_watched[name] = span_seconds / 3600 * arrivals_in_a_stop / (1 + arrivals_in_a_stop)
    usual_rate = len(stalls) / sum(hours_watched.values())

    resources = {}
    for name, timings in devices.items():
        when_idle, when_backed_up, own_stalls = gaps[name]
        changeover = float(when_backed_up.mean()) if len(when_backed_up) >= ENOUGH_SAMPLES else 0.0
        proneness = (len(own_stalls) + _PRIOR_INCIDENTS) / (
            usual_rate * hours_watched[name] + _PRIOR_INCIDENTS
        )
        resources[name] = Resource(
            servers=timings.servers,
            response=best_fit(when_idle) if len(when_idle) >= ENOUGH_SAMPLES else usual_response,
            recovery=round(changeover / max(float(np.mean(timings.completed - timings.started)), 1e-3), 2),
            incidents_per_hour=usual_rate * proneness,
            incident=incident,
        )
    usual = Resource(1, usual_response, 0.0, usual_rate, incident)
    return resources | {name: replace(usual, servers=servers) for name, servers in unused.items()}


class Slowing(NamedTuple):
    slowdown: float
    spillover: float
    # For each device, the factor by which the two lengthened each of its moves.
    stretches: dict[str, Floats]


def fit_slowing(devices: Mapping[str, Timings], feeds: Mapping[str, Sequence[str]], usual: Floats) -> Slowing:
    """Regress a move's time over its edge's usual time on the queues at its start. Each effect is 0 to 1."""
    pressures = {}
    for name, timings in devices.items():
        fed = [devices[other].pressure_at(timings.started) for other in feeds.get(name, ())]
        around = np.mean(fed, axis=0) if fed else np.zeros(len(timings.edge))
        pressures[name] = np.column_stack([timings.pressure_at(timings.started), around])
    edge = np.concatenate([timings.edge for timings in devices.values()])
    transfer = np.concatenate([timings.completed - timings.started for timings in devices.values()])
    columns = [*np.concatenate(list(pressures.values())).T, transfer / usual[edge]]
    # Only changes within an edge count: a slow edge has a long queue because it is slow.
    *causes, effect = (column - group_means(edge, column, len(usual), 0.0)[edge] for column in columns)
    effects = nnls(np.column_stack(causes), effect)[0].clip(0, 1)
    stretches = {name: 1 + columns @ effects for name, columns in pressures.items()}
    return Slowing(float(effects[0]), float(effects[1]), stretches)
