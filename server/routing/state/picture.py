"""The plant at one moment: the one picture for search, features, promises, explanations and the page."""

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
from fabroute.server.routing.state.forecast import Outlook, Traveller, count_lines, play_queues
from fabroute.server.routing.state.health.alarms import blame
from fabroute.server.routing.state.health.outages import Signs, blocked_edges, device_outages
from fabroute.server.routing.state.in_flight.ledger import Ledger, owner_of
from fabroute.server.routing.state.in_flight.open_commands import (
    COMMAND,
    OpenCommand,
    find_open,
    share_cars,
    weigh_later_moves,
)
from fabroute.server.routing.state.in_flight.recent_work import RecentWork, recent_work
from fabroute.server.routing.state.in_flight.rows import ABORT, FINISH, STEP, CommandEvidence
from fabroute.server.routing.state.plant_facts import PlantFacts, device_table, edge_table
from fabroute.server.routing.state.readings import Standing
from fabroute.server.routing.state.row_store import LONG_AGO


class Baseline(NamedTuple):
    """What is usual on the plant, in the form that kernels read. Training has one for each time fold."""

    reference: Reference
    usual: UsualTimes
    edges: Records
    devices: Records

    @classmethod
    def of(cls, reference: Reference, usual: UsualTimes) -> "Baseline":
        return cls(reference, usual, edge_table(reference, usual), device_table(reference, usual))


class Traffic(NamedTuple):
    # Each open command, with its chance of being real, and the edges that they have left.
    commands: Records
    routes: Ints
    outlook: Outlook


class Picture:
    """It holds until the state that it was drawn from changes."""

    def __init__(
        self, baseline: Baseline, ledger: Ledger, standing: Standing, closed: ClosedEdges, moment: int
    ) -> None:
        reference, edges, devices = baseline.reference, baseline.edges, baseline.devices
        self.reference, self.usual, self.closed, self.moment = reference, baseline.usual, closed, moment
        self._ledger, self._standing = ledger, standing
        finishes, oldest = ledger.finishes, moment - reference.expiry
        # The finishes of the long window, known or not.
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
        self._signs = Signs(last_seen, alarms.cleared_at, blamed, named(ledger.aborts.rows, ABORT))

        self._open = find_open(self._steps, self.plant, reference.reliability.stray_share)
        if len(self._open):
            later = finishes.during(max(int(self._open["since"][0]), oldest), moment)
            weigh_later_moves(self._open, later, self.plant, reference.service_order.usual_priority)
        self._left_out: int | None = None

    def without(self, command_id: str) -> "Picture":
        """The picture for that command's own request: a command never counts against itself."""
        return self.without_owner(owner_of(command_id)) if self._ledger.is_tracked(command_id) else self

    def without_owner(self, owner: int) -> "Picture":
        own = np.flatnonzero(self._open["owner"] == owner)
        if not len(own):
            return self
        variant = copy(self)
        variant._left_out = own.item(0)
        for derived in ("traffic", "bound_for", "into_full"):
            vars(variant).pop(derived, None)
        return variant

    def traveller(self, priority: int | None, origin: int = -1) -> Traveller:
        """A command that was left out keeps its place in the queue at `origin`, unless it was passed over."""
        rank, edges = self.reference.priority_of(priority), self.plant.edges
        own = None if self._left_out is None else self._open[self._left_out]
        if (
            own is None
            or own["edge"] < 0
            or own["evidence"] >= CommandEvidence.PASSED_OVER
            or edges["from_node"][own["edge"]] != origin
        ):
            return Traveller(rank)
        return Traveller(
            rank, int(edges["first_car"][own["edge"]]), (int(own["since"]) - self.moment) / SECOND
        )

    @cached_property
    def traffic(self) -> Traffic:
        plant, reliability = self.plant, self.reference.reliability
        # As bytes, which are copied many times faster than fields.
        commands = np.frombuffer(bytearray(self._open.tobytes()), COMMAND)
        if self._left_out is not None:
            commands["left_out"][self._left_out] = True
        routes = share_cars(commands, self._steps, plant)
        outages = device_outages(commands, plant, self._signs, reliability)
        blockages = blocked_edges(commands, self._finishes, plant, reliability)
        lines = count_lines(commands, routes, plant)
        visits = play_queues(lines, commands, routes, plant, outages, self.work.latest)
        return Traffic(commands, routes, Outlook(plant, lines, visits, outages, blockages))

    @property
    def outlook(self) -> Outlook:
        return self.traffic.outlook

    @cached_property
    def bound_for(self) -> Ints:
        """For each node: the carriers that will end there."""
        return stock.bound_for(self.traffic.commands, self.plant.nodes)

    @cached_property
    def into_full(self) -> Flags:
        """For each edge: whether it leads into a node or an equipment that has no room."""
        stores = self._standing.stores
        if stores is None:
            return np.zeros(len(self.plant.edges), bool)
        finishes = self._ledger.finishes.during(self._standing.oldest_count, self.moment)
        return stock.edges_into_full(stores, finishes, self.traffic.commands, self.plant)

    @property
    def stopped_or_full(self) -> Flags:
        """For each edge: whether its device is in alarm, or it leads into a node that has no room."""
        in_alarm: Flags = self._signs.blame["share"] >= 0.5
        return in_alarm[self.reference.graph.edge_device] | self.into_full

    def moves_since(self, start: int) -> Ints:
        """For each edge: the moves that finished from then on, as far back as moves are evidence."""
        return self._ledger.finishes.moves_since(max(start, self.moment - self.plant.horizon), self.moment)

    def open_commands(self) -> list[OpenCommand]:
        """Longest at their present edge first. Those that are probably no carrier are listed too."""
        return self._ledger.describe(self.traffic.commands, self._steps, self.moment)
