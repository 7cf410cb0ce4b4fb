"""The plant as one decision sees it: the one picture for search, features, promises and explanations."""

from typing import NamedTuple

import numpy as np

from fabroute.server.routing.compiled import Floats, Ints
from fabroute.server.routing.network.reference import WINDOWS, Reference
from fabroute.server.routing.network.usual_times import UsualTimes
from fabroute.server.routing.records import SECOND
from fabroute.server.routing.state.device_health import Health, assess
from fabroute.server.routing.state.in_flight import census, waiting
from fabroute.server.routing.state.in_flight.forecast import Conditions, Forecast, play_queues
from fabroute.server.routing.state.in_flight.rows import SINCE
from fabroute.server.routing.state.plant_state import PlantState


class Situation(NamedTuple):
    conditions: Conditions
    forecast: Forecast
    health: Health
    open_commands: int
    # For each device. See `waiting.tally`, `waiting.still_there` and `census.recent_work`.
    present: Ints
    due: Ints
    oldest: Floats
    passed_over: Ints
    recent_sums: Ints
    latest_finishes: Ints
    # For each node: the carriers that will end there.
    bound_for: Ints
    # The open commands' edges to come, their bounds, and when each reached its first, in seconds from now.
    routes_left: tuple[Ints, Ints, Floats]
    # The finishes of the long window, known or not.
    recent_finishes: Ints


def situation_at(
    reference: Reference, state: PlantState, moment: int, own: int = -1, usual: UsualTimes | None = None
) -> Situation:
    """`own` is the asking command's owner number: a command never counts against itself."""
    graph, usual, ledger = reference.graph, usual or reference.usual, state.ledger
    steps, finishes, servers, horizon = (
        ledger.steps.rows,
        ledger.finishes,
        reference.servers,
        reference.expiry,
    )
    closed = state.closed_edges.rows, state.closed_edges.bounds
    reliability, edge_device = reference.reliability, graph.edge_device

    transfer, recent = finishes.transfer_times(moment, usual), finishes.between(moment - WINDOWS[-1], moment)
    lag = census.feed_lag(finishes.between(moment - WINDOWS[0], moment), moment)
    sums, latest, _ = census.recent_work(recent, moment, len(servers), usual.edge_transfer)
    current, passed_over = waiting.still_there(
        steps, census.open_steps(steps, moment, own), finishes.rows, moment, horizon, edge_device,
        graph.next_car, servers, usual.device_patience, *reference.service_order,
    )  # fmt: skip
    routes = waiting.routes_left(
        steps, current, moment, edge_device, graph.next_car, graph.enabled, servers, *closed
    )
    owed = waiting.waits_owed(
        steps, current, *routes, moment, edge_device, transfer, usual.device_patience, *closed,
        reliability.stray_share, ledger.guess_odds,
    )  # fmt: skip
    *health, really_there = assess(
        *owed, finishes.last_finishes(moment), state.readings.at(moment).alarms, ledger.aborts.rows, moment,
        horizon, lag, reliability.outages_per_second, reliability.mean_outage_seconds,
        reliability.abort_share, reliability.outage_seconds,
    )  # fmt: skip
    real = really_there >= 0.5
    conditions = Conditions(
        moment, edge_device, transfer, servers, usual.device_delay, reference.service_order.by_priority,
        health[0], health[1], *closed,
    )  # fmt: skip
    present, due, oldest, bound_for = waiting.tally(
        steps, current, *routes, real, moment, edge_device, len(servers), len(graph.nodes)
    )
    forecast = Forecast(*play_queues(steps, current, *routes, real, latest, lag, conditions))
    return Situation(
        conditions,
        forecast,
        Health(*health),
        int(real.sum()),
        present,
        due,
        oldest,
        passed_over,
        sums,
        latest,
        bound_for,
        (*routes, np.where(real, (steps[current, SINCE] - moment) / SECOND, np.inf)),
        recent,
    )
