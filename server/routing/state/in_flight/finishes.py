"""Finished moves, and a digest of what the last few hours of them show about each edge and device.

The digest is updated as moves become known. It is rebuilt only if a row is removed, the usual times
change, or the decision time steps back to before a row that it contains.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from fabroute.server.routing.compiled import (
    Flags,
    Floats,
    Ints,
    Record,
    Records,
    compiled,
    compiled_in_place,
    inner,
    named,
    record,
)
from fabroute.server.routing.network.reference import WINDOWS, Reference
from fabroute.server.routing.network.tuning import CONTRADICTING_SPREADS
from fabroute.server.routing.network.usual_times import LEAST_SECONDS, UsualTimes
from fabroute.server.routing.records import LONG_AGO, NEVER, SECOND
from fabroute.server.routing.state.in_flight.open_commands import joined_at
from fabroute.server.routing.state.in_flight.recent_work import RecentWork, count_move, feed_lag
from fabroute.server.routing.state.in_flight.rows import FINISH, width
from fabroute.server.routing.state.in_flight.time_ordered import TimeOrderedRows, first_from
from fabroute.server.routing.state.tuning import NEWEST_MOVES, SLOW_MOVES_LAST

_MOVE = record(finished_at=int, transfer=int)
# When a move last ended on the device's edges, and when a move last proved that the device itself works.
_LAST_SEEN = record(moved_at=int, proven_at=int)
# When an edge's last move ended, and the latest time at which one of its carriers joined the queue.
_SERVED = record(moved_at=int, served_to=int)


class Digest(NamedTuple):
    """The next decision time reuses these arrays."""

    # For each edge: its newest moves, its revised transfer time, the decision time until which that is valid,
    # and the number of its moves that are counted.
    newest: Records
    transfer: Floats
    holds_until: Ints
    counts: Ints
    served: Records
    # For each device.
    last_seen: Records
    work: RecentWork

    @classmethod
    def empty(cls, edges: int, devices: int) -> Self:
        def long_ago(shape: int | tuple[int, int], kind: np.dtype[Any]) -> Records:
            array = np.empty(shape, kind)
            array.view(np.int64).fill(LONG_AGO)
            return array

        return cls(
            long_ago((edges, NEWEST_MOVES), _MOVE),
            np.empty(edges),
            np.full(edges, LONG_AGO),
            np.zeros(edges, np.int64),
            long_ago(edges, _SERVED),
            long_ago(devices, _LAST_SEEN),
            RecentWork.empty(devices),
        )


class _Expected(NamedTuple):
    """What each edge's newest moves are compared with."""

    transfer: Floats
    # A model of format 1 has no spreads, so its times are never revised.
    spread: Floats
    horizons: Ints
    slowed_by_load: Flags
    handling: float


class Finishes(TimeOrderedRows):
    def __init__(self, reference: Reference) -> None:
        super().__init__(width(FINISH))
        self._sizes = len(reference.graph.edges), len(reference.graph.devices)
        # A rarely used edge has no reliable usual time to return to, so its recent moves count for longer.
        well_known = reference.graph.edge_count >= NEWEST_MOVES
        horizons = np.where(well_known, int(reference.expiry * SLOW_MOVES_LAST), reference.expiry)
        usual, vehicles = reference.usual, reference.vehicles
        handling = vehicles.loading + vehicles.unloading if vehicles else 0.0
        self._expected = _Expected(
            usual.edge_transfer, usual.edge_spread, horizons, reference.slowed_by_load, handling
        )
        self._digest = Digest.empty(*self._sizes)
        self._counted_from = LONG_AGO
        # The digest stands at `_moment`, and can be moved to any decision time from `_valid_from` on. It has
        # every row that finished before `_whole_until`.
        self._moment, self._valid_from, self._whole_until = LONG_AGO, NEVER, LONG_AGO

    def during(self, start: int, end: int) -> Records:
        return named(self.between(start, end), FINISH)

    def digest_at(self, moment: int, usual: UsualTimes) -> tuple[Digest, float]:
        """Bring the digest to this moment. Return it, and how late the feed is in seconds."""
        rows = self.rows
        if usual.edge_transfer is not self._expected.transfer:
            self._expected = self._expected._replace(transfer=usual.edge_transfer, spread=usual.edge_spread)
            self._valid_from = NEVER
        if moment < self._valid_from:
            named(rows, FINISH)["digested"], self._valid_from, self._whole_until = 0, LONG_AGO, LONG_AGO
            self._digest = Digest.empty(*self._sizes)
        if moment < self._moment:
            self._digest.holds_until.fill(LONG_AGO)
        times = moment, self._whole_until, self._counted_from
        known_from, self._whole_until, lag = _advance(
            self._digest, rows, named(rows, FINISH), self._expected, *times
        )
        self._moment, self._valid_from = moment, max(self._valid_from, known_from)
        return self._digest, lag

    def moves_since(self, start: int) -> Ints:
        """Count each edge's moves in the digest that finished at or after `start`."""
        if start != self._counted_from:
            step = 1 if start < self._counted_from else -1
            _count(self.during(*sorted((start, self._counted_from))), self._digest.counts, step)
            self._counted_from = start
        return self._digest.counts

    def forget_before(self, time: int) -> None:
        self.moves_since(max(time, self._counted_from))
        if time > self._moment - WINDOWS[-1]:
            # The recent work still counts some of these rows, and could never take them out.
            self._valid_from = NEVER
        super().forget_before(time)

    def _rows_removed(self) -> None:
        self._valid_from = NEVER

    def _add_rows(self, rows: Sequence[Sequence[int]]) -> None:
        super()._add_rows(rows)
        _, earliest, *_ = rows[0]
        self._whole_until = min(self._whole_until, earliest)


