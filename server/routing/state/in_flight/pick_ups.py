"""On tracks: the commands that still wait for a vehicle. Vehicles take commands in the order of issue."""

from fabroute.server.routing.compiled import Records, inner, part_in_place
from fabroute.server.routing.network.habits.vehicles import Vehicles
from fabroute.server.routing.records import SECOND
from fabroute.server.routing.state.in_flight.rows import CommandEvidence
from fabroute.server.routing.state.tuning import DOUBT

EVERY_TURN = 0, 1 << 62


@part_in_place
def queue_for_vehicles(commands: Records, steps: Records, vehicles: Vehicles, moment: int) -> int:
    """Fill in each command's turn and its times at its two ends. Return the turn of one more command."""
    ahead = 0
    for command in commands:
        command.at_origin = _is_at_origin(steps, command.step, moment)
        command.loading, command.unloading = command.at_origin * vehicles.loading, vehicles.unloading
        command.turn, ahead = ahead, ahead + (command.chance > 0 and not command.at_origin)
    for command in commands:
        if command.at_origin and command.chance > 0:
            left = wait_behind(vehicles, ahead)
            waited = (moment - command.since) / SECOND if left else 0.0
            command.vehicle_wait, command.turn, ahead = waited + left + vehicles.usual_wait, ahead, ahead + 1
    queued = wait_behind(vehicles, ahead)
    for command in commands:
        if command.at_origin:
            # Others pass a carrier that has no vehicle yet, and that is no sign of a fault or a stray.
            excused = command.since + int((1 + DOUBT) * max(command.vehicle_wait, queued) * SECOND)
            command.servable_from = max(command.servable_from, min(excused, moment))
    return ahead


def company(vehicles: Vehicles, turn: int) -> tuple[int, int]:
    """Return the range of turns that have a vehicle when this turn has one.

    A carrier meets no others. Earlier ones must arrive to free its vehicle, and later ones are still waiting.
    """
    if not vehicles.interval:
        return EVERY_TURN
    end = max(turn + 1, vehicles.fleet)
    return end - vehicles.fleet, end


@inner
def wait_behind(vehicles: Vehicles, ahead: int) -> float:
    return vehicles.interval * max(ahead + 1 - vehicles.fleet, 0)


@inner
def _is_at_origin(steps: Records, step: int, moment: int) -> bool:
    """Whether the carrier has yet to get past the first edge of any plan that it has had."""
    owner = steps[step].owner
    for later in range(step, 0, -1):
        if steps[later - 1].owner != owner:
            break
        if steps[later - 1].steps_after and steps[later].counts_from <= moment:
            return False
    return bool(steps[step].evidence != CommandEvidence.HABIT)
