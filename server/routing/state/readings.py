"""Telemetry that is valid until the next reading of its kind: alarms, and counts of stored carriers."""

import math
from bisect import bisect_left, insort
from collections.abc import Iterable, Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from fabroute.server.routing.compiled import Records
from fabroute.server.routing.network.graph import Suspect
from fabroute.server.routing.network.reference import WINDOWS, Reference
from fabroute.server.routing.records import CRANE_DOWN, LONG_AGO, MINUTE, READING_LIFETIME, STORED, Event
from fabroute.server.routing.state.buckets import telemetry_cutoff
from fabroute.server.routing.state.health.alarms import Alarms
from fabroute.server.routing.state.stock import Stores

# For readings older than this, only the newest one of each place is sure to be held.
_HELD_WHOLE = 2 * WINDOWS[-1]
_CACHED_PLACES = 1 << 16

# When it was observed, its value, and the first decision time at which it is known.
_Reading = tuple[int, float, int]


class Standing(NamedTuple):
    alarms: Alarms
    # None if the plant has no capacities.
    stores: Records | None
    oldest_count: int


class Readings:
    def __init__(self, reference: Reference) -> None:
        self._graph, self._clears_alarms = reference.graph, reference.reliability.clears_alarms
        self._stores = Stores(reference.graph)
        self._places: dict[tuple[str, str, str | None], list[_Reading]] = {}
        self._suspects = lru_cache(_CACHED_PLACES)(self._devices_in_use)
        self._replaced = {reference.graph.device_named(name) for name in reference.replaced_devices}
        self._standing: Standing | None = None
        self._valid_from = self._valid_until = LONG_AGO

    def put(self, start: int, end: int, events: Iterable[Event]) -> None:
        for series in self._places.values():
            if series and series[-1][0] >= start:
                del series[bisect_left(series, (start,)) : bisect_left(series, (end,))]
        for observed_at, node_id, to_node, kind, value, recorded_at in events:
            if (kind == CRANE_DOWN or (kind == STORED and not to_node)) and math.isfinite(value):
                counts_from = LONG_AGO if recorded_at is None else recorded_at + 1
                insort(
                    self._places.setdefault((kind, node_id, to_node or None), []),
                    (observed_at, value, counts_from),
                )
        if start < telemetry_cutoff(self._valid_from):
            self._standing = None

    def forget_before(self, moment: int) -> None:
        """Free old readings, but keep the newest known one of each place."""
        cutoff = telemetry_cutoff(moment)
        for place, series in list(self._places.items()):
            old = series[: bisect_left(series, (cutoff - _HELD_WHOLE,))]
            del series[: max((at for at, reading in enumerate(old) if reading[2] <= moment), default=0)]
            if not series or series[-1][0] < cutoff - READING_LIFETIME:
                del self._places[place]

    def standing_since_before(self, time: int) -> dict[str, int]:
        """Return the nodes whose moves before `time` still matter, each with the time from which they do.

        A count needs all the moves since it was taken. An alarm that does not fade needs them too, because a
        move of any age ends it.
        """
        graph, nodes = self._graph, dict[str, int]()
        for (kind, name, to_node), series in self._places.items():
            if not series or series[0][0] >= time:
                continue
            observed_at, value, _ = series[bisect_left(series, (time,)) - 1]
            if kind == STORED:
                ports = [node.node_id for node in graph.unlinked_nodes if node.equipment_id == name]
                own = [*graph.nodes_named(name), *ports] if self._stores.is_limited(name) else []
            elif self._clears_alarms and value > 0:
                served = np.isin(graph.edge_device, [each.device for each in self._suspects(name, to_node)])
                own = [graph.nodes[node].node_id for node in np.unique(graph.edge_from[served])]
            else:
                continue
            nodes.update({node: min(observed_at, nodes.get(node, observed_at)) for node in own})
        return nodes

    def at(self, moment: int) -> Standing:
        if self._standing is None or not self._valid_from <= moment < self._valid_until:
            cutoff = telemetry_cutoff(moment)
            self._valid_from, self._valid_until = cutoff + MINUTE, cutoff + 2 * MINUTE
            alarms, counts = [], {}
            for (kind, name, to_node), series in self._places.items():
                known = self._newest_first(series, cutoff, moment)
                if kind == CRANE_DOWN:
                    alarms.append((self._suspects(name, to_node), *_alarm(known)))
                elif self._stores.is_limited(name) and (newest := next(known, None)):
                    counts[name] = newest[:2]
            self._standing = Standing(
                Alarms.of(alarms, len(self._graph.devices)),
                self._stores.counted(counts) if self._stores.any_limited else None,
                min((counted_at for counted_at, _ in counts.values()), default=self._valid_until),
            )
        return self._standing

    def _devices_in_use(self, name: str, to_node: str | None) -> list[Suspect]:
        return [each for each in self._graph.suspects(name, to_node) if each.device not in self._replaced]

    def _newest_first(self, series: list[_Reading], cutoff: int, moment: int) -> Iterator[_Reading]:
        """Yield the known readings, newest first.

        Each one that is examined narrows the range of decision times for which the cached result is valid.
        """
        oldest = cutoff - READING_LIFETIME
        for place in range(bisect_left(series, (cutoff,)) - 1, -1, -1):
            observed_at, _, counts_from = series[place]
            if observed_at < oldest:
                return
            if counts_from > moment:
                self._valid_until = min(self._valid_until, counts_from)
            else:
                self._valid_from, oldest = max(self._valid_from, counts_from), cutoff - _HELD_WHOLE
                yield series[place]


def _alarm(newest_first: Iterator[_Reading]) -> tuple[list[int], int]:
    """Return the active alarm's reports, oldest first, or else the time of the zero that ended the last
    alarm.

    Later zeros are ignored, because some controllers send a zero every minute, whatever their state.
    """
    reports: list[int] = []
    zero = LONG_AGO
    for observed_at, value, _ in newest_first:
        if value > 0 and zero != LONG_AGO:
            return [], zero
        if value > 0:
            reports.append(observed_at)
        elif reports:
            break
        else:
            zero = observed_at
    return reports[::-1], LONG_AGO
