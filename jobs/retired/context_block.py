"""The two halves of the context block, each filled on its own."""

from fabroute.server.routing.compiled import Ints, Matrix, named
from fabroute.server.routing.features.context import fill_context
from fabroute.server.routing.features.recent_moves import fill_recent_moves
from fabroute.server.routing.network.graph import Graph
from fabroute.server.routing.network.paths import Paths
from fabroute.server.routing.state.in_flight.rows import FINISH
from fabroute.server.routing.state.telemetry import Windows


def fill_telemetry(out: Matrix, at: int, paths: Paths, graph: Graph, windows: Windows) -> None:
    fill_context(out, at, paths, graph.edge_from, graph.edge_to, windows)


def fill_history(out: Matrix, at: int, edges: Ints, edge_total: int, finishes: Ints, moment: int) -> None:
    fill_recent_moves(out, at, edges, edge_total, named(finishes, FINISH), moment)
