"""The context block's telemetry: the whole network, and the nodes and edges of the path."""

import numpy as np

from fabroute.server.routing.compiled import Floats, Ints, Matrix, inner, part
from fabroute.server.routing.features.columns import QUANTITY_WORDS, WINDOW_MINUTES, Column
from fabroute.server.routing.network.paths import Paths
from fabroute.server.routing.state.telemetry import QUANTITIES, Windows

_PATH_QUANTITIES = 4
_WAITING, _MOVING = QUANTITIES.index("waiting"), QUANTITIES.index("moving")
# Keeps the wait/move ratio finite where nothing moved.
_RATIO_GUARD = 1.0
_SUMMARIES = ("sum", "mean", "max", "active", "concentration")
_SUMMARY_WIDTH = len(_SUMMARIES)


def _columns() -> tuple[Column, ...]:
    columns = []
    for minutes in WINDOW_MINUTES:
        for name in QUANTITIES:
            meaning = f"{QUANTITY_WORDS[name]} across the plant in the last {minutes} minutes"
            columns.append(Column(f"network_{name}_{minutes}m", meaning, "context"))
            columns.append(Column(f"network_{name}_{minutes}m_trend", f"the trend in {meaning}", "context"))
        for kind in ("nodes", "edges"):
            for name in QUANTITIES[:_PATH_QUANTITIES]:
                meaning = f"{QUANTITY_WORDS[name]} on the route's {kind} in the last {minutes} minutes"
                columns += [
                    Column(f"path_{kind}_{name}_{minutes}m_{s}", meaning, "context") for s in _SUMMARIES
                ]
        meaning = f"waiting against moving along the route in the last {minutes} minutes"
        columns.append(Column(f"wait_move_ratio_{minutes}m", meaning, "context"))
    return tuple(columns)


COLUMNS = _columns()
_WIDTH = len(COLUMNS)


@inner
def _summarise(values: Floats, at: int, states: Floats, members: Ints, window: int, quantity: int) -> float:
    """Write the five summaries and return the sum. Concentration is the share of the three most active."""
    total, active = 0.0, 0
    first = second = third = -np.inf
    for member in members:
        value = states[member, window, quantity]
        total += value
        active += value > 0
        third = max(third, min(second, value))
        second = max(second, min(first, value))
        first = max(first, value)
    concentration = (max(first, 0.0) + max(second, 0.0) + max(third, 0.0)) / total if total > 0 else 0.0
    for column, value in enumerate(
        (total, total / len(members), first, active / len(members), concentration)
    ):
        values[at + column] = value
    return total


@part
def fill_context(
    out: Matrix, at: int, paths: Paths, edge_from: Ints, edge_to: Ints, windows: Windows
) -> None:
    edges, bounds = paths
    network, node_states, edge_states = windows.network, windows.nodes, windows.edges
    values = np.empty(_WIDTH)
    for path in range(len(bounds) - 1):
        path_edges = edges[bounds[path] : bounds[path + 1]]
        path_nodes = np.empty(len(path_edges) + 1, np.int64)
        path_nodes[0] = edge_from[path_edges[0]]
        for position in range(len(path_edges)):
            path_nodes[position + 1] = edge_to[path_edges[position]]
        column = 0
        for window in range(len(network)):
            for quantity in range(network.shape[2]):
                values[column] = network[window, 0, quantity]
                values[column + 1] = network[window, 0, quantity] - network[window, 1, quantity]
                column += 2
            waiting = moving = 0.0
            for quantity in range(_PATH_QUANTITIES):
                total = _summarise(values, column, node_states, path_nodes, window, quantity)
                waiting = total if quantity == _WAITING else waiting
                moving = total if quantity == _MOVING else moving
                column += _SUMMARY_WIDTH
            for quantity in range(_PATH_QUANTITIES):
                _summarise(values, column, edge_states, path_edges, window, quantity)
                column += _SUMMARY_WIDTH
            values[column] = waiting / (max(moving, 0.0) + _RATIO_GUARD)
            column += 1
        for row in range(bounds[path], bounds[path + 1]):
            target = out[row, at : at + _WIDTH]
            for index in range(_WIDTH):
                target[index] = values[index]
