"""Infers how far each open command has moved since its last row, and the queues ahead of it."""

import numpy as np

from fabroute.server.routing.compiled import Ints, Record, Records, compiled, inner, record
from fabroute.server.routing.records import SECOND
from fabroute.server.routing.state.closures import ClosureTimes
from fabroute.server.routing.state.forecast import Outlook, forecast
from fabroute.server.routing.state.in_flight.open_commands import is_queued
from fabroute.server.routing.state.picture import Picture
from fabroute.server.routing.state.plant_facts import PlantFacts
from fabroute.server.routing.state.tuning import DOUBT

# How many of its next moves have begun, and the seconds until the last of them ends. More than one can have
# begun only if the feed is late.
_BEGUN = record(moves=int, seconds_left=float)
_INSTANT = 1 / SECOND


def begun_moves(picture: Picture) -> Records:
    """Infer the begun moves of each open command. A move is logged only when it ends.

    A move has begun if the carrier's turn at the device has come, unless by then the edge was closed or the
    device had an alarm.
    """
    commands, routes, outlook = picture.traffic
    plant, closures = outlook.plant, outlook.plant.closures
    if len(closures.periods):
        # The forecast stops every carrier at a closed edge, even one that was on it before it closed. So run
        # it again without closures.
        never_closed = plant._replace(closures=ClosureTimes(closures.periods, np.zeros_like(closures.bounds)))
        lines, visits = forecast(commands, routes, never_closed, outlook.outages, picture.work.latest)
        outlook = outlook._replace(lines=lines, visits=visits)
    return _begun_moves(commands, routes, outlook, picture.signs.blame)


def warm_up(picture: Picture) -> None:
    """Load these kernels, which a plant with no open command would not run."""
    begun_moves(picture)
    commands, routes, outlook = picture.traffic
    queues_without(outlook, np.zeros(1, commands.dtype), routes, 0, 0)


@compiled
def _begun_moves(commands: Records, routes: Ints, outlook: Outlook, alarms: Records) -> Records:
    turns, leaves = np.full(len(routes), np.inf), np.zeros(len(routes))
    for line in outlook.lines:
        for visit in outlook.visits[line.first : line.end]:
            turns[visit.place], leaves[visit.place] = visit.taken, visit.leaves
    begun = np.zeros(len(commands), _BEGUN)
    for number, command in enumerate(commands):
        for place in range(command.first, command.end):
            if turns[place] >= 0 or not _has_begun(outlook.plant, routes[place], turns[place], alarms):
                break
            begun[number].moves += 1
            begun[number].seconds_left = max(leaves[place], 0.0)
    return begun


@inner
def _has_begun(plant: PlantFacts, edge: int, turn: float, alarms: Records) -> bool:
    """`turn` is when the device took the carrier, in seconds from the moment."""
    device = plant.edges[edge].device
    if not plant.edges[edge].enabled or (alarms[device].share >= 0.5 and -alarms[device].first_age <= turn):
        return False
    overdue = turn + plant.devices[device].delay + (1 + DOUBT) * plant.transfer[edge] < -plant.lag
    for number in range(plant.closures.bounds[edge], plant.closures.bounds[edge + 1]):
        period = plant.closures.periods[number]
        if period.counts_from <= plant.moment < period.ends_at:
            starts = (period.starts_at - plant.moment) / SECOND
            # If a move should have ended by now, assume that the closure stopped it.
            if starts <= turn or (starts <= 0 and overdue):
                return False
    return True


@compiled
def queues_without(
    outlook: Outlook, commands: Records, routes: Ints, number: int, begun: int
) -> tuple[Records, Records]:
    """Return the queues without the moves that this command has not begun. The carriers behind it move up.

    This is much cheaper than a new forecast, because the later moves of those carriers are not updated.
    """
    lines, visits, command = outlook.lines.copy(), outlook.visits.copy(), commands[number]
    for place in range(command.first + begun, command.end if is_queued(command) else 0):
        if routes[place] >= 0:
            device = outlook.plant.edges[routes[place]].device
            lines[device].due -= 1
            lines[device].present -= place == command.first
            _take_out(visits, lines[device], place, outlook.plant.devices[device])
    return lines, visits


@inner
def _take_out(visits: Records, line: Record, place: int, device: Record) -> None:
    found, gain, arrives = False, 0.0, 0.0
    for number in range(line.first, line.end):
        visit = visits[number]
        if found:
            gain = min(gain, max(visit.taken - visit.arrives, 0.0))
            visit.taken, visit.leaves = visit.taken - gain, visit.leaves - gain
            visit.free_after -= gain
            # When a closure ends, its carriers all arrive at once. Keep the later ones behind this one.
            visit.arrives += _INSTANT * (visit.arrives == arrives)
            visit.taken = max(visit.taken, visit.arrives)
            visits[number - 1] = visit
        elif visit.place == place:
            found, gain, arrives = True, (visit.work + device.delay) / device.servers, visit.arrives
    line.end -= found
