"""The plant's state at one moment. Search, features, promises, explanations and the page all read it."""

from collections.abc import Sequence
from copy import copy
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fabroute.server.routing.compiled import Flags, Ints, Records, named
from fabroute.server.routing.network.reference import WINDOWS, Reference
from fabroute.server.routing.network.usual_times import UsualTimes
from fabroute.server.routing.records import LONG_AGO, SECOND
from fabroute.server.routing.state import stock
from fabroute.server.routing.state.closures import ClosedEdges
from fabroute.server.routing.state.forecast import Outlook, Traveller, count_lines, play_queues
from fabroute.server.routing.state.health.alarms import blame
from fabroute.server.routing.state.health.outages import Signs, blocked_edges, device_outages
from fabroute.server.routing.state.in_flight.description import OpenCommand
from fabroute.server.routing.state.in_flight.ledger import Ledger, owner_of
from fabroute.server.routing.state.in_flight.open_commands import (
    find_open,
    share_cars,
    weigh_later_moves,
)
from fabroute.server.routing.state.in_flight.pick_ups import company, queue_for_vehicles, wait_behind
from fabroute.server.routing.state.in_flight.recent_work import RecentWork, recent_work
from fabroute.server.routing.state.in_flight.rows import ABORT, FINISH, STEP, CommandEvidence
from fabroute.server.routing.state.plant_facts import PlantFacts, device_table, edge_table
from fabroute.server.routing.state.readings import Standing


class Baseline(NamedTuple):
    """The plant's usual values, in the form that kernels read. Training has one for each time fold."""

    reference: Reference
    usual: UsualTimes
    edges: Records
    devices: Records

    @classmethod
    def of(cls, reference: Reference, usual: UsualTimes) -> "Baseline":
        return cls(reference, usual, edge_table(reference, usual), device_table(reference, usual))


class Traffic(NamedTuple):
    # Each open command with its probability of being real, and the remaining edges of all commands.
    commands: Records
    routes: Ints
    outlook: Outlook


