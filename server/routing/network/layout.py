"""Building the graph from what the log shows and what the site declares."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np

from fabroute.server.routing.compiled import Ints
from fabroute.server.routing.network.graph import Graph, by_frequency
from fabroute.server.routing.network.history.reading import history_of
from fabroute.server.routing.network.spelling import device_aliases
from fabroute.server.routing.network.trips import Hop, Trip
from fabroute.server.routing.network.tuning import FEW, RARE_SHARE
from fabroute.server.routing.records import NEVER, DeclaredEdge, Device, Log, Node, SiteLayout

_LONGEST_NOMINAL_SECONDS = 1e7

_Pair = tuple[str, str]
# From, to, and the device's name, which is empty where none is named.
_Key = tuple[str, str, str]


class Logged(NamedTuple):
    """What the log shows of the graph."""

    # For each pair of nodes: its moves, by the device that they name.
    moves: Mapping[_Pair, Counter[str]]
    turns: set[tuple[_Pair, _Pair]]
    # Other spellings of devices, which are already merged in `moves`.
    aliases: Mapping[str, str]

    @classmethod
    def in_routes(cls, hops: Sequence[Hop], routes: Iterable[tuple[Sequence[int], int]]) -> Self:
        """Each route is a list of places in `hops`, and comes with its number of trips."""
        moves: defaultdict[_Pair, Counter[str]] = defaultdict(Counter)
        turns: Counter[tuple[_Pair, _Pair]] = Counter()
        pairs = [(hop.from_node, hop.to_node) for hop in hops]
        for route, trips in routes:
            for hop in route:
                moves[pairs[hop]][hops[hop].device] += trips
            for first, second in pairwise(route):
                if pairs[first][1] == pairs[second][0]:
                    turns[pairs[first], pairs[second]] += trips
        arrivals, passes = Counter[str](), Counter[str]()
        for (_, node), devices in moves.items():
            arrivals[node] += devices.total()
        for ((_, node), _), count in turns.items():
            passes[node] += count
        # A carrier or two that were booked through a busy tool do not make it a relay.
        passed = {node for node, count in passes.items() if count >= min(FEW, RARE_SHARE * arrivals[node])}
        return cls(moves, {turn for turn in turns if turn[0][1] in passed}, {})

    @classmethod
    def in_graph(cls, graph: Graph) -> Self:
        moves: defaultdict[_Pair, Counter[str]] = defaultdict(Counter)
        for edge in np.flatnonzero(graph.edge_count).tolist():
            start, end, device = _logged_key(graph, edge)
            moves[start, end][device] += graph.edge_count.item(edge)
        turns = {(graph.edges[first], graph.edges[second]) for first, second in graph.turns.tolist()}
        return cls(moves, turns, graph.device_aliases)


def build_graph(
    trips: Sequence[Trip],
    described: Iterable[Node],
    declared: Iterable[DeclaredEdge] = (),
    devices: Iterable[Device] = (),
) -> Graph:
    history = history_of(Log(), trips, NEVER)
    layout = SiteLayout(list(described), list(declared), list(devices))
    return graph_of(Logged.in_routes(history.hops, history.route_counts()), layout)


def learned_edges(trained: Graph, graph: Graph) -> Ints:
    """For each edge of `graph`, return its number in `trained`, or -1 if the log does not have it."""
    numbers = {_logged_key(trained, edge): edge for edge in np.flatnonzero(trained.edge_count).tolist()}
    found = np.full(len(graph.edges), -1)
    for edge in np.flatnonzero(graph.edge_count).tolist():
        found[edge] = numbers.get(_logged_key(graph, edge), trained.edge_index[graph.edges[edge]])
    return found


def _logged_key(graph: Graph, edge: int) -> _Key:
    return (*graph.edges[edge], graph.device_names[edge] if graph.named_in_log[edge] else "")


def graph_of(log: Logged, layout: SiteLayout) -> Graph:
    """Edges that were never driven come after all others, so declaring one renumbers no driven edge."""
    aliases = _aliases(log, layout)
    logged, turns = {pair: _respelled(moves, aliases) for pair, moves in log.moves.items()}, log.turns
    # Where both spellings are declared, the row in the usual one comes last, and wins.
    declared = [
        row._replace(device=aliases.get(row.device or "", row.device))
        for row in sorted(layout.edges, key=lambda row: row.device not in aliases)
    ]
    counts, rows = _edges(logged, declared)
    edges = by_frequency(counts)
    edge_devices = [device or f"{start}>{end}" for start, end, device in edges]
    node_counts: Counter[str] = Counter()
    device_counts: Counter[str] = Counter()
    cars: defaultdict[_Pair, list[int]] = defaultdict(list)
    for number, (edge, device) in enumerate(zip(edges, edge_devices, strict=True)):
        node_counts.update(dict.fromkeys(edge[:2], counts[edge]))
        device_counts[device] += counts[edge]
        cars[edge[:2]].append(number)
    descriptions = {node.node_id: node for node in layout.nodes}
    nodes = [descriptions.get(name) or Node(name) for name in by_frequency(node_counts)]
    node_index = {node.node_id: index for index, node in enumerate(nodes)}
    device_index = {device: index for index, device in enumerate(by_frequency(device_counts))}
    kinds = {aliases.get(row.device_id, row.device_id): row.kind for row in layout.devices}
    edge_rows = [rows.get(edge) for edge in edges]
    return Graph(
        nodes=nodes,
        devices=list(device_index),
        relay=np.array(_relays(nodes, node_counts, {first[1] for first, _ in turns}), bool),
        edge_from=np.array([node_index[edge[0]] for edge in edges], np.int64),
        edge_to=np.array([node_index[edge[1]] for edge in edges], np.int64),
        edge_device=np.array([device_index[device] for device in edge_devices], np.int64),
        edge_count=np.array([counts[edge] for edge in edges], np.int64),
        turns=np.array(
            sorted((a, b) for first, second in turns for a in cars[first] for b in cars[second]), np.int64
        ).reshape(-1, 2),
        declared=np.array([row is not None for row in edge_rows], bool),
        enabled=np.array([row is None or row.enabled for row in edge_rows], bool),
        nominal_seconds=np.array([_nominal(row) for row in edge_rows]),
        carrier_types=[
            sorted(row.carrier_types) if row and row.carrier_types is not None else None for row in edge_rows
        ],
        device_kinds=[kinds.get(device) for device in device_index],
        named_in_log=np.array(
            [bool(edge[2]) and edge[2] in logged.get(edge[:2], ()) for edge in edges], bool
        ),
        device_aliases=aliases,
        unlinked_nodes=[descriptions[name] for name in sorted(descriptions.keys() - node_index.keys())],
        unlinked_devices=sorted(kinds.keys() - device_index.keys()),
    )


def _aliases(log: Logged, layout: SiteLayout) -> dict[str, str]:
    totals: Counter[str] = Counter()
    for moves in log.moves.values():
        totals.update(moves)
    declared = {row.device or "" for row in layout.edges} | {row.device_id for row in layout.devices}
    return {**log.aliases, **device_aliases(log.moves.values(), totals, declared)}


def _respelled(moves: Counter[str], aliases: Mapping[str, str]) -> Counter[str]:
    merged: Counter[str] = Counter()
    for device, count in moves.items():
        merged[aliases.get(device, device)] += count
    return merged


def _edges(
    logged: Mapping[_Pair, Counter[str]], declared: Iterable[DeclaredEdge]
) -> tuple[Counter[_Key], dict[_Key, DeclaredEdge]]:
    """Return each edge's number of moves, and its declaration.

    Rows that name no device are merged with rows that do.
    """
    declarations: defaultdict[_Pair, dict[str, DeclaredEdge]] = defaultdict(dict)
    for row in declared:
        if row.from_node.strip() and row.to_node.strip() and row.from_node != row.to_node:
            declarations[row.from_node, row.to_node][row.device or ""] = row
    counts: Counter[_Key] = Counter()
    rows = {}
    for pair in logged.keys() | declarations.keys():
        moves, own = logged.get(pair, Counter()), declarations.get(pair, {})
        cars = _cars(moves, own)
        if "" in own and own.keys() >= cars.keys():
            cars.setdefault("", 0)
        for device in cars.keys() | (own.keys() - {""}):
            counts[*pair, device] = cars.get(device, 0)
            if declaration := own.get(device) or own.get(""):
                rows[*pair, device] = declaration
    return counts, rows


def _cars(moves: Counter[str], declared: Mapping[str, DeclaredEdge]) -> dict[str, int]:
    """Count the moves of each device between two nodes.

    The most used device gets the moves that fit no other.
    """
    if not moves:
        return {}
    named = [device for device in by_frequency(moves) if device]
    if not named:
        # Give the moves to an enabled car, if there is one.
        return {min(declared, key=lambda name: (not declared[name].enabled, name), default=""): moves.total()}
    # One mistyped name must not create an idle car, because carriers would be sent to it in every jam.
    least = max(FEW, RARE_SHARE * moves.total())
    others = {device: moves[device] for device in named[1:] if device in declared or moves[device] >= least}
    return {named[0]: moves.total() - sum(others.values()), **others}


def _relays(nodes: Sequence[Node], moves: Counter[str], mid_path: set[str]) -> list[bool]:
    """Decide which nodes are relays, from the node table or else from the log.

    A node that appears only in the route master is a relay, unless the known nodes of its equipment type are
    all not relays.
    """
    verdicts = [
        node.relay if node.relay is not None else node.node_id in mid_path if moves[node.node_id] else None
        for node in nodes
    ]
    types = {
        verdict: {node.equipment_type for node, own in zip(nodes, verdicts, strict=True) if own is verdict}
        for verdict in (True, False)
    }
    ends_only = types[False] - types[True] - {None}
    return [
        node.equipment_type not in ends_only if verdict is None else verdict
        for node, verdict in zip(nodes, verdicts, strict=True)
    ]


def _nominal(row: DeclaredEdge | None) -> float:
    return row.seconds if row and row.seconds and 0 < row.seconds < _LONGEST_NOMINAL_SECONDS else math.nan
