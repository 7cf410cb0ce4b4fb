"""The load block: what the commands already under way mean for each edge of a candidate."""

import numpy as np

from fabroute.server.routing.compiled import Floats, Ints, Matrix, compiled_in_place
from fabroute.server.routing.features.columns import QUANTITY_WORDS, WINDOW_MINUTES, Column
from fabroute.server.routing.network.paths import Paths
from fabroute.server.routing.network.reference import WINDOWS
from fabroute.server.routing.network.usual_times import UsualTimes
from fabroute.server.routing.records import SECOND
from fabroute.server.routing.state.closures import FOR_EVER
from fabroute.server.routing.state.device_health import wait_for_repair
from fabroute.server.routing.state.in_flight.census import FINISHED, QUEUE_SUM, TIMED, TRANSFER_SUM, USUAL_SUM
from fabroute.server.routing.state.in_flight.forecast import (
    ARRIVAL_DOUBT,
    ARRIVES,
    RANK,
    WORK,
    Conditions,
    queue_at,
    waits_on_arrival,
)
from fabroute.server.routing.state.situation import Situation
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
_BESIDE_THE_TREES = {
    "closure_wait": "a closure to wait out",
    "expected_transfer": "the edge's transfer time, with its newest moves",
    "held_up_per_server": "carriers that this one may hold up at the device",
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
    *(Column(name, meaning, "terms") for name, meaning in _BESIDE_THE_TREES.items()),
)
_DEVICE_AT, _TERMS_AT = list(_ON_ARRIVAL).index("commands_at_device"), len(COLUMNS) - len(_BESIDE_THE_TREES)


def fill_load(
    out: Matrix, at: int, paths: Paths, now: Situation, usual: UsualTimes, windows: Windows, priority: int
) -> None:
    plant, (visits, bounds, ends) = now.conditions, now.forecast
    _fill_arrival(out, at, *paths, plant, visits, bounds, ends, now.due, priority)
    _fill_device(
        out, at + _DEVICE_AT, paths.edges, plant.edge_device, plant.servers, usual.device_busy,
        now.present, now.due, now.passed_over, now.oldest, now.recent_sums, now.latest_finishes,
        windows.devices, plant.moment, now.open_commands,
    )  # fmt: skip


@compiled_in_place
def _fill_arrival(
    out: Matrix,
    at: int,
    edges: Ints,
    bounds: Ints,
    plant: Conditions,
    visits: Floats,
    visit_bounds: Ints,
    visit_ends: Ints,
    due: Ints,
    priority: int,
) -> None:
    for path in range(len(bounds) - 1):
        lead = 0.0
        for row in range(bounds[path], bounds[path + 1]):
            device, transfer = plant.edge_device[edges[row]], plant.transfer[edges[row]]
            first, end, lanes = visit_bounds[device], visit_ends[device], plant.servers[device]
            closure, wait = waits_on_arrival(plant, visits, first, end, edges[row], lead, priority)
            rank, doubt = float(priority * plant.by_priority[device]), ARRIVAL_DOUBT * lead
            # A route that is closed for good is refused, so what lies beyond only has to be a number.
            lead += closure if closure < FOR_EVER / 2 else 0.0
            before = just_before = soon_after = 0.0
            outranked = 0
            for visit in range(first, end):
                arrives, work = visits[visit, ARRIVES], visits[visit, WORK] / lanes
                if visits[visit, RANK] < rank:
                    outranked += 1
                elif arrives <= lead:
                    before += work
                    just_before += work if arrives >= lead - _NEAR_SECONDS else 0.0
                elif arrives <= lead + _NEAR_SECONDS:
                    soon_after += work
            out[row, at] = lead
            out[row, at + 1] = wait
            out[row, at + 2] = wait / transfer
            out[row, at + 3] = queue_at(visits, first, end, lead - doubt, rank)
            out[row, at + 4] = queue_at(visits, first, end, lead + doubt, rank)
            out[row, at + 5] = wait_for_repair(plant.out_chance[device], plant.out_seconds[device], lead)
            out[row, at + 6] = before
            out[row, at + 7] = just_before
            out[row, at + 8] = soon_after
            out[row, at + _TERMS_AT] = closure
            out[row, at + _TERMS_AT + 1] = transfer
            out[row, at + _TERMS_AT + 2] = (due[device] - outranked) / lanes
            lead += wait + plant.delay[device] + transfer


@compiled_in_place
def _fill_device(
    out: Matrix,
    at: int,
    edges: Ints,
    edge_device: Ints,
    servers: Ints,
    busy: Floats,
    present: Ints,
    due: Ints,
    passed_over: Ints,
    oldest: Floats,
    sums: Ints,
    latest: Ints,
    last_minute: Floats,
    moment: int,
    open_commands: int,
) -> None:
    for row in range(len(edges)):
        device = edge_device[edges[row]]
        commands = due[device]
        out[row, at] = present[device]
        out[row, at + 1] = commands - present[device]
        out[row, at + 2] = commands / servers[device]
        out[row, at + 3] = passed_over[device]
        out[row, at + 4] = oldest[device]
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
