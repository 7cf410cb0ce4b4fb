"""In which order each device serves the carriers that wait for it."""

from typing import NamedTuple

import numpy as np

from fabroute.server.routing.compiled import Flags, Floats, Ints
from fabroute.server.routing.network.graph import Graph
from fabroute.server.routing.network.groups import group_quantiles
from fabroute.server.routing.network.moves import Moves, micros
from fabroute.server.routing.network.tuning import COMPARED_STARTS, FAR_OUT, FEW, HIGH
from fabroute.server.routing.network.usual_times import UsualTimes
from fabroute.server.routing.records import SECOND

# What models of format 1 were trained with.
_UNLEARNED_REORDERING_SECONDS = 1200.0


class ServiceOrder(NamedTuple):
    # For each device: true if it takes the most urgent carrier first, false if it takes the earliest.
    by_priority: Flags
    # For each device: how much later a carrier may arrive and still be served first, in normal operation.
    reordering_seconds: Floats
    # The priority assumed for a command that has none.
    usual_priority: int = 0

    @classmethod
    def first_come(cls, devices: int) -> "ServiceOrder":
        return cls(np.zeros(devices, bool), np.full(devices, _UNLEARNED_REORDERING_SECONDS))


def usual_priority_of(priorities: Floats) -> int:
    """The median of those that are stated. The others are NaN."""
    stated = priorities[~np.isnan(priorities)]
    return int(np.quantile(stated, 0.5, method="lower")) if len(stated) else 0


def learn_service_order(
    priorities: Floats, moves: Moves, graph: Graph, usual: UsualTimes
) -> tuple[ServiceOrder, Flags]:
    """Also flag the moves that were passed over for so long that their carriers cannot have been queuing.

    `priorities` has an entry for each move.
    """
    joined = moves.started_at - micros(np.nan_to_num(moves.queue))
    device, devices = graph.edge_device[moves.edge], len(graph.devices)
    order = np.lexsort((joined, moves.started_at, device))
    device, priority, joined = device[order], priorities[order].astype(np.int64), joined[order]

    by_priority = _serves_by_priority(device, priority, joined, moves.started_at[order], devices)
    passed_by = _passed_by(device, priority * by_priority[device], joined, moves.due_at[order])
    usual_move = group_quantiles(graph.edge_device, usual.edge_transfer, devices, 0.5, 0.0)
    reordering = FAR_OUT * group_quantiles(device, passed_by, devices, HIGH, 0.0, lower=True) + usual_move
    parked = np.empty(len(order), bool)
    parked[order] = passed_by > reordering[device]
    return ServiceOrder(by_priority, reordering), parked


def _serves_by_priority(device: Ints, priority: Ints, joined: Ints, started: Ints, devices: int) -> Flags:
    """Each start at which priority order and arrival order differ is a vote for one of them."""
    urgent_first, early_first = np.zeros(devices), np.zeros(devices)
    for gap in range(1, COMPARED_STARTS + 1):
        taken, left = slice(None, -gap), slice(gap, None)
        chosen = (
            (device[taken] == device[left])
            & (joined[left] < started[taken])
            & (started[taken] < started[left])
        )
        jumped = chosen & (joined[taken] > joined[left]) & (priority[taken] > priority[left])
        kept_place = chosen & (joined[taken] < joined[left]) & (priority[taken] < priority[left])
        urgent_first += np.bincount(device[taken][jumped], minlength=devices)
        early_first += np.bincount(device[taken][kept_place], minlength=devices)
    plant = urgent_first.sum() / (urgent_first.sum() + early_first.sum() + FEW)
    # Require two thirds of the votes, because a random order would get half.
    verdict: Flags = urgent_first + FEW * plant > 2 * (early_first + FEW * (1 - plant))
    return verdict


def _passed_by(device: Ints, rank: Ints, joined: Ints, due: Ints) -> Floats:
    """For each carrier, return how much later than it the last overtaking carrier arrived.

    Carriers of higher rank do not count.
    """
    seconds = np.zeros(len(device))
    for gap in range(1, COMPARED_STARTS + 1):
        before, own = slice(None, -gap), slice(gap, None)
        passed = (device[before] == device[own]) & (rank[before] <= rank[own])
        seconds[own] = np.maximum(seconds[own], passed * (joined[before] - due[own]) / SECOND)
    return seconds
