"""Learns how often devices fail and for how long, and how often strays and aborts look like failures."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from fabroute.server.routing.compiled import Flags, Floats
from fabroute.server.routing.network.graph import Graph
from fabroute.server.routing.network.habits.alarm_use import clears_alarms
from fabroute.server.routing.network.history.columns import History
from fabroute.server.routing.network.moves import Moves, silences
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
from fabroute.server.routing.records import SECOND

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


class SeenOutages(NamedTuple):
    """What the moves of some devices show of their outages, in seconds."""

    lengths: Floats
    # For each move: the time since its device's previous finish.
    gaps: NDArray[np.float32]

    @classmethod
    def of(cls, moves: Moves, parked: Flags, graph: Graph, usual: UsualTimes) -> Self:
        silent, gaps = silences(moves, graph)
        out = (silent > usual.device_patience[graph.edge_device[moves.edge]]) & ~parked
        lengths = np.minimum(silent - usual.edge_transfer[moves.edge], LONGEST_OUTAGE_SECONDS)[out].clip(0)
        return cls(lengths, gaps.astype(np.float32))


def learn_reliability(
    history: History, outages: Sequence[SeenOutages], parked: Flags, graph: Graph
) -> Reliability:
    prior, lengths = Reliability(), np.concatenate([each.lengths for each in outages])
    mean = (lengths.sum() + prior.mean_outage_seconds) / (len(lengths) + 1)
    # An outage is visible only if work arrives before it ends, so count only part of a quiet device's time.
    watched = sum(np.minimum(each.gaps, mean, dtype=np.float64).sum() for each in outages)
    aborts = int((history.aborted_at >= history.start).sum())
    # The newest commands may simply be held up by an outage.
    settled = history.trips["decided_at"].max() - LONGEST_OUTAGE_SECONDS * SECOND
    strays = parked.sum() + ((history.start <= history.unkept_at) & (history.unkept_at < settled)).sum()
    return Reliability(
        float((len(lengths) + 1) / (watched + 1 / prior.outages_per_second)),
        float(mean),
        float((strays + 1) / (len(parked) + strays + 1 / prior.stray_share)),
        (aborts + 1) / (len(parked) + aborts + 1 / prior.abort_share),
        np.sort(lengths)[:: -(len(lengths) // _KEPT_LENGTHS + 1)].copy(),
        clears_alarms(history, graph),
    )


def placeholder_carriers(history: History) -> list[str]:
    """Return the carrier ids, such as UNKNOWN, that several carriers use at once."""
    carriers = history.trips["carrier"]
    trips = np.flatnonzero((carriers >= 0) & (history.trips["origin"] >= 0))
    trips = trips[np.argsort(carriers[trips], kind="stable")]
    carrier, set_out = carriers[trips], history.started_at[history.bounds[trips]]
    arrived = history.completed_at(history.bounds[trips + 1] - 1)
    overlapping = (carrier[1:] == carrier[:-1]) & (set_out[1:] + SECOND < arrived[:-1])
    commands = np.bincount(carrier)
    overlaps = np.bincount(carrier[1:][overlapping], minlength=len(commands))
    return sorted(history.names[each] for each in np.flatnonzero(overlaps >= FEW + (1 - HIGH) * commands))
