"""The load block: what the commands already under way mean for each edge of a candidate."""

import numpy as np

from fabroute.server.routing.compiled import Floats, Ints, Matrix, compiled
from fabroute.server.routing.features.columns import QUANTITY_WORDS, WINDOW_MINUTES, Column
from fabroute.server.routing.network.paths import Paths
from fabroute.server.routing.network.reference import WINDOWS, Reference
from fabroute.server.routing.network.usual_times import UsualTimes
from fabroute.server.routing.records import SECOND
from fabroute.server.routing.state.in_flight import census, forecast
from fabroute.server.routing.state.in_flight.census import FINISHED, QUEUE_SUM, TIMED, TRANSFER_SUM, USUAL_SUM
from fabroute.server.routing.state.in_flight.forecast import (
    ARRIVES,
    FREE_AFTER,
    OLDEST,
    OVERTAKEN,
    PRESENT,
    STOPPED_FOR,
    WORK,
)
from fabroute.server.routing.state.in_flight.ledger import Ledger
from fabroute.server.routing.state.telemetry import QUANTITIES, Windows

_NEAR_SECONDS = 120.0
_ON_ARRIVAL = {
    "lead_time": "how long the carrier needs to reach the device",
    "forecast_wait": "the queue expected at the device when the carrier arrives",
    "forecast_wait_ratio": "the queue expected at the device when the carrier arrives",
    "forecast_wait_if_early": "the queue expected at the device a little before the carrier arrives",
    "forecast_wait_if_late": "the queue expected at the device a little after the carrier arrives",
    "stoppage_wait": "signs that the device has stopped",
    "work_before": "work due at the device before the carrier arrives",
    "work_just_before": "work due at the device just before the carrier arrives",
    "work_soon_after": "work due at the device soon after the carrier arrives",
    "commands_at_device": "carriers at the device now",
    "commands_bound": "carriers on their way to the device",
    "commands_per_server": "carriers at or bound for the device, against its capacity",
    "commands_overtaken": "carriers that the device has passed over",
    "oldest_wait": "the longest that a carrier has been at the device",
    "idle_time": "the time since the device last finished a move",
    "servers": "how many moves the device runs at once",
    "usual_utilisation": "how busy the device usually is",
    "open_commands": "commands under way in the whole plant",
}
_RECENT = {
    "device_queue": "waits at the device",
    "device_transfer": "transfer times at the device",
    "device_slowdown": "the device's speed against its usual",
    "device_utilisation": "how busy the device was",
}
COLUMNS = (
    *(Column(name, meaning, "load") for name, meaning in _ON_ARRIVAL.items()),
    *(
        Column(f"{name}_{minutes}m", f"{meaning} in the last {minutes} minutes", "load")
        for minutes in WINDOW_MINUTES
        for name, meaning in _RECENT.items()
    ),
    *(
        Column(f"device_{name}_1m", f"{QUANTITY_WORDS[name]} at the device in the last full minute", "load")
        for name in QUANTITIES
    ),
)


def fill(
    out: Matrix,
    at: int,
    paths: Paths,
    reference: Reference,
    usual: UsualTimes,
    ledger: Ledger,
    windows: Windows,
    moment: int,
    own: int,
) -> None:
    steps, servers = ledger.steps.rows, reference.servers
    edge_device, transfer, delay = reference.graph.edge_device, usual.edge_transfer, usual.device_delay
    current = census.open_steps(steps, moment, own)
    sums, latest, served_through = census.recent_work(ledger.finishes.rows, moment, len(servers), transfer)
    lag = census.feed_lag(ledger.finishes.rows, moment)
    queues = forecast.queues_now(
        steps, current, moment, lag, edge_device, usual.device_patience, latest, served_through
    )
    due, moving = forecast.commands_due(steps, current, edge_device, served_through)
    visits = forecast.play_forward(
        steps, moving, moment, lag, edge_device, transfer, servers, delay, latest, queues
    )
    _fill_arrival(out, at, *paths, edge_device, transfer, servers, delay, queues, *visits)
    _fill_device(
        out, at + 9, paths.edges, edge_device, servers, usual.device_busy, queues, due,
        sums, latest, windows.devices, moment, len(current),
    )  # fmt: skip


