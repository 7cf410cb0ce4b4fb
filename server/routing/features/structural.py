"""The structural block: the shape of the path, and the kinds of place on it."""

from typing import NamedTuple

import numpy as np

from fabroute.server.routing.compiled import Floats, Ints, Matrix, part
from fabroute.server.routing.features.columns import Column
from fabroute.server.routing.features.descriptors import (
    DESCRIPTORS,
    descriptor_codes,
    descriptor_values,
    ranked_values,
)
from fabroute.server.routing.network.layout import learned_edges
from fabroute.server.routing.network.paths import Paths
from fabroute.server.routing.network.reference import Reference
from fabroute.server.routing.settings import MethodSettings

_COUNTED_TYPES = 12
_SHAPE = (
    Column("path_nodes", "the number of nodes on the route", "structural"),
    Column("path_edges", "the number of edges on the route", "structural"),
    Column("edges_before", "how far along the route the edge is", "structural"),
    Column("edges_after", "how much of the route follows the edge", "structural"),
)
_SHAPE_WIDTH = len(_SHAPE)


class StructureTables(NamedTuple):
    edge_from: Ints
    edge_to: Ints
    edge_values: Floats
    node_tallies: Ints
    edge_tallies: Ints


class Structural:
    def __init__(
        self, reference: Reference, settings: MethodSettings, trained: Reference | None = None
    ) -> None:
        trained = trained or reference
        graph, known = reference.graph, trained.graph
        columns = [*_SHAPE]
        for end, words in (("from", "start"), ("to", "end")):
            columns += [
                Column(f"{end}_{name}", f"the {kind} at the edge's {words}", "structural", categorical=True)
                for name, kind in DESCRIPTORS.items()
            ]
        values, known_values = descriptor_values(graph), descriptor_values(known)
        codes = descriptor_codes(graph, known)
        shared = []
        for name, places in (
            ("location", values["location"]),
            ("equipment", [n.equipment_id for n in graph.nodes]),
        ):
            columns.append(Column(f"same_{name}", f"whether the edge stays in one {name}", "structural"))
            ends = ((places[u], places[v]) for u, v in zip(graph.edge_from, graph.edge_to, strict=True))
            shared.append([float(u == v) if u and v else np.nan for u, v in ends])
        edge_values = np.column_stack([codes[graph.edge_from], codes[graph.edge_to], *shared])

        # For each node and edge: the path-wide columns that it adds to. -1 means none.
        node_tallies = np.full((len(graph.nodes), 2), -1, np.int64)
        for slot, name in enumerate(("type", "sub_type")):
            for rank, value in enumerate(ranked_values(known_values[name])[:_COUNTED_TYPES]):
                node_tallies[[own == value for own in values[name]], slot] = len(columns)
                columns.append(Column(f"path_{name}_{rank}", f"{value} nodes on the route", "structural"))
        edge_tallies = np.full((len(graph.edges), 2), -1, np.int64)
        tables = {
            "frequent": list(range(len(known.edges)))[: settings.frequent_edges],
            "congested": trained.edges_by_queueing[: settings.congested_edges].tolist(),
        }
        learned = learned_edges(known, graph)
        for slot, (name, table) in enumerate(tables.items()):
            for rank, edge in enumerate(table):
                edge_tallies[learned == edge, slot] = len(columns)
                meaning = "whether the route uses the {} edge {}>{}".format(name, *known.edges[edge])
                columns.append(Column(f"uses_{name}_edge_{rank}", meaning, "structural"))

        self.columns = tuple(columns)
        self.tables = StructureTables(
            graph.edge_from,
            graph.edge_to,
            np.ascontiguousarray(edge_values),
            node_tallies,
            edge_tallies,
        )

    def fill(self, out: Matrix, at: int, paths: Paths) -> None:
        fill_structure(out, at, paths, self.tables)


@part
def fill_structure(out: Matrix, at: int, paths: Paths, tables: StructureTables) -> None:
    edges, bounds = paths
    edge_from, edge_to, edge_values, node_tallies, edge_tallies = tables
    node_seen_on = np.zeros(len(node_tallies), np.int32)
    edge_seen_on = np.zeros(len(edge_tallies), np.int32)
    for path in range(len(bounds) - 1):
        first, end = bounds[path], bounds[path + 1]
        node_count = edge_count = 0
        for stop in range(first - 1, end):
            node = edge_from[edges[first]] if stop < first else edge_to[edges[stop]]
            edge = edges[max(stop, first)]
            new_node, new_edge = node_seen_on[node] != path + 1, edge_seen_on[edge] != path + 1
            node_seen_on[node] = edge_seen_on[edge] = path + 1
            node_count += new_node
            edge_count += new_edge
            for slot in range(4):
                column = node_tallies[node, slot] if slot < 2 else edge_tallies[edge, slot - 2]
                if column >= 0 and (new_node if slot < 2 else new_edge):
                    for row in range(first, end):
                        out[row, at + column] += 1
        for row in range(first, end):
            for column, value in enumerate((node_count, edge_count, row - first, end - row - 1)):
                out[row, at + column] = value
            for column in range(edge_values.shape[1]):
                out[row, at + _SHAPE_WIDTH + column] = edge_values[edges[row], column]
