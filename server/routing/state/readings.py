"""Telemetry that stands until the next of its kind: alarms, and how many carriers a node holds."""

import math
from bisect import bisect_left, insort
from collections.abc import Iterable, Iterator
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from fabroute.server.routing.compiled import Floats, Ints
from fabroute.server.routing.network.graph import Graph
from fabroute.server.routing.network.reference import WINDOWS
from fabroute.server.routing.records import CRANE_DOWN, MINUTE, READING_LIFETIME, STORED, Event
from fabroute.server.routing.state.buckets import telemetry_cutoff
from fabroute.server.routing.state.row_store import LONG_AGO

# For each device: the first and last report of its standing alarm, and when one was last cleared.
RAISED, REPEATED, CLEARED = range(3)
# Further back than this, only a place's newest reading is sure to be held.
_HELD_WHOLE = 2 * WINDOWS[-1]
_CACHED_PLACES = 1 << 16

# When it was observed, its value, and the first decision time at which it is readable.
_Reading = tuple[int, float, int]


class Standing(NamedTuple):
    alarms: Ints
    # For each node: what it holds, and when that was reported. Zero and LONG_AGO with no report.
    stored: Floats
    stored_at: Ints


class Readings:
    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        self._places: dict[tuple[str, str, str | None], list[_Reading]] = {}
        self._device_at = lru_cache(_CACHED_PLACES)(partial(_device_at, graph))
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
        if start < self._valid_until:
            self._standing = None

    def forget_before(self, moment: int) -> None:
        """Of the old readings, each place keeps the newest that is known."""
        cutoff = telemetry_cutoff(moment)
        for place, series in list(self._places.items()):
            old = series[: bisect_left(series, (cutoff - _HELD_WHOLE,))]
            del series[: max((at for at, reading in enumerate(old) if reading[2] <= moment), default=0)]
            if not series or series[-1][0] < cutoff - READING_LIFETIME:
                del self._places[place]

    def at(self, moment: int) -> Standing:
        if self._standing is None or not self._valid_from <= moment < self._valid_until:
            graph, cutoff = self._graph, telemetry_cutoff(moment)
            self._valid_from, self._valid_until = cutoff + MINUTE, cutoff + 2 * MINUTE
            alarms = np.full((len(graph.devices), 3), LONG_AGO)
            self._standing = Standing(alarms, np.zeros(len(graph.nodes)), np.full(len(graph.nodes), LONG_AGO))
            reported: dict[int, tuple[int, ...]] = {}
            for (kind, node_id, to_node), series in self._places.items():
                known = self._newest_first(series, cutoff, moment)
                if kind == CRANE_DOWN:
                    if (device := self._device_at(node_id, to_node)) >= 0:
                        alarm, other = _alarm(known), reported.get(device)
                        reported[device] = tuple(map(max, alarm, other)) if other else alarm
                elif (node := graph.node_index.get(node_id)) is not None and (newest := next(known, None)):
                    self._standing.stored_at[node], self._standing.stored[node] = newest[:2]
            if reported:
                alarms[list(reported)] = list(reported.values())
        return self._standing

    def _newest_first(self, series: list[_Reading], cutoff: int, moment: int) -> Iterator[_Reading]:
        """Those that count. Each one that is looked at narrows the times for which the result holds."""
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


def _device_at(graph: Graph, node_id: str, to_node: str | None) -> int:
    if (edge := graph.edge_of(node_id, to_node or "")) >= 0:
        return graph.edge_device.item(edge)
    node = graph.node_index.get(node_id)
    return graph.device_index.get(node_id, -1 if node is None else graph.node_device.item(node))


def _alarm(newest_first: Iterator[_Reading]) -> tuple[int, int, int]:
    """Only the zero that ends an alarm is news: some controllers send one every minute, come what may."""
    raised = repeated = zero = LONG_AGO
    for observed_at, value, _ in newest_first:
        if value > 0 and zero != LONG_AGO:
            return LONG_AGO, LONG_AGO, zero
        if value > 0:
            raised, repeated = observed_at, max(repeated, observed_at)
        elif repeated != LONG_AGO:
            break
        else:
            zero = observed_at
    return raised, repeated, LONG_AGO
