"""The load block: how the open commands affect each edge of a candidate."""

import numpy as np

from fabroute.server.routing.compiled import Floats, Matrix, Record, Records, inner, part_in_place
from fabroute.server.routing.features.columns import QUANTITY_WORDS, WINDOW_MINUTES, Column, Section
from fabroute.server.routing.network.paths import Paths
from fabroute.server.routing.network.reference import WINDOWS
from fabroute.server.routing.records import SECOND
from fabroute.server.routing.state.closures import FOR_EVER
from fabroute.server.routing.state.forecast import Outlook, Traveller, arrival_at, outage_at, queue_at
from fabroute.server.routing.state.health.outages import wait_for_repair
from fabroute.server.routing.state.in_flight.open_commands import is_queued
from fabroute.server.routing.state.in_flight.pick_ups import EVERY_TURN
from fabroute.server.routing.state.in_flight.recent_work import RecentWork
from fabroute.server.routing.state.picture import Traffic
from fabroute.server.routing.state.telemetry import QUANTITIES, Windows
from fabroute.server.routing.state.tuning import DOUBT

# This defines "just before" and "soon after". Stored models depend on it, so do not change it.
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
    "at_origin": "whether the carrier must first get a vehicle",
    "vehicle_wait": "the wait for a vehicle",
    "held_up_per_server": "carriers that this one may hold up at the device",
    "held_up_share": "the share of the device's carriers that this one has no right to precede",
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
LOAD = Section(COLUMNS)
_RECENT_AT = len(_ON_ARRIVAL)


@part_in_place
def fill_load(
    cells: Matrix,
    rows: Records,
    paths: Paths,
    traffic: Traffic,
    traveller: Traveller,
    work: RecentWork,
    windows: Windows,
) -> None:
    """`cells` is the same memory as `rows`, for the columns that repeat for each window or quantity."""
    _fill_arrival(rows, paths, traffic.outlook, traveller, traffic.commands)
    _fill_recent(rows, cells, paths, traffic.outlook, work, windows.devices)


@inner
def _fill_arrival(
    rows: Records, paths: Paths, outlook: Outlook, traveller: Traveller, commands: Records
) -> None:
    plant, under_way = outlook.plant, 0
    for command in commands:
        under_way += is_queued(command)
    for path in range(len(paths.bounds) - 1):
        lead = traveller.starts_in
        for number in range(paths.bounds[path], paths.bounds[path + 1]):
            row, edge = rows[number], paths.edges[number]
            device, transfer = plant.devices[plant.edges[edge].device], plant.transfer[edge]
            line, rank = outlook.lines[plant.edges[edge].device], traveller.priority * device.by_priority
            arrival, doubt = arrival_at(outlook, traveller, edge, lead), DOUBT * lead
            # A route that is closed indefinitely is refused, so its later values only have to be finite.
            lead += arrival.closure if arrival.closure < FOR_EVER / 2 else 0.0
            joined = arrival.joined if arrival.joined < 0 else lead
            first, last = number == paths.bounds[path], number + 1 == paths.bounds[path + 1]
            moving = transfer + first * traveller.loading + last * traveller.unloading
            row.lead_time, row.closure_wait, row.expected_transfer = lead, arrival.closure, moving
            row.at_origin = first and traveller.at_origin
            row.vehicle_wait = row.at_origin * traveller.starts_in
            row.forecast_wait, row.forecast_wait_ratio = arrival.queue, arrival.queue / transfer
            row.forecast_wait_if_early = queue_at(outlook.visits, line, joined - doubt, rank)
            row.forecast_wait_if_late = queue_at(outlook.visits, line, joined + doubt, rank)
            row.stoppage_wait = wait_for_repair(outage_at(outlook, edge), lead)
            row.held_up_per_server, row.held_up_share = arrival.held_up / device.servers, arrival.share
            _fill_work(row, outlook.visits, line, joined, rank, device.servers)
            present, due = _carriers_met(outlook.visits, line, commands, traveller)
            # A carrier that keeps its place does not count the carriers behind it.
            row.commands_at_device = max(present - arrival.behind, 0)
            row.commands_bound, row.commands_overtaken = due - present, line.overtaken
            row.commands_per_server = max(due - arrival.behind, 0) / device.servers
            row.oldest_wait = line.oldest if line.present > arrival.behind else 0.0
            row.servers, row.usual_utilisation, row.open_commands = (
                device.servers,
                device.utilisation,
                under_way,
            )
            lead += arrival.queue + device.delay + moving


@inner
def _carriers_met(visits: Records, line: Record, commands: Records, traveller: Traveller) -> tuple[int, int]:
    """Return the line's `present` and `due`, without the carriers that are not in the traveller's company."""
    present, due, (first_turn, end_turn) = line.present, line.due, traveller.company
    for number in range(line.first, line.first if traveller.company == EVERY_TURN else line.end):
        command = commands[visits[number].job]
        if not first_turn <= command.turn < end_turn:
            present, due = present - (visits[number].place == command.first), due - 1
    return present, due


@inner
def _fill_work(row: Record, visits: Records, line: Record, joined: float, rank: int, servers: int) -> None:
    before = just_before = soon_after = 0.0
    for number in range(line.first, line.end):
        visit = visits[number]
        if visit.rank >= rank and visit.arrives <= joined:
            before += visit.work
            just_before += visit.work if visit.arrives >= joined - _NEAR_SECONDS else 0.0
        elif visit.rank >= rank and 0 < visit.arrives <= joined + _NEAR_SECONDS:
            soon_after += visit.work
    row.work_before, row.work_just_before = before / servers, just_before / servers
    row.work_soon_after = soon_after / servers


@inner
def _fill_recent(
    rows: Records, cells: Matrix, paths: Paths, outlook: Outlook, work: RecentWork, last_minute: Floats
) -> None:
    plant = outlook.plant
    for number, edge in enumerate(paths.edges):
        device, column = plant.edges[edge].device, _RECENT_AT
        rows[number].idle_time = min(plant.moment - work.latest[device, 0], WINDOWS[-1]) / SECOND
        for window in range(len(WINDOWS)):
            sums = work.sums[device, window]
            queue = sums.queue / sums.timed / SECOND if sums.timed else np.nan
            transfer = sums.transfer / sums.finished / SECOND if sums.finished else np.nan
            slowdown = sums.transfer / sums.usual_transfer if sums.usual_transfer else np.nan
            utilisation = sums.transfer / WINDOWS[window] / plant.devices[device].servers
            for value in (queue, transfer, slowdown, utilisation):
                cells[number, column], column = value, column + 1
        for quantity in range(len(QUANTITIES)):
            cells[number, column + quantity] = last_minute[device, quantity]
