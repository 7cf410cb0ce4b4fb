"""Explains when each of a device's moves started, and so how its queue works.

In any order of service, the nth start needs n arrivals and n - servers completions:

    start[n] = max(arrival[n] + response, completion[n - servers] + changeover)

The response is a delay that every carrier meets. The changeover keeps a crane or car taken between two
moves, such as for an empty run. They must be told apart, because one more crane removes only the second.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from fabroute.jobs.simulation.engine.plant import pressure
from fabroute.server.routing.compiled import Flags, Floats, Ints
from fabroute.server.routing.network.graph import Graph
from fabroute.server.routing.network.habits.service_order import learn_service_order
from fabroute.server.routing.network.moves import Moves, completed_at
from fabroute.server.routing.network.reference import Reference
from fabroute.server.routing.network.trips import Trip
from fabroute.server.routing.records import SECOND, Device, Log

# With fewer samples than this, a device takes the whole plant's figure.
ENOUGH_SAMPLES = 30
LEAST_STALL_SECONDS = 60.0
# A gap this many times the device's usual one is a stall.
_STALL_FACTOR = 10
# Another number of servers replaces the stated one only if it leaves at most this share of the error.
_CLEARLY_BETTER = 0.7
# The next move may start this share of a move before the last is logged as complete.
_MOST_OVERLAP = 0.25
# Above this share of unexplained waiting, carriers wait for something other than the device's own moves.
MOST_UNEXPLAINED = 0.15
# An error of this share of a move is jitter, and leaves no waiting unexplained.
_JITTER = 0.1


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

    def others_moving(self) -> Floats:
        """At each move's start."""
        begun, ended = (
            np.searchsorted(np.sort(times), self.started, "right") for times in (self.started, self.completed)
        )
        return (begun - ended - 1).clip(0, self.servers - 1).astype(np.float64)


class Starts(NamedTuple):
    """What a device's starts show. Times are in seconds."""

    # The number that explains the log best. It may differ from the device table's.
    servers: int
    responses: Floats
    changeovers: Floats
    # For each changeover, the `pressure` of the queue when the move before it began.
    pressures: Floats
    # A row of start and end for each time that a carrier and a server were ready, and no move began.
    stalls: Floats
    # The sums of all waits, of the formula's errors, and of the part of those errors that is not jitter.
    waited: float
    error: float
    unexplained: float


def parked_moves(trips: Sequence[Trip], moves: Moves, reference: Reference) -> Flags:
    priorities = np.array([reference.priority_of(trip.priority) for trip in trips], np.float64)
    return learn_service_order(priorities[moves.trip], moves, reference.graph, reference.usual)[1]


def timings_of(trips: Sequence[Trip], moves: Moves, reference: Reference) -> dict[str, Timings]:
    return device_timings(moves, parked_moves(trips, moves, reference), reference)


def device_timings(moves: Moves, parked: Flags, reference: Reference) -> dict[str, Timings]:
    """Seconds count from the first start. A parked carrier was in no queue, so its wait is left out."""
    graph = reference.graph
    device = graph.edge_device[moves.edge]
    started = (moves.started_at - moves.started_at.min()) / SECOND
    columns = (
        moves.edge,
        started - np.nan_to_num(moves.queue) * ~parked,
        started,
        (completed_at(moves) - moves.started_at.min()) / SECOND,
    )
    ends = np.cumsum(np.bincount(device, minlength=len(graph.devices)))
    groups = np.split(np.argsort(device, kind="stable"), ends[:-1])
    return {
        name: Timings._make([servers, *(column[rows] for column in columns)])
        for name, servers, rows in zip(graph.devices, reference.servers.tolist(), groups, strict=True)
    }


def read_starts(timings: Timings) -> Starts:
    """Needs at least one move."""
    times = [np.sort(column) for column in (timings.queued, timings.started, timings.completed)]
    _, started, completed = times
    stated = _explain(timings.servers, *times)
    running = np.arange(1, len(started) + 1) - np.searchsorted(completed, started, "right")
    # Empty runs hide some servers, and overlapping timestamps show one too many.
    seen = int(np.quantile(running, 0.99, method="higher"))
    overlap = _MOST_OVERLAP * float(np.mean(completed - started))
    others = (_explain(count, *times) for count in range(max(1, seen - 1), seen + 3))
    tested = [
        fit for fit in others if len(fit.changeovers) >= ENOUGH_SAMPLES and fit.changeovers.mean() > -overlap
    ]
    best = min(tested, key=lambda fit: fit.error, default=stated)
    return best if best.error < _CLEARLY_BETTER * stated.error else stated


def declared_servers(rows: Iterable[Device], graph: Graph) -> set[str]:
    """The devices whose number of parallel units the device table states."""
    return {graph.device_aliases.get(row.device_id, row.device_id) for row in rows if row.servers}


def with_seen_servers(
    timings: Mapping[str, Timings], starts: Mapping[str, Starts], log: Log, graph: Graph
) -> dict[str, Timings]:
    """A device's number of units comes from the device table, or else from its starts in the log."""
    declared = declared_servers(log.devices, graph)
    return {
        name: own._replace(servers=starts[name].servers) if name in starts and name not in declared else own
        for name, own in timings.items()
    }


def unexplained_share(devices: Iterable[Starts]) -> float:
    """Of all waiting at these devices. It is 1 where the log shows none, as it then shows no capacity."""
    waited, unexplained = np.sum([(0, 0), *((each.waited, each.unexplained) for each in devices)], axis=0)
    return min(1.0, float(unexplained / waited)) if waited else 1.0


def _explain(servers: int, arrived: Floats, started: Floats, completed: Floats) -> Starts:
    freed = np.concatenate([np.full(min(servers, len(started)), -np.inf), completed])[: len(started)]
    waits, gaps, idle_for = started - arrived, started - freed, arrived - freed
    idle, backed_up = idle_for >= 0, idle_for < 0
    # Only clear cases count. A carrier that came during a changeover says nothing about the response.
    for _ in range(2):
        idle = idle_for >= max(0.0, _quantile(gaps[backed_up], 0.9))
        backed_up = -idle_for > _quantile(waits[idle], 0.9)
    response, changeover = _quantile(waits[idle], 0.5), _quantile(gaps[backed_up], 0.5)
    expected = np.maximum(arrived + response, freed + changeover)
    limit = max(LEAST_STALL_SECONDS, _STALL_FACTOR * response, _STALL_FACTOR / 2 * changeover)
    silent_from = np.maximum(expected, np.concatenate([[-np.inf], started[:-1]]))
    sound = started - expected < limit
    errors = np.abs(started - expected).clip(max=limit)
    left_waiting = (np.searchsorted(arrived, started, "right") - np.arange(1, len(started) + 1)).clip(0)
    return Starts(
        servers,
        waits[idle & sound],
        gaps[backed_up & sound],
        pressure(np.roll(left_waiting, servers)[backed_up & sound].astype(np.float64), servers),
        np.column_stack([silent_from, started])[started - silent_from >= limit],
        float(waits.sum()),
        float(errors.sum()),
        float((errors - _JITTER * np.mean(completed - started)).clip(0).sum()),
    )


def _quantile(values: Floats, level: float) -> float:
    return float(np.quantile(values, level)) if len(values) else 0.0
