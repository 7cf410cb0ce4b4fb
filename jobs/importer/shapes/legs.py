"""One carrier's or command's legs, given ids and numbers that agree with those that are stored already."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from hashlib import blake2s
from itertools import groupby
from operator import attrgetter

from fabroute.jobs.moments import to_datetime
from fabroute.server.routing.records import COMPLETED, SECOND
from fabroute.storage.ingest.reshaping import SourceRow

_TIMES = ("completed_at", "started_at", "queued_at")
_WHEN = attrgetter("when")


@dataclass(slots=True, eq=False)
class Leg:
    # 0 for one that is stored.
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

    @classmethod
    def of(cls, row: SourceRow) -> "Leg":
        return cls(*row[:11])

    @property
    def began(self) -> int:
        return self.queued_at or self.started_at or self.completed_at or 0

    @property
    def when(self) -> tuple[int, int]:
        """For sorting. Some logs give all of a command's legs the same queued_at."""
        moved = self.started_at or self.completed_at or self.queued_at or 0
        return moved, self.completed_at or moved


def number_command(legs: list[Leg], stored: list[Leg]) -> set[str]:
    """Give each leg a seq. Returns the command's id if its stored legs must then be put in order again."""
    if all(leg.seq is not None for leg in legs):
        return set()
    legs = _in_order(legs)
    new, twins = _match(legs, stored)
    stored = sorted(stored, key=lambda leg: leg.seq or 0)
    if stored and new and new[0] is legs[0] and _starts_again(new[0], stored):
        # The same command at other times. Under the stored numbers, that shows as a contradiction.
        twins += zip(new, stored, strict=False)
        new = new[len(stored) :]
    return _number(new, stored, twins)


def chain_carrier(carrier: str, legs: list[Leg], stored: list[Leg], gap: int) -> set[str]:
    """Legs are one command while each starts where the last one ended, within `gap` of it."""
    new, twins = _match(_in_order(legs), stored)
    names = Counter(
        command.partition("Z#")[0].removesuffix("Z") for command in {leg.command_id or "" for leg in stored}
    )
    for chain in _chains(_in_order(stored + new), gap):
        command = next((leg.command_id for leg in chain if not leg.line), None)
        if command is None:
            name = f"{carrier}@{_stamp(chain[0].began)}"
            names[name] += 1
            command = f"{name}Z" + f"#{names[name]}" * (names[name] > 1)
        for leg in chain:
            command = leg.command_id = leg.command_id or command
    return _number(new, stored, twins)


def name_alone(legs: list[Leg]) -> None:
    """Legs of one moment that have no carrier. Each is a command, named after all that is known of it."""
    seen = Counter[str]()
    for leg in legs:
        seconds = [(getattr(leg, column) or 0) // SECOND for column in _TIMES]
        digest = blake2s(repr((leg.from_node, leg.to_node, leg.device, seconds)).encode(), digest_size=5)
        name = f"{_stamp(leg.began)}Z-{digest.hexdigest()}"
        seen[name] += 1
        leg.command_id, leg.seq = name + f"#{seen[name]}" * (seen[name] > 1), 1


def _stamp(time: int) -> str:
    return f"{to_datetime(time):%Y%m%dT%H%M%S}"


def _in_order(legs: Iterable[Leg]) -> list[Leg]:
    """By time. Where a coarse clock ties them, by which starts where the last ended."""
    ordered: list[Leg] = []
    for _, group in groupby(sorted(legs, key=_WHEN), key=_WHEN):
        tied = list(group)
        while 1 < len(tied) <= 50:
            here, ends = ordered[-1].to_node if ordered else None, {leg.to_node for leg in tied}
            ordered.append(max(tied, key=lambda leg: (leg.from_node == here, leg.from_node not in ends)))
            tied.remove(ordered[-1])
        ordered += tied
    return ordered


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
    """One export may drop the fractions of a second that another keeps."""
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


def _starts_again(first: Leg, stored: Sequence[Leg]) -> bool:
    same_edge = (first.from_node, first.to_node) == (stored[0].from_node, stored[0].to_node)
    return same_edge and first.from_node != stored[-1].to_node and stored[-1].outcome == COMPLETED


def _chains(legs: list[Leg], gap: int) -> Iterator[list[Leg]]:
    chain: list[Leg] = []
    for leg in legs:
        if chain and not _follows(chain[-1], leg, gap):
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


def _number(new: list[Leg], stored: list[Leg], twins: list[tuple[Leg, Leg]]) -> set[str]:
    highest: dict[str | None, int] = {}
    latest: dict[str | None, tuple[int, int]] = {}
    for leg in stored:
        highest[leg.command_id] = max(highest.get(leg.command_id, 0), leg.seq or 0)
        latest[leg.command_id] = max(latest.get(leg.command_id, (0, 0)), leg.when)
    for leg in new:
        leg.seq = highest[leg.command_id] = highest.get(leg.command_id, 0) + 1
    for leg, twin in twins:
        leg.command_id, leg.seq = twin.command_id, twin.seq
        if not twin.line and not leg.completed_at:
            # As a finished row, it may fill the stored one's blanks.
            leg.completed_at, leg.outcome = twin.completed_at, leg.outcome or twin.outcome
    return {leg.command_id or "" for leg in new if leg.when < latest.get(leg.command_id, (0, 0))}
