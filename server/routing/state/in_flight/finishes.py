"""Finished moves, and a digest of what the last few hours of them show about each edge and device.

The digest is updated as moves become known. It is rebuilt only if a row is removed, or the decision time
steps back to before a row that it contains.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fabroute.server.routing.compiled import (
    Flags,
    Floats,
    Ints,
    Records,
    compiled,
    compiled_in_place,
    named,
    record,
)
from fabroute.server.routing.network.reference import Reference
from fabroute.server.routing.network.tuning import CONTRADICTING_SPREADS
from fabroute.server.routing.network.usual_times import LEAST_SECONDS, UsualTimes
from fabroute.server.routing.records import LONG_AGO, NEVER, SECOND
from fabroute.server.routing.state.in_flight.rows import FINISH, width
from fabroute.server.routing.state.in_flight.time_ordered import TimeOrderedRows
from fabroute.server.routing.state.tuning import NEWEST_MOVES, SLOW_MOVES_LAST

_MOVE = record(finished_at=int, transfer=int)
# When a move last ended on the device's edges, and when a move last proved that the device itself works.
_LAST_SEEN = record(moved_at=int, proven_at=int)


class _Digest(NamedTuple):
    # For each edge: its newest moves, the decision time until which its revised time is valid, and the number
    # of its moves that are counted.
    newest: Records
    holds_until: Ints
    counts: Ints
    # For each device.
    last_seen: Records


class Finishes(TimeOrderedRows):
    def __init__(self, reference: Reference) -> None:
        super().__init__(width(FINISH))
        edges, devices = len(reference.graph.edges), len(reference.graph.devices)
        # A rarely used edge has no reliable usual time to return to, so its recent moves count for longer.
        well_known = reference.graph.edge_count >= NEWEST_MOVES
        self._horizons = np.where(well_known, int(reference.expiry * SLOW_MOVES_LAST), reference.expiry)
        self._slowed_by_load, vehicles = reference.slowed_by_load, reference.vehicles
        self._handling = vehicles.loading + vehicles.unloading if vehicles else 0.0
        self._digest = _Digest(
            np.empty((edges, NEWEST_MOVES), _MOVE),
            np.empty(edges, np.int64),
            np.empty(edges, np.int64),
            np.empty(devices, _LAST_SEEN),
        )
        self._counted_from = LONG_AGO
        # Each edge's transfer time, as revised from `_usual` at `_moment`.
        self._transfer = np.empty(edges)
        self._usual: UsualTimes | None = None
        self._moment = LONG_AGO
        # The digest is valid from this decision time on. It has every row that finished before
        # `_whole_until`.
        self._valid_from, self._whole_until = NEVER, LONG_AGO
        # The digest is complete for this decision time, until another row is added.
        self._caught_up_at = LONG_AGO

    def during(self, start: int, end: int) -> Records:
        return named(self.between(start, end), FINISH)

    def transfer_times(self, moment: int, usual: UsualTimes) -> Floats:
        """Return the usual transfer times, revised where an edge's newest moves contradict them.

        A model of format 1 has no spreads, so its times are never revised.
        """
        if not len(usual.edge_spread):
            return usual.edge_transfer.copy()
        self._catch_up(moment)
        if usual is not self._usual or moment < self._moment:
            self._digest.holds_until.fill(LONG_AGO)
        self._usual, self._moment = usual, moment
        about = self._horizons, self._slowed_by_load, self._handling, usual.edge_transfer, usual.edge_spread
        _revise(self._transfer, self._digest, moment, *about)
        return self._transfer.copy()

    def last_seen(self, moment: int) -> Records:
        """Return when each device was last seen working. The next call reuses the array."""
        self._catch_up(moment)
        return self._digest.last_seen

    def moves_since(self, start: int, moment: int) -> Ints:
        """Count each edge's known moves that finished at or after `start`. The next call reuses the array."""
        self._catch_up(moment)
        self._count_from(start)
        return self._digest.counts

    def forget_before(self, time: int) -> None:
        self._count_from(max(time, self._counted_from))
        super().forget_before(time)

    def _count_from(self, start: int) -> None:
        if start != self._counted_from:
            step = 1 if start < self._counted_from else -1
            _count(self.during(*sorted((start, self._counted_from))), self._digest.counts, step)
            self._counted_from = start

    def _catch_up(self, moment: int) -> None:
        rows, digest = self.rows, self._digest
        if moment < self._valid_from:
            named(rows, FINISH)["digested"], self._valid_from, self._whole_until = 0, LONG_AGO, LONG_AGO
            for array in (digest.newest, digest.holds_until, digest.last_seen):
                array.view(np.int64).fill(LONG_AGO)
            digest.counts.fill(0)
            self._caught_up_at = LONG_AGO
        if self._whole_until < moment != self._caught_up_at:
            self._caught_up_at = moment
            new = self.during(self._whole_until, moment)
            known_from, self._whole_until = _take_in(new, moment, digest, self._counted_from)
            self._valid_from = max(self._valid_from, known_from)

    def _rows_removed(self) -> None:
        self._valid_from = NEVER

    def _add_rows(self, rows: Sequence[Sequence[int]]) -> None:
        super()._add_rows(rows)
        _, earliest, *_ = rows[0]
        self._whole_until, self._caught_up_at = min(self._whole_until, earliest), LONG_AGO


@compiled_in_place
def _take_in(finishes: Records, moment: int, digest: _Digest, counted_from: int) -> tuple[int, int]:
    """Add the known moves to the digest. Return the new `_valid_from` and `_whole_until`."""
    valid_from, whole_until = LONG_AGO, moment
    for number in range(len(finishes) - 1, -1, -1):
        finish = finishes[number]
        time, length, edge = finish.finished_at, finish.transfer, finish.edge
        if finish.digested:
            continue
        if finish.counts_from > moment:
            whole_until = time
            continue
        finish.digested, valid_from = 1, max(valid_from, finish.counts_from)
        for device in (finish.device, finish.proves):
            if device >= 0:
                seen = digest.last_seen[device]
                seen.moved_at = max(seen.moved_at, time)
                seen.proven_at = max(seen.proven_at, time if device == finish.proves else LONG_AGO)
        if edge < 0:
            continue
        digest.counts[edge] += time >= counted_from
        for place in range(NEWEST_MOVES):
            held = digest.newest[edge, place]
            if (time, length) > (held.finished_at, held.transfer):
                time, length, held.finished_at, held.transfer = held.finished_at, held.transfer, time, length
                digest.holds_until[edge] = LONG_AGO
    return valid_from, whole_until


@compiled_in_place
def _count(finishes: Records, counts: Ints, step: int) -> None:
    for finish in finishes:
        if finish.digested and finish.edge >= 0:
            counts[finish.edge] += step


@compiled
def _revise(
    transfer: Floats,
    digest: _Digest,
    moment: int,
    horizons: Ints,
    slowed_by_load: Flags,
    handling: float,
    usual: Floats,
    spread: Floats,
) -> None:
    seconds, newest, holds_until = np.empty(NEWEST_MOVES), digest.newest, digest.holds_until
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
        if count > 1:
            median = max(min(max(usual[edge], seconds[(count - 1) // 2]), seconds[count // 2]), LEAST_SECONDS)
            if abs(math.log(median / usual[edge])) > CONTRADICTING_SPREADS * spread[edge]:
                transfer[edge] = median