@compiled
def _advance(
    digest: Digest,
    rows: Ints,
    finishes: Records,
    expected: _Expected,
    moment: int,
    whole_until: int,
    counted_from: int,
) -> tuple[int, int, float]:
    """`finishes` is the same memory as `rows`. Return `_valid_from`, `_whole_until` and the lag."""
    for number, window in enumerate(digest.work.windows):
        start = moment - WINDOWS[number]
        old, new = first_from(rows, window.start), first_from(rows, start)
        window.start = start
        for row in range(min(old, new), max(old, new)):
            if finishes[row].digested:
                count_move(digest.work, number, finishes[row], expected.transfer, 1 if new < old else -1)

    valid_from, first, whole_until = LONG_AGO, first_from(rows, whole_until), max(whole_until, moment)
    for row in range(first_from(rows, moment) - 1, first - 1, -1):
        finish = finishes[row]
        if not finish.digested and finish.counts_from > moment:
            whole_until = finish.finished_at
        elif not finish.digested:
            finish.digested, valid_from = 1, max(valid_from, finish.counts_from)
            _take_in(digest, finish, expected.transfer, counted_from)
    _revise(digest, expected, moment, np.empty(NEWEST_MOVES))
    return valid_from, whole_until, feed_lag(digest.work)


@inner
def _take_in(digest: Digest, finish: Record, usual: Floats, counted_from: int) -> None:
    time, length, edge = finish.finished_at, finish.transfer, finish.edge
    for window in range(len(WINDOWS)):
        if time >= digest.work.windows[window].start:
            count_move(digest.work, window, finish, usual, 1)
    for device in (finish.device, finish.proves):
        if device >= 0:
            seen = digest.last_seen[device]
            seen.moved_at = max(seen.moved_at, time)
            seen.proven_at = max(seen.proven_at, time if device == finish.proves else LONG_AGO)
    if edge < 0:
        return
    digest.counts[edge] += time >= counted_from
    served = digest.served[edge]
    served.moved_at, served.served_to = max(served.moved_at, time), max(served.served_to, joined_at(finish))
    for place in range(NEWEST_MOVES):
        held = digest.newest[edge, place]
        if (time, length) > (held.finished_at, held.transfer):
            time, length, held.finished_at, held.transfer = held.finished_at, held.transfer, time, length
            digest.holds_until[edge] = LONG_AGO


@compiled_in_place
def _count(finishes: Records, counts: Ints, step: int) -> None:
    for finish in finishes:
        if finish.digested and finish.edge >= 0:
            counts[finish.edge] += step


@inner
def _revise(digest: Digest, expected: _Expected, moment: int, seconds: Floats) -> None:
    """Set each edge's usual transfer time, or its newest moves' median if they contradict it."""
    newest, transfer, holds_until = digest.newest, digest.transfer, digest.holds_until
    usual, spread, horizons, slowed_by_load, handling = expected
    for edge in range(len(usual)):
        if moment < holds_until[edge]:
            continue
        transfer[edge], holds_until[edge], count = usual[edge], NEVER, 0
        while count < NEWEST_MOVES and newest[edge, count].finished_at >= moment - horizons[edge]:
            holds_until[edge] = newest[edge, count].finished_at + horizons[edge] + 1
            place, length = count, newest[edge, count].transfer / SECOND
            if slowed_by_load[edge] and count + 1 < NEWEST_MOVES:
                # Until the carrier ahead had left, this one may only have been held up behind it.
                alone = (newest[edge, count].finished_at - newest[edge, count + 1].finished_at) / SECOND
                length = min(length, max(alone, usual[edge]))
            # A move may have included loading or unloading.
            length = max(length - handling, min(length, usual[edge]))
            while place and seconds[place - 1] > length:
                seconds[place], place = seconds[place - 1], place - 1
            seconds[place], count = length, count + 1
        if count > 1 and len(spread):
            median = max(min(max(usual[edge], seconds[(count - 1) // 2]), seconds[count // 2]), LEAST_SECONDS)
            if abs(math.log(median / usual[edge])) > CONTRADICTING_SPREADS * spread[edge]:
                transfer[edge] = median
