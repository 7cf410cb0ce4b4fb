"""Sums each edge's predictions into each path's totals, uncertainty and delay to others."""

import math
from typing import NamedTuple

import numpy as np

from fabroute.server.routing.compiled import (
    Flags,
    Floats,
    Ints,
    Matrix,
    Record,
    Records,
    compiled,
    inner,
    record,
)
from fabroute.server.routing.cost import Prices, delay_to_others
from fabroute.server.routing.network.paths import Paths
from fabroute.server.routing.prediction.delivery_promises import behind_usual, error_terms, p90_of
from fabroute.server.routing.prediction.predictor import Predictions
from fabroute.server.routing.state.forecast import Outlook, outage_at
from fabroute.server.routing.state.health.outages import long_repair
from fabroute.server.routing.state.in_flight.drift import margin_unit
from fabroute.server.routing.state.tuning import LEAST_MARGIN_SHARE, UNMEASURED_SPREAD

# `closed_for` is a certain wait, so it shifts the promise. A repair or an undriven edge makes the promise
# `wider`. `shared` is the margin for the error that all the carriers in the queue for vehicles share.
_TOTALS = record(
    queue=float,
    transfer=float,
    delay=float,
    full_nodes=int,
    longest_closure=float,
    closed_for=float,
    wider=float,
    shared=float,
    # The time and the P90 before the correction for drift, and the P90 after it.
    model_total=float,
    model_p90=float,
    p90=float,
    # The model's margin without `wider`, before and after that correction.
    fitted=float,
    corrected=float,
)
# The 90th percentile of a standard normal distribution.
P90_DEVIATIONS = 1.28
_margin_unit = inner(margin_unit)


class Surroundings(NamedTuple):
    """What a path's figures depend on besides its predictions."""

    prices: Prices
    outlook: Outlook
    # For each edge: its moves since the model was built, and whether it leads into a full node.
    moves_since: Ints
    into_full: Flags
    # For each node: the carriers that ending there would hold up.
    crowds: Ints
    # The share of the wait for a repair that the model puts in its estimate.
    stoppage_weight: float
    # The correction for drift. It does not apply to the wait for a closure or a repair.
    time_factor: float
    # See `Vehicles.interval`. It is zero away from tracks.
    vehicle_interval: float


class Margins(NamedTuple):
    """The parts of DeliveryPromises and of Drift that a P90 depends on."""

    weights: Floats
    longest_queue: float
    delay_columns: tuple[int, int, int, int]
    widening: float


class PathFigures(NamedTuple):
    totals: Records
    # For each path and level: the highest risk among its edges.
    risks: Floats
    # For each row: its corrected times, its uncorrected wait without closures, its standard deviation, and
    # how often its edge was driven.
    queue: Floats
    transfer: Floats
    open_queue: Floats
    spreads: Floats
    times_seen: Ints


@compiled
def path_figures(
    paths: Paths,
    features: Matrix,
    load: Records,
    predicted: Predictions,
    around: Surroundings,
    margins: Margins,
) -> tuple[Records, Floats, Floats, Floats, Floats, Floats, Ints]:
    """The fields of PathFigures."""
    (edges, bounds), (queue, transfer, risks), about = paths, predicted, around.outlook.plant.edges
    totals, top_risks = np.zeros(len(bounds) - 1, _TOTALS), np.zeros((len(bounds) - 1, risks.shape[1]))
    open_queue, spreads, times_seen = np.empty(len(edges)), np.empty(len(edges)), np.empty_like(edges)
    factor, waits, moves = around.time_factor, np.empty(len(edges)), np.empty(len(edges))
    for path, total in enumerate(totals):
        variance = longer_repair = 0.0
        for row in range(bounds[path], bounds[path + 1]):
            edge, moving, met = edges[row], transfer[row], load[row]
            closure, repair = np.float64(met.closure_wait), around.stoppage_weight * met.stoppage_wait
            times_seen[row], open_queue[row] = (
                about[edge].times_seen + around.moves_since[edge],
                queue[row] - closure,
            )

            doubt = 0.0 if times_seen[row] else UNMEASURED_SPREAD * moving
            variance += doubt**2
            if repair > 0:
                long = long_repair(outage_at(around.outlook, edge), np.float64(met.lead_time))
                longer_repair = max(longer_repair, long - repair)
            # A wait is a sum of moves, and each move's standard deviation is about its length.
            line = max(open_queue[row] - repair, 0.0)
            spreads[row] = math.sqrt(
                (moving * about[edge].spread) ** 2 + line * min(line, moving) + repair**2 + doubt**2
            )

            held_up, backlog = (
                np.float64(met.held_up_per_server),
                np.float64(met.held_up_share * met.forecast_wait),
            )
            if row + 1 == bounds[path + 1]:
                # Carriers that end at one node hold each other up there, whichever devices bring them.
                held_up += around.crowds[about[edge].to_node]
            total.delay += factor * delay_to_others(
                around.prices, moving, held_up, backlog, np.float64(met.usual_utilisation)
            )
            waits[row], moves[row] = queue[row] + (factor - 1) * line, factor * moving
            total.queue += waits[row]
            total.transfer += moves[row]
            total.model_total += queue[row] + moving
            total.full_nodes += around.into_full[edge]
            total.longest_closure = max(total.longest_closure, closure)
            total.closed_for += closure
            for level in range(risks.shape[1]):
                top_risks[path, level] = max(top_risks[path, level], risks[row, level])
        total.wider = P90_DEVIATIONS * math.sqrt(variance) + longer_repair
        # The wait for a vehicle is a sum of intervals, each with a standard deviation of about its length.
        total.shared = P90_DEVIATIONS * math.sqrt(load[bounds[path]].vehicle_wait * around.vehicle_interval)
    delays = behind_usual(features, margins.delay_columns)
    terms, seconds, doubts = error_terms(open_queue, transfer, delays, bounds, margins.longest_queue)
    for path, total in enumerate(totals):
        promised = p90_of(seconds[path] + doubts[path] + total.wider, terms[path], margins.weights)
        total.model_p90 = promised + total.closed_for
        _correct_margin(total, margins)
    return totals, top_risks, waits, moves, open_queue, spreads, times_seen


@inner
def _correct_margin(total: Record, margins: Margins) -> None:
    # Past errors say nothing about a repair or an undriven edge, so that part keeps its width.
    total.fitted = total.model_p90 - total.model_total - total.wider
    change = margins.widening * _margin_unit(total.model_total, total.fitted)
    total.corrected = max(total.fitted + change, LEAST_MARGIN_SHARE * total.fitted)
    # Recent deliveries show only one draw of an error that they share, so drift must not narrow it.
    total.p90 = total.queue + total.transfer + math.hypot(total.corrected + total.wider, total.shared)
