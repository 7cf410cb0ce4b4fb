"""Learns how often devices fail and for how long, and how often strays and aborts look like failures."""

from collections import Counter
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from fabroute.server.routing.compiled import Flags, Floats
from fabroute.server.routing.network.graph import Graph
from fabroute.server.routing.network.habits.alarm_use import clears_alarms
from fabroute.server.routing.network.moves import Moves, silences
from fabroute.server.routing.network.trips import Trip
from fabroute.server.routing.network.tuning import (
    FEW,
    HIGH,
    LONGEST_OUTAGE_SECONDS,
    PRIOR_ABORT_SHARE,
    PRIOR_OUTAGE_SECONDS,
    PRIOR_OUTAGES_PER_SECOND,
    PRIOR_STRAY_SHARE,
)
from fabroute.server.routing.network.usual_times import UsualTimes
from fabroute.server.routing.records import SECOND, Log, known_from

# This limits a model's size.
_KEPT_LENGTHS = 100


class Reliability(NamedTuple):
    """The defaults are the priors. Each has the weight of one observed event."""

    outages_per_second: float = PRIOR_OUTAGES_PER_SECOND
    mean_outage_seconds: float = PRIOR_OUTAGE_SECONDS
    # The probability that an open command is a stray.
    stray_share: float = PRIOR_STRAY_SHARE
    # The probability that a working device aborts a move.
    abort_share: float = PRIOR_ABORT_SHARE
    # The lengths of the observed outages. If there are many, an evenly spaced sample is kept.
    outage_seconds: Floats = np.zeros(0)
    # The site ends its alarms with a zero, so an alarm with no zero is still active.
    clears_alarms: bool = False


def learn_reliability(
    log: Log, trips: Sequence[Trip], moves: Moves, parked: Flags, graph: Graph, usual: UsualTimes, until: int
) -> Reliability:
    prior = Reliability()
    silent, gaps = silences(moves, graph)
    out = (silent > usual.device_patience[graph.edge_device[moves.edge]]) & ~parked
    lengths = np.minimum(silent - usual.edge_transfer[moves.edge], LONGEST_OUTAGE_SECONDS)[out].clip(0)
    mean = (lengths.sum() + prior.mean_outage_seconds) / (len(lengths) + 1)
    # An outage is visible only if work arrives before it ends, so count only part of a quiet device's time.
    watched = np.minimum(gaps, mean).sum()
    start = trips[0].decided_at
    aborts = sum(
        row.is_abort and start <= row.completed_at and known_from(row.completed_at, row.recorded_at) < until
        for row in log.traversals
    )
    strays = parked.sum() + _unkept_plans(log, trips, until)
    return Reliability(
        float((len(lengths) + 1) / (watched + 1 / prior.outages_per_second)),
        float(mean),
        float((strays + 1) / (len(parked) + strays + 1 / prior.stray_share)),
        (aborts + 1) / (len(parked) + aborts + 1 / prior.abort_share),
        np.sort(lengths)[:: -(len(lengths) // _KEPT_LENGTHS + 1)].copy(),
        clears_alarms(log.readings, moves, graph, until),
    )


def _unkept_plans(log: Log, trips: Sequence[Trip], until: int) -> int:
    """Count the open commands that did not complete their path.

    If the site logs no commands, count advice that was not followed.
    """
    # The newest commands may simply be held up by an outage.
    start, end = trips[0].decided_at, trips[-1].decided_at - LONGEST_OUTAGE_SECONDS * SECOND
    known = [
        command for command in log.commands if known_from(command.decided_at, command.recorded_at) < until
    ]
    plans = {
        command.command_id: command.path
        for command in known
        if start <= command.decided_at < end and (command.ended_at is None or command.ended_at >= until)
    }
    if not known:
        advice = sorted(
            (call for call in log.decisions if start <= call.decision_time < end), key=lambda call: call[1:3]
        )
        plans = {call.command_id: call.path for call in advice}
    driven = {trip.command_id: trip.moves for trip in trips}
    return sum(
        not {move.edge for move in driven.get(command_id, ())}.issuperset(pairwise(path))
        for command_id, path in plans.items()
    )


def placeholder_carriers(log: Log, trips: Sequence[Trip]) -> list[str]:
    """Return the carrier ids, such as UNKNOWN, that several carriers use at once."""
    carriers = {command.command_id: command.carrier_id for command in log.commands}
    commands: Counter[str] = Counter()
    overlaps: Counter[str] = Counter()
    busy_until: dict[str, int] = {}
    for trip in trips:
        if trip.plan and (carrier := carriers.get(trip.command_id)):
            commands[carrier] += 1
            overlaps[carrier] += trip.moves[0].started_at + SECOND < busy_until.get(carrier, 0)
            busy_until[carrier] = trip.moves[-1].row.completed_at
    return sorted(name for name, count in overlaps.items() if count >= FEW + (1 - HIGH) * commands[name])
