"""One carrier's or command's legs, given ids and numbers that agree with those that are stored already."""

from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from hashlib import blake2s
from itertools import islice, pairwise, takewhile
from operator import attrgetter
from typing import Any

from fabroute.jobs.importer.times.zones import QUARTER
from fabroute.jobs.moments import to_datetime
from fabroute.server.routing.records import COMPLETED, MINUTE, SECOND
from fabroute.storage.ingest.loading import COLUMNS
from fabroute.storage.ingest.reshaping import SourceRow

_TIMES = ("completed_at", "started_at", "queued_at")
_WHEN = attrgetter("when")
STAGED = ("line", *COLUMNS["edge_traversal"])
# How far the clocks of two controllers may differ. A carrier's legs further apart keep the order of time.
_SKEW = MINUTE
_MOST_NEAR = 50

# Commands, each with the numbers of its legs in their right order.
Orders = dict[str, list[int]]


@dataclass(slots=True, eq=False)
class Leg:
    # The line in the file, or 0 for a leg that is already stored.
    line: int
    command_id: str | None
    seq: int | None
    from_node: str | None
    to_node: str | None
    device: str | None = None
    queued_at: int | None = None
    started_at: int | None = None
    completed_at: int | None = None
    outcome: str | None = None
    recorded_at: int | None = None
    carrier_id: str | None = None

    @classmethod
    def of(cls, row: SourceRow) -> "Leg":
        return cls(*row[:12])

    def as_row(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in STAGED}

    @property
    def length(self) -> int | None:
        return self.completed_at - self.started_at if self.started_at and self.completed_at else None

    @property
    def began(self) -> int:
        return self.queued_at or self.started_at or self.completed_at or 0

    @property
    def when(self) -> tuple[int, int]:
        """For sorting. Some logs give all of a command's legs the same queued_at."""
        moved = self.started_at or self.completed_at or self.queued_at or 0
        return moved, self.completed_at or moved


def number_command(command: str, legs: list[Leg], stored: list[Leg], gap: int, longest: int) -> Orders:
    """Give each leg a seq.

    Legs that reuse the id, with another carrier or much later, become a new command.
    """
    if all(leg.seq is not None for leg in legs):
        return {}
    legs = _in_order(legs, gap)
    new, twins = _match(legs, stored)
    own = sorted((leg for leg in stored if leg.command_id == command), key=lambda leg: leg.seq or 0)
    if own and new and new[0] is legs[0] and _starts_again(new[0], own, longest):
        # This is the stored command with shifted times. Giving its legs the stored numbers makes import
        # report a conflict.
        twins += zip(new, own, strict=False)
        new = new[len(own) :]
    # A stored leg does not name its carrier.
    carriers = {twin.command_id: leg.carrier_id for leg, twin in twins if not twin.line}
    for leg in stored:
        leg.carrier_id = carriers.get(leg.command_id, legs[0].carrier_id)
    by_carrier: dict[str | None, list[Leg]] = {}
    for leg in stored + new:
        by_carrier.setdefault(leg.carrier_id, []).append(leg)

    def follows(last: Leg, leg: Leg) -> bool:
        here = last.to_node if last.outcome in (None, COMPLETED) else last.from_node
        return leg.from_node in (here, last.to_node) or leg.began - last.when[1] <= longest

    chains = [
        chain
        for each in by_carrier.values()
        for chain in _chains(_in_order(each, gap) if stored else each, follows)
    ]
    _name(chains, stored, lambda first: [command, f"{command}~{_stamp(first.began)}Z"])
    return _number(chains, stored, twins)


def chain_carrier(carrier: str, legs: list[Leg], stored: list[Leg], gap: int) -> Orders:
    """Legs are one command while each starts where the last one ended, within `gap` of it."""
    new, twins = _match(_in_order(legs, _SKEW), stored)
    chains = list(_chains(_in_order(stored + new, _SKEW), lambda last, leg: _follows(last, leg, gap)))
    _name(chains, stored, lambda first: [f"{carrier}@{_stamp(first.began)}Z"])
    return _number(chains, stored, twins)


def _name(chains: list[list[Leg]], stored: list[Leg], names_for: Callable[[Leg], list[str]]) -> None:
    """New legs join the stored command in their chain. A chain with none takes the first free name."""
    taken = {leg.command_id for leg in stored}
    for chain in chains:
        command = next((leg.command_id for leg in chain if not leg.line), None)
        if command is None:
            names = names_for(chain[0])
            numbered = (f"{names[-1]}#{number}" for number in range(2, len(taken) + 3))
            command = next((name for name in names if name not in taken), None) or next(
                name for name in numbered if name not in taken
            )
            taken.add(command)
        for leg in chain:
            command = leg.command_id = command if leg.line else leg.command_id


