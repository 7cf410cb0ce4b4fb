"""The two compiled steps from the ledger's rows to the carriers and the faults of a picture."""

from typing import NamedTuple, Self

from fabroute.server.routing.compiled import Ints, Records, compiled
from fabroute.server.routing.network.habits.reliability import Reliability
from fabroute.server.routing.network.habits.vehicles import Vehicles
from fabroute.server.routing.network.reference import Reference
from fabroute.server.routing.records import LONG_AGO
from fabroute.server.routing.state.health.alarms import Alarms, blame
from fabroute.server.routing.state.health.outages import Signs, blocked_edges, device_outages
from fabroute.server.routing.state.in_flight.open_commands import find_open, share_cars, weigh_later_moves
from fabroute.server.routing.state.in_flight.pick_ups import queue_for_vehicles
from fabroute.server.routing.state.in_flight.time_ordered import first_from
from fabroute.server.routing.state.plant_facts import PlantFacts


class Habits(NamedTuple):
    """The parts of a Reference that `observe` reads."""

    stray_share: float
    clears_alarms: bool
    usual_priority: int
    has_vehicles: bool
    vehicles: Vehicles

    @classmethod
    def of(cls, reference: Reference) -> Self:
        reliability, vehicles = reference.reliability, reference.vehicles
        return cls(
            float(reliability.stray_share),
            bool(reliability.clears_alarms),
            int(reference.service_order.usual_priority),
            vehicles is not None,
            vehicles or Vehicles(0.0, 0.0, 0.0, 0, 0.0),
        )


@compiled
def observe(
    steps: Records,
    rows: Ints,
    finishes: Records,
    last_seen: Records,
    alarms: Alarms,
    plant: PlantFacts,
    habits: Habits,
) -> tuple[Records, int, Records]:
    """Return the open commands, the next turn for a vehicle, and each device's blame for the alarms.

    `finishes` are those within the plant's horizon, and `rows` is the same memory. The result is the same for
    every request.
    """
    commands, next_turn = find_open(steps, plant, habits.stray_share), 0
    if habits.has_vehicles:
        queue_for_vehicles(commands, steps, habits.vehicles, plant.moment)
    if len(commands):
        later = finishes[first_from(rows, commands[0].since) :]
        weigh_later_moves(commands, later, plant, habits.usual_priority)
    if habits.has_vehicles:
        # Count again, now that the strays are known.
        next_turn = queue_for_vehicles(commands, steps, habits.vehicles, plant.moment)
    lapsed = LONG_AGO if habits.clears_alarms else plant.moment - plant.horizon
    return commands, next_turn, blame(alarms, finishes, last_seen, plant.moment, lapsed)


@compiled
def diagnose(
    observed: Records,
    left_out: int,
    steps: Records,
    signs: Signs,
    plant: PlantFacts,
    reliability: Reliability,
) -> tuple[Records, Ints, Records, Records]:
    """Weigh strays against faults, without the open command of index `left_out`.

    Return the commands, their remaining edges, the devices' outages and the edges' blockages.
    """
    commands = observed.copy()
    if left_out >= 0:
        commands[left_out].left_out = True
    routes = share_cars(commands, steps, plant)
    outages = device_outages(commands, plant, signs, reliability)
    return commands, routes, outages, blocked_edges(commands, signs.served, plant, reliability)
