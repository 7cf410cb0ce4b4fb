"""Resolves the names in a request, such as an equipment id or another spelling of a device."""

from dataclasses import replace
from difflib import get_close_matches
from functools import cached_property, lru_cache
from itertools import product

from fabroute.server.routing.network.graph import Graph
from fabroute.server.routing.network.spelling import folded
from fabroute.server.routing.request import Alternative, Closures, Request

# Finding the nearest name takes milliseconds, so only the first few unknown names get a hint, and hints are
# cached.
_MOST_TOLD = 3
_CACHED_HINTS = 1024


class Names:
    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        self._nearest = lru_cache(_CACHED_HINTS)(self._find_nearest)

    def resolved(self, request: Request) -> Request:
        """Return the same request with only node ids and device names, in their usual spelling."""
        if request.closed:
            request = replace(request, closed=self._closed(request.closed))
        equipment = self._graph.equipment
        if not equipment.keys().isdisjoint(request.destinations):
            # A carrier is never sent to another port of the equipment that it is already in.
            ends = [
                Alternative(node, extra)
                for name, extra in request.destinations.items()
                if request.origin not in equipment.get(name, ())
                for node in equipment.get(name, [name])
            ]
            if request.origin in equipment.get(request.destination, ()):
                return replace(request, destination=request.origin, alternatives=())
            return replace(request, destination=ends[0].node, alternatives=ends)
        return request

    def unknown(self, closed: Closures) -> Closures:
        """Return the entries that match nothing in the plant."""
        return Closures(
            frozenset(name for name in closed.nodes if name not in self._known["node"]),
            frozenset(pair for pair in closed.edges if not self._pairs(*pair)),
            frozenset(name for name in closed.devices if name not in self._known["device"]),
        )

    def warning(self, unknown: Closures) -> str:
        """Return a warning that names the first few unknown entries, with a hint for each."""
        entries = [
            *(("node", (name,)) for name in sorted(unknown.nodes)),
            *(("device", (name,)) for name in sorted(unknown.devices)),
            *(("edge", pair) for pair in sorted(unknown.edges)),
        ]
        told = [
            f"The closed list names {kind} {'>'.join(names)!r}, which is unknown, so it closed nothing."
            + "".join(self.hint("node" if kind == "edge" else kind, name) for name in names)
            for kind, names in entries[:_MOST_TOLD]
        ]
        more = len(entries) - _MOST_TOLD
        return " ".join([*told, f"Further unknown entries: {more:,}."] if more > 0 else told)

    def hint(self, kind: str, name: str) -> str:
        """Suggest what an unknown name was meant to be. The result is empty, or starts with a space."""
        if name in self._known[kind]:
            return ""
        nearest, its_kind = self._nearest(name)
        if nearest == name:
            return f" {name!r} is a {its_kind}, not a {kind}."
        return f" The nearest name is {its_kind} {nearest!r}." if nearest else ""

    def _closed(self, closed: Closures) -> Closures:
        graph = self._graph
        wholes = [*closed.nodes, *(name for name in closed.devices if graph.device_named(name) < 0)]
        return Closures(
            closed.nodes.union(*(graph.equipment.get(name, ()) for name in wholes)),
            closed.edges.union(*(self._pairs(*pair) for pair in closed.edges)),
            frozenset(graph.device_aliases.get(name, name) for name in closed.devices),
        )

    def _pairs(self, start: str, end: str) -> list[tuple[str, str]]:
        graph = self._graph
        return [
            pair for pair in product(graph.nodes_named(start), graph.nodes_named(end)) if pair in graph.cars
        ]

    @cached_property
    def _known(self) -> dict[str, set[str]]:
        graph = self._graph
        linked = set(map(folded, [*graph.node_index, *graph.equipment, *graph.devices]))
        # A node or device with no edges is still a known name, unless it is a misspelling of one with edges.
        nodes = {name for node in graph.unlinked_nodes for name in (node.node_id, node.equipment_id) if name}
        nodes, devices = (
            {name for name in names if folded(name) not in linked}
            for names in (nodes, graph.unlinked_devices)
        )
        return {
            "node": {*graph.node_index, *graph.equipment, *nodes},
            "device": {*graph.devices, *graph.device_aliases, *graph.equipment, *devices},
        }

    @cached_property
    def _spellings(self) -> dict[str, tuple[str, str]]:
        graph = self._graph
        kinds = (
            ("device", filter(None, graph.device_names)),
            ("node", sorted(self._known["node"])),
        )
        return {folded(name): (name, kind) for kind, names in kinds for name in names}

    def _find_nearest(self, name: str) -> tuple[str, str]:
        for kind, names in self._known.items():
            if name in names:
                return name, kind
        key = folded(name)
        keys = [key] if key in self._spellings else get_close_matches(key, self._spellings, 1)
        return self._spellings[keys[0]] if keys else ("", "")