def name_alone(legs: list[Leg]) -> None:
    """Make each leg that has no carrier a command, with an id derived from its nodes, device and times."""
    seen = Counter[str]()
    for leg in legs:
        seconds = [(getattr(leg, column) or 0) // SECOND for column in _TIMES]
        digest = blake2s(repr((leg.from_node, leg.to_node, leg.device, seconds)).encode(), digest_size=5)
        name = f"{_stamp(leg.began)}Z-{digest.hexdigest()}"
        seen[name] += 1
        leg.command_id, leg.seq = name + f"#{seen[name]}" * (seen[name] > 1), 1


def _stamp(time: int) -> str:
    return f"{to_datetime(time):%Y%m%dT%H%M%S}"


def _in_order(legs: Iterable[Leg], slack: int) -> list[Leg]:
    """Sort legs by time, unless another order connects more of them. Clocks may be wrong by up to `slack`."""
    by_time = sorted(legs, key=_WHEN)
    if not _breaks(by_time):
        return by_time
    waiting, joined = deque(by_time), list[Leg]()
    while waiting:
        here, leg = joined[-1].to_node if joined else None, waiting[0]
        if leg.from_node != here:
            latest = max(leg.when) + slack
            near = list(takewhile(lambda other: other.when[0] <= latest, islice(waiting, _MOST_NEAR)))  # noqa: B023
            ends = {other.to_node for other in near}
            leg = max(near, key=lambda other: (other.from_node == here, other.from_node not in ends))
        joined.append(leg)
        waiting.remove(leg)
    return min(by_time, joined, key=_breaks)


def _breaks(legs: list[Leg]) -> int:
    return sum(last.to_node != leg.from_node for last, leg in pairwise(legs))


def _match(legs: list[Leg], stored: list[Leg]) -> tuple[list[Leg], list[tuple[Leg, Leg]]]:
    """The legs that are new, and each of the others with the one that it repeats."""
    known: dict[tuple[str | None, str | None, int], list[Leg]] = {}

    def keys(leg: Leg) -> list[tuple[str | None, str | None, int]]:
        times = leg.completed_at, leg.started_at, leg.queued_at
        return [(leg.from_node, leg.to_node, time // SECOND) for time in times if time]

    def remember(leg: Leg) -> None:
        for key in keys(leg):
            known.setdefault(key, []).append(leg)

    for leg in stored:
        remember(leg)
    new, twins = [], []
    for leg in legs:
        near = (
            other
            for a, b, second in keys(leg)
            for step in (0, -1, 1)
            for other in known.get((a, b, second + step), ())
        )
        twin = next((other for other in near if _is_same(leg, other)), None)
        if twin is None and leg is legs[0]:
            head = max((other for other in stored if other.when <= leg.when), key=_WHEN, default=None)
            twin = head if head and _are_halves(head, leg) else None
        if twin is None and leg is legs[-1]:
            tail = min((other for other in stored if other.when >= leg.when), key=_WHEN, default=None)
            twin = tail if tail and _are_halves(leg, tail) else None
        if twin is None:
            new.append(leg)
            remember(leg)
        else:
            twins.append((leg, twin))
    return new, twins


def _is_same(leg: Leg, other: Leg) -> bool:
    """Whether two legs have the same times, to within a second, as some exports drop the fractions."""
    pairs = (
        (getattr(leg, column), getattr(other, column))
        for column in _TIMES[:2] + _TIMES[2:] * (not leg.started_at or not other.started_at)
    )
    return any(abs(one - two) < SECOND for one, two in pairs if one and two)


def _are_halves(head: Leg, tail: Leg) -> bool:
    """Whether the end of one export and the start of the next have cut a move's events in two."""
    return (head.from_node, head.to_node) == (tail.from_node, tail.to_node) and not (
        head.completed_at or tail.queued_at or (head.started_at and tail.started_at)
    )


def _starts_again(first: Leg, stored: Sequence[Leg], longest: int) -> bool:
    """Whether this is the stored command's first leg again, at a shifted time.

    A wrong zone or date order shifts a leg by whole quarters of an hour, and keeps its duration.
    """
    same_edge = (first.from_node, first.to_node) == (stored[0].from_node, stored[0].to_node)
    shift = abs(first.when[1] // SECOND - stored[0].when[1] // SECOND) * SECOND
    is_shifted = shift <= longest or (
        shift % QUARTER == 0 and abs((first.length or 0) - (stored[0].length or 0)) < SECOND
    )
    return (
        same_edge and is_shifted and first.from_node != stored[-1].to_node and stored[-1].outcome == COMPLETED
    )


def _chains(legs: list[Leg], follows: Callable[[Leg, Leg], bool]) -> Iterator[list[Leg]]:
    chain: list[Leg] = []
    for leg in legs:
        if chain and not follows(chain[-1], leg):
            yield chain
            chain = []
        chain.append(leg)
    yield chain


def _follows(last: Leg, leg: Leg, gap: int) -> bool:
    restarts = last.line and leg.line and last.seq is not None and leg.seq is not None and leg.seq <= last.seq
    return (
        leg.from_node == last.to_node
        and last.outcome in (None, COMPLETED)
        and leg.began - last.when[1] <= gap
        and not restarts
    )


def _number(chains: list[list[Leg]], stored: list[Leg], twins: list[tuple[Leg, Leg]]) -> Orders:
    """Returns the commands in which a new leg comes before a stored one."""
    highest: dict[str | None, int] = {}
    for leg in stored:
        highest[leg.command_id] = max(highest.get(leg.command_id, 0), leg.seq or 0)
    orders: Orders = {}
    grown, disordered = set(), set()
    for leg in (leg for chain in chains for leg in chain):
        command = leg.command_id or ""
        if leg.line:
            leg.seq = highest[command] = highest.get(command, 0) + 1
            grown.add(command)
        elif command in grown:
            disordered.add(command)
        orders.setdefault(command, []).append(leg.seq or 0)
    for leg, twin in twins:
        leg.command_id, leg.seq = twin.command_id, twin.seq
        if not twin.line and not leg.completed_at:
            # As a finished row, it may fill the stored one's blanks.
            leg.completed_at, leg.outcome = twin.completed_at, leg.outcome or twin.outcome
    return {command: orders[command] for command in disordered}
