"""One-minute buckets, summed over the windows that end at a decision's cutoff."""

from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from fabroute.server.routing.compiled import Floats, Ints, compiled_in_place
from fabroute.server.routing.network.graph import Graph
from fabroute.server.routing.network.reference import WINDOWS
from fabroute.server.routing.records import LONG_AGO, MINUTE, NEVER, Bucket
from fabroute.server.routing.state.buckets import KINDS, VALUE_STEPS, telemetry_cutoff
from fabroute.server.routing.state.row_store import RowStore

QUANTITIES = ("events", *KINDS)
_WIDTH = len(QUANTITIES)
_COUNTS_FROM, _MINUTE, _NODE, _EDGE, _DEVICE, _VALUES = range(6)


class Windows(NamedTuple):
    """The last axis of each array is QUANTITIES. An event on an edge also counts for the edge's
    first node.
    """

    # Indexed by window length, then by 0 for the latest window or 1 for the one before it.
    network: Floats
    # Indexed by node or edge, then by window length.
    nodes: Floats
    edges: Floats
    # Indexed by device. It covers the last complete minute.
    devices: Floats


class Telemetry:
    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        self._edge_devices = graph.edge_device.tolist()
        self._node_devices = graph.node_device.tolist()
        self._store = RowStore(_VALUES + _WIDTH)
        self._minutes: set[int] = set()
        self._windows = Windows(
            np.zeros((len(WINDOWS), 2, _WIDTH)),
            np.zeros((len(graph.nodes), len(WINDOWS), _WIDTH)),
            np.zeros((len(graph.edges), len(WINDOWS), _WIDTH)),
            np.zeros((len(graph.devices), _WIDTH)),
        )
        # The decision times for which the sums are valid, and the end of the newest minute in them.
        self._valid_from = self._valid_until = self._heard_until = LONG_AGO

    def put(self, start: int, end: int, buckets: Iterable[Bucket]) -> None:
        by_minute: defaultdict[int, list[Bucket]] = defaultdict(list)
        for bucket in buckets:
            by_minute[bucket.minute].append(bucket)
        changed = {minute for minute in self._minutes if start <= minute < end} | by_minute.keys()
        for minute in changed:
            self._store.put(minute, self._rows(by_minute[minute]) if minute in by_minute else ())
            # A minute that was read ahead is not in the sums yet.
            if minute < self._valid_until and minute < telemetry_cutoff(self._valid_from):
                self._valid_until = LONG_AGO
        self._minutes = (self._minutes - changed) | by_minute.keys()

    def windows(self, moment: int) -> Windows:
        """Return the sums at this moment. The next call reuses the arrays."""
        if not self._valid_from <= moment < self._valid_until:
            for array in self._windows:
                array.fill(0.0)
            self._valid_from, self._valid_until, self._heard_until = _sum_windows(
                self._store.rows, moment, telemetry_cutoff(moment), *self._windows
            )
        return self._windows

    def silence(self, moment: int) -> int:
        self.windows(moment)
        return telemetry_cutoff(moment) - self._heard_until

    def _rows(self, buckets: list[Bucket]) -> Ints:
        columns = list(zip(*buckets, strict=True))
        rows = np.empty((len(buckets), _VALUES + _WIDTH), np.int64)
        rows[:, :_VALUES] = list(map(self._place, *columns[:4]))
        rows[:, _VALUES:] = np.array(columns[4:], np.float64).T.clip(-1e12, 1e12) * VALUE_STEPS
        return rows

    def _place(self, minute: int, node_id: str, to_node: str | None, late_at: int | None) -> tuple[int, ...]:
        node = self._graph.node_index.get(node_id, -1)
        edge = self._graph.edge_index.get((node_id, to_node), -1) if to_node else -1
        device = self._edge_devices[edge] if edge >= 0 else self._node_devices[node] if node >= 0 else -1
        counts_from = minute + 2 * MINUTE if late_at is None else late_at + 1
        return counts_from, minute, node, edge, device


@compiled_in_place
def _sum_windows(
    rows: Ints, moment: int, cutoff: int, network: Floats, nodes: Floats, edges: Floats, devices: Floats
) -> tuple[int, int, int]:
    valid_from, valid_until, heard_until = cutoff + MINUTE, cutoff + 2 * MINUTE, LONG_AGO
    for row in range(len(rows)):
        counts_from, age = rows[row, _COUNTS_FROM], cutoff - rows[row, _MINUTE]
        if age <= 0 or counts_from == NEVER:
            continue
        if counts_from > moment:
            valid_until = min(valid_until, counts_from)
            continue
        valid_from = max(valid_from, counts_from)
        heard_until = max(heard_until, rows[row, _MINUTE] + MINUTE)
        node, edge, device = rows[row, _NODE], rows[row, _EDGE], rows[row, _DEVICE]
        for quantity in range(_WIDTH):
            value = rows[row, _VALUES + quantity] / VALUE_STEPS
            if value == 0:
                continue
            if age == MINUTE and device >= 0:
                devices[device, quantity] += value
            for window in range(len(WINDOWS)):
                if age <= WINDOWS[window]:
                    network[window, 0, quantity] += value
                    if node >= 0:
                        nodes[node, window, quantity] += value
                    if edge >= 0:
                        edges[edge, window, quantity] += value
                elif age <= 2 * WINDOWS[window]:
                    network[window, 1, quantity] += value
    return valid_from, valid_until, heard_until
