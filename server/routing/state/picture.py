"""The plant's state at one moment. Search, features, promises, explanations and the page all read it."""

from collections.abc import Sequence
from copy import copy
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fabroute.server.routing.compiled import Flags, Ints, Records, named
from fabroute.server.routing.network.reference import WINDOWS, Reference
from fabroute.server.routing.network.usual_times import UsualTimes
from fabroute.server.routing.records import SECOND
from fabroute.server.routing.state import stock
from fabroute.server.routing.state.closures import ClosedEdges
from fabroute.server.routing.state.forecast import Outlook, Traveller, forecast
from fabroute.server.routing.state.health.outages import Signs
from fabroute.server.routing.state.in_flight.description import OpenCommand
from fabroute.server.routing.state.in_flight.ledger import Ledger, owner_of
from fabroute.server.routing.state.in_flight.pick_ups import company, wait_behind
from fabroute.server.routing.state.in_flight.rows import ABORT, FINISH, STEP, CommandEvidence
from fabroute.server.routing.state.plant_facts import PlantFacts, device_table, edge_table
from fabroute.server.routing.state.readings import Standing
from fabroute.server.routing.state.survey import Habits, diagnose, observe


class Baseline(NamedTuple):
    """The plant's usual values, in the form that kernels read. Training has one for each time fold."""

    reference: Reference
    usual: UsualTimes
    edges: Records
    devices: Records
    habits: Habits

    @classmethod
    def of(cls, reference: Reference, usual: UsualTimes) -> "Baseline":
        edges, devices = edge_table(reference, usual), device_table(reference, usual)
        return cls(reference, usual, edges, devices, Habits.of(reference))


class Traffic(NamedTuple):
    # Each open command with its probability of being real, and the remaining edges of all commands.
    commands: Records
    routes: Ints
    outlook: Outlook


class Picture:
    """A view of the state's running sums. It is valid until the state changes or moves to another moment."""

    def __init__(
        self, baseline: Baseline, ledger: Ledger, standing: Standing, closed: ClosedEdges, moment: int
    ) -> None:
        reference, usual, edges, devices, habits = baseline
        self.reference, self.usual, self.closed, self.moment = reference, usual, closed, moment
        self._ledger, self._standing = ledger, standing
        self.drift = ledger.track_record.drift(moment)
        digest, lag = ledger.finishes.digest_at(moment, usual)
        self.work, nodes, alarms = digest.work, len(reference.graph.nodes), standing.alarms
        self.plant = PlantFacts(
            moment, reference.expiry, lag, nodes, edges, devices, digest.transfer, closed.times
        )
        self._steps = named(ledger.steps.rows, STEP)
        # The moves that finished in the long window, including those that are not yet known.
        self.recent_finishes = ledger.finishes.during(moment - WINDOWS[-1], moment)
        rows = ledger.finishes.between(moment - reference.expiry, moment)
        self._open, self._next_turn, blamed = observe(
            self._steps, rows, named(rows, FINISH), digest.last_seen, alarms, self.plant, habits
        )
        aborts = named(ledger.aborts.rows, ABORT)
        self.signs = Signs(digest.last_seen, alarms.cleared_at, blamed, aborts, digest.served)
        self._left_out = -1
        self._starts_in = 0.0
        # Set if the paths to be scored belong to different carriers. See `seen_by`.
        self.viewpoints: Sequence[tuple[Outlook, Traveller]] = ()
        self._moves_since: dict[int, Ints] = {}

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
        variant._steps, variant.recent_finishes = _copied(self._steps), _copied(self.recent_finishes)
        variant.work = self.work.copied()
        variant.plant = self.plant._replace(transfer=self.plant.transfer.copy())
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
        if self._left_out < 0:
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
        plant = self.plant
        commands, routes, outages, blockages = diagnose(
            self._open, self._left_out, self._steps, self.signs, plant, self.reference.reliability
        )
        lines, visits = forecast(commands, routes, plant, outages, self.work.latest)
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
        return self._ledger.finishes.moves_since(max(start, self.moment - self.plant.horizon))

    def open_commands(self) -> list[OpenCommand]:
        """Return the open commands, longest at their present edge first. Probable strays are included."""
        return self._ledger.describe(self.traffic.commands, self._steps, self.moment)


def _copied(records: Records) -> Records:
    """Copy the records as bytes, which is many times faster than copying their fields."""
    return np.frombuffer(bytearray(records.tobytes()), records.dtype)