class Picture:
    """A picture is valid until the PlantState that made it changes."""

    def __init__(
        self, baseline: Baseline, ledger: Ledger, standing: Standing, closed: ClosedEdges, moment: int
    ) -> None:
        reference, edges, devices = baseline.reference, baseline.edges, baseline.devices
        self.reference, self.usual, self.closed, self.moment = reference, baseline.usual, closed, moment
        self._ledger, self._standing = ledger, standing
        self.drift = ledger.track_record.drift(moment)
        finishes, oldest = ledger.finishes, moment - reference.expiry
        # The moves that finished in the long window, including those that are not yet known.
        self.recent_finishes = finishes.between(moment - WINDOWS[-1], moment)
        self.work = RecentWork(*recent_work(named(self.recent_finishes, FINISH), moment, edges, len(devices)))
        transfer, nodes = finishes.transfer_times(moment, baseline.usual), len(reference.graph.nodes)
        self.plant = PlantFacts(
            moment, reference.expiry, self.work.lag, nodes, edges, devices, transfer, closed.times
        )

        self._steps, self._finishes = named(ledger.steps.rows, STEP), finishes.during(oldest, moment)
        last_seen, alarms = finishes.last_seen(moment), standing.alarms
        lapsed = LONG_AGO if reference.reliability.clears_alarms else oldest
        blamed = blame(alarms, self._finishes, last_seen, moment, lapsed)
        self.signs = Signs(last_seen, alarms.cleared_at, blamed, named(ledger.aborts.rows, ABORT))

        self._open = find_open(self._steps, self.plant, reference.reliability.stray_share)
        self._queue_for_vehicles()
        if len(self._open):
            later = finishes.during(max(int(self._open["since"][0]), oldest), moment)
            weigh_later_moves(self._open, later, self.plant, reference.service_order.usual_priority)
        # Count again, now that the strays are known.
        self._next_turn = self._queue_for_vehicles()
        self._left_out: int | None = None
        self._starts_in = 0.0
        # Set if the paths to be scored belong to different carriers. See `seen_by`.
        self.viewpoints: Sequence[tuple[Outlook, Traveller]] = ()
        self._moves_since: dict[int, Ints] = {}

    def _queue_for_vehicles(self) -> int:
        vehicles = self.reference.vehicles
        return queue_for_vehicles(self._open, self._steps, vehicles, self.moment) if vehicles else 0

    def without(self, command_id: str) -> "Picture":
        """Return the picture without this command, so that a carrier never waits behind itself."""
        return self.without_owner(owner_of(command_id)) if self._ledger.is_tracked(command_id) else self

    def without_owner(self, owner: int, starts_in: float = 0.0) -> "Picture":
        """`starts_in` is the remaining time of a move that the carrier has begun."""
        own = np.flatnonzero(self._open["owner"] == owner)
        if not len(own):
            return self
        variant = self._variant()
        variant._left_out, variant._starts_in = own.item(0), starts_in
        return variant

    def with_plan(self, number: int, edges: Sequence[int]) -> "Picture":
        """Return the picture as if open command `number` had these edges, starting from its present node."""
        variant = self._variant()
        variant._open = _copied(self._open)
        command = variant._open[number]
        steps = np.repeat(self._steps[command["step"]], len(edges))
        steps["edge"], steps["any_car"], steps["steps_after"] = edges, 0, np.arange(len(edges))[::-1]
        variant._steps = np.frombuffer(bytearray(self._steps.tobytes() + steps.tobytes()), STEP)
        first_car = self.plant.edges["first_car"]
        if first_car[command["edge"]] != first_car[edges[0]]:
            command["since"] = command["servable_from"] = self.moment
            command["evidence"], command["chance"], command["overtaken"] = CommandEvidence.PLAN, 1.0, False
        command["step"], command["edge"], command["any_car"] = len(self._steps), edges[0], False
        command["end_node"] = self.plant.edges["to_node"][edges[-1]]
        return variant

    def seen_by(self, viewpoints: Sequence[tuple[Outlook, Traveller]]) -> "Picture":
        """Return a picture for scoring one path of each of several open commands in one batch.

        If there is only one viewpoint, it can also be used for a search.
        """
        variant = copy(self)
        variant.viewpoints = viewpoints
        return variant

    def detached(self, model_until: int) -> "Picture":
        """Return a copy that stays valid after the state changes."""
        variant = self._variant()
        variant._steps, variant._finishes = _copied(self._steps), _copied(self._finishes)
        variant.recent_finishes = self.recent_finishes.copy()
        variant.signs = Signs(*map(_copied, self.signs))
        variant._moves_since = {model_until: self.moves_since(model_until).copy()}
        return variant

    def _variant(self) -> "Picture":
        variant = copy(self)
        for derived in ("traffic", "bound_for", "into_full"):
            vars(variant).pop(derived, None)
        return variant

    def traveller(self, priority: int | None, origin: int = -1) -> Traveller:
        """Describe the carrier that is being routed, starting from `origin`."""
        if self.viewpoints:
            return self.viewpoints[0][1]
        if self._left_out is None:
            vehicles, turn = self.reference.vehicles, self._next_turn
            wait = vehicles.usual_wait + wait_behind(vehicles, turn) if vehicles else None
            return self._by_vehicle(Traveller(self.reference.priority_of(priority)), turn, wait)
        return self.traveller_of(self._left_out, priority, origin, self._starts_in)

    def traveller_of(self, number: int, priority: int | None, origin: int, starts_in: float) -> Traveller:
        """An open command keeps its place in the queue at `origin`, unless it was passed over."""
        rank, edges, own = self.reference.priority_of(priority), self.plant.edges, self._open[number]
        edge, joined = own["edge"], (int(own["since"]) - self.moment) / SECOND
        there, turn = edge >= 0 and edges["from_node"][edge] == origin, int(own["turn"])
        if there and own["at_origin"]:
            return self._by_vehicle(Traveller(rank), turn, max(joined + float(own["vehicle_wait"]), 0.0))
        if not there or own["evidence"] >= CommandEvidence.PASSED_OVER:
            return self._by_vehicle(Traveller(rank, starts_in=starts_in), turn)
        return self._by_vehicle(Traveller(rank, int(edges["first_car"][edge]), joined), turn)

    def _by_vehicle(self, traveller: Traveller, turn: int, wait: float | None = None) -> Traveller:
        """On tracks, add the times at the delivery's ends. With no `wait`, the carrier is already loaded."""
        if not (vehicles := self.reference.vehicles):
            return traveller
        if wait is not None:
            traveller = traveller._replace(starts_in=wait, at_origin=True, loading=vehicles.loading)
        return traveller._replace(unloading=vehicles.unloading, company=company(vehicles, turn))

    @cached_property
    def traffic(self) -> Traffic:
        plant, reliability = self.plant, self.reference.reliability
        commands = _copied(self._open)
        if self._left_out is not None:
            commands["left_out"][self._left_out] = True
        routes = share_cars(commands, self._steps, plant)
        outages = device_outages(commands, plant, self.signs, reliability)
        blockages = blocked_edges(commands, self._finishes, plant, reliability)
        lines = count_lines(commands, routes, plant)
        visits = play_queues(lines, commands, routes, plant, outages, self.work.latest)
        return Traffic(commands, routes, Outlook(plant, lines, visits, outages, blockages))

    @property
    def outlook(self) -> Outlook:
        return self.viewpoints[0][0] if self.viewpoints else self.traffic.outlook

    @cached_property
    def bound_for(self) -> Ints:
        """For each node: the number of carriers whose route ends there."""
        return stock.bound_for(self.traffic.commands, self.plant.nodes)

    @cached_property
    def into_full(self) -> Flags:
        """For each edge: whether it leads into a node or an equipment that is full."""
        stores = self._standing.stores
        if stores is None:
            return np.zeros(len(self.plant.edges), bool)
        finishes = self._ledger.finishes.during(self._standing.oldest_count, self.moment)
        return stock.edges_into_full(stores, finishes, self.traffic.commands, self.plant)

    @property
    def stopped_or_full(self) -> Flags:
        """For each edge: whether its device has an alarm, or it leads into a full node."""
        in_alarm: Flags = self.signs.blame["share"] >= 0.5
        return in_alarm[self.reference.graph.edge_device] | self.into_full

    def moves_since(self, start: int) -> Ints:
        """Count each edge's moves that finished at or after `start`, and within the plant's horizon."""
        if start in self._moves_since:
            return self._moves_since[start]
        return self._ledger.finishes.moves_since(max(start, self.moment - self.plant.horizon), self.moment)

    def open_commands(self) -> list[OpenCommand]:
        """Return the open commands, longest at their present edge first. Probable strays are included."""
        return self._ledger.describe(self.traffic.commands, self._steps, self.moment)


def _copied(records: Records) -> Records:
    """Copy the records as bytes, which is many times faster than copying their fields."""
    return np.frombuffer(bytearray(records.tobytes()), records.dtype)