@compiled
def _wait_at(visits: Floats, first: int, end: int, arrives: float) -> float:
    free = 0.0
    for visit in range(first, end):
        if visits[visit, ARRIVES] <= arrives:
            free = visits[visit, FREE_AFTER]
    return max(0.0, free - arrives)


@compiled
def _fill_arrival(
    out: Matrix,
    at: int,
    edges: Ints,
    bounds: Ints,
    edge_device: Ints,
    edge_transfer: Floats,
    servers: Ints,
    delay: Floats,
    queues: Floats,
    visits: Floats,
    visit_bounds: Ints,
) -> None:
    for path in range(len(bounds) - 1):
        lead = 0.0
        for row in range(bounds[path], bounds[path + 1]):
            device, transfer = edge_device[edges[row]], edge_transfer[edges[row]]
            first, end, lanes = visit_bounds[device], visit_bounds[device + 1], servers[device]
            # The further off the arrival, the less sure its place in the line.
            early = _wait_at(visits, first, end, 0.75 * lead)
            late = _wait_at(visits, first, end, 1.25 * lead)
            wait = (early + _wait_at(visits, first, end, lead) + late) / 3
            before = just_before = soon_after = 0.0
            for visit in range(first, end):
                arrives, work = visits[visit, ARRIVES], visits[visit, WORK] / lanes
                if arrives <= lead:
                    before += work
                    just_before += work if arrives >= lead - _NEAR_SECONDS else 0.0
                elif arrives <= lead + _NEAR_SECONDS:
                    soon_after += work
            out[row, at] = lead
            out[row, at + 1] = wait
            out[row, at + 2] = wait / transfer
            out[row, at + 3] = early
            out[row, at + 4] = late
            out[row, at + 5] = max(0.0, queues[device, STOPPED_FOR] - lead)
            out[row, at + 6] = before
            out[row, at + 7] = just_before
            out[row, at + 8] = soon_after
            lead += wait + delay[device] + transfer


@compiled
def _fill_device(
    out: Matrix,
    at: int,
    edges: Ints,
    edge_device: Ints,
    servers: Ints,
    busy: Floats,
    queues: Floats,
    due: Ints,
    sums: Ints,
    latest: Ints,
    last_minute: Floats,
    moment: int,
    open_commands: int,
) -> None:
    for row in range(len(edges)):
        device = edge_device[edges[row]]
        commands = due[device]
        out[row, at] = queues[device, PRESENT]
        out[row, at + 1] = commands - queues[device, PRESENT]
        out[row, at + 2] = commands / servers[device]
        out[row, at + 3] = queues[device, OVERTAKEN]
        out[row, at + 4] = queues[device, OLDEST]
        out[row, at + 5] = min(moment - latest[device, 0], WINDOWS[-1]) / SECOND
        out[row, at + 6] = servers[device]
        out[row, at + 7] = busy[device] / servers[device]
        out[row, at + 8] = open_commands
        column = at + 9
        for window in range(len(WINDOWS)):
            timed, finished = sums[device, window, TIMED], sums[device, window, FINISHED]
            transfer, usual = sums[device, window, TRANSFER_SUM], sums[device, window, USUAL_SUM]
            out[row, column] = sums[device, window, QUEUE_SUM] / timed / SECOND if timed else np.nan
            out[row, column + 1] = transfer / finished / SECOND if finished else np.nan
            out[row, column + 2] = transfer / usual if usual else np.nan
            out[row, column + 3] = transfer / WINDOWS[window] / servers[device]
            column += 4
        for quantity in range(last_minute.shape[1]):
            out[row, column + quantity] = last_minute[device, quantity]
