"""A change to the plant. One description gives both the changed twin and the changed layout tables."""

from dataclasses import dataclass, replace
from typing import NamedTuple

from fabroute.jobs.moments import show_duration, show_time
from fabroute.jobs.simulation.engine.durations import Duration
from fabroute.jobs.simulation.engine.plant import Plant, Resource, Service
from fabroute.jobs.simulation.fitting.declared import expected_seconds
from fabroute.jobs.simulation.fitting.twin import Twin
from fabroute.jobs.wording import counted
from fabroute.server.routing.network.graph import Graph
from fabroute.server.routing.network.overlay import with_layout
from fabroute.server.routing.records import SECOND, DeclaredEdge, Device, SiteLayout


class PlannedStop(NamedTuple):
    devices: tuple[str, ...]
    start: int
    end: int
    # Whether the usual routes go round the closed devices. Otherwise carriers wait for them.
    detour: bool = False


@dataclass(frozen=True)
class Scenario:
    """The default changes nothing."""

    # Each device with its new number of parallel units.
    servers: tuple[tuple[str, int], ...] = ()
    # Each device with its new speed, as a multiple of the present one.
    speeds: tuple[tuple[str, float], ...] = ()
    # Devices that are taken out for good.
    removed: tuple[str, ...] = ()
    stop: PlannedStop | None = None
    # Rows for the edge table. One that is not enabled removes its edge.
    edges: tuple[DeclaredEdge, ...] = ()
    load: float = 1.0

    @property
    def devices(self) -> list[str]:
        named = (name for name, _ in (*self.servers, *self.speeds))
        return list(dict.fromkeys([*named, *self.removed, *(self.stop.devices if self.stop else ())]))

    def sentence(self, plant: Plant) -> str:
        parts = [
            f"{name} has {counted(count, 'parallel unit')}"
            + (f" instead of {plant.resources[name].servers}" if name in plant.resources else "")
            for name, count in self.servers
        ]
        parts += [f"{name} moves at {factor:g} times its speed" for name, factor in self.speeds]
        parts += [f"{name} is taken out of service" for name in self.removed]
        if stop := self.stop:
            parts += [
                f"{' and '.join(stop.devices)} {'is' if len(stop.devices) == 1 else 'are'} closed for "
                f"{show_duration((stop.end - stop.start) / SECOND)} from {show_time(stop.start)}"
            ]
        for enabled, verb in ((True, "added"), (False, "removed")):
            if count := sum(row.enabled == enabled for row in self.edges):
                parts.append(f"{counted(count, 'edge is', 'edges are')} {verb}")
        if self.load != 1:
            parts.append(f"demand is {self.load:g} times the log's")
        return f"What if {', and '.join(parts) or 'nothing changes'}?"

    def applied(self, twin: Twin) -> Twin:
        layout = self._layout(twin)
        reference = (
            with_layout(twin.reference, layout)
            if self.edges or self.removed or self.servers
            else twin.reference
        )
        plant = _with_new_edges(twin, reference.graph) if self.edges else twin.plant
        servers, speeds = dict(self.servers), dict(self.speeds)

        def timed(service: Service) -> Service:
            name, duration = service
            return Service(name, duration._replace(mean=duration.mean / speeds.get(name, 1.0)))

        plant = replace(
            plant,
            resources={
                name: replace(resource, servers=servers.get(name, resource.servers))
                for name, resource in plant.resources.items()
            },
            moves={edge: timed(move) for edge, move in plant.moves.items()},
            other_cars={edge: list(map(timed, cars)) for edge, cars in plant.other_cars.items()},
            route_master=layout.edges,
            declared_devices=layout.devices,
        )
        return replace(twin, plant=plant, reference=reference)

    def _layout(self, twin: Twin) -> SiteLayout:
        graph, present = twin.reference.graph, layout_of(twin)
        removed = [
            DeclaredEdge(*edge, name or None, enabled=False)
            for edge, name, device in zip(graph.edges, graph.device_names, graph.edge_device, strict=True)
            if graph.devices[device] in self.removed
        ]
        edges = {row[:3]: row for row in (*present.edges, *self.edges, *removed)}
        devices = {graph.device_aliases.get(row.device_id, row.device_id): row for row in present.devices}
        for name, count in self.servers:
            devices[name] = devices.get(name, Device(name))._replace(servers=count)
        return SiteLayout(present.nodes, list(edges.values()), list(devices.values()))


def layout_of(twin: Twin) -> SiteLayout:
    nodes = [*twin.plant.nodes, *twin.reference.graph.unlinked_nodes]
    return SiteLayout(nodes, twin.plant.route_master, twin.plant.declared_devices)


def _with_new_edges(twin: Twin, graph: Graph) -> Plant:
    """A new device has one unit, and is otherwise like the plant's typical device."""
    plant, known = twin.plant, set(keys_of(twin.reference.graph))
    keys = keys_of(graph)
    present = [
        plant.move(key[:2], key[2]).duration if key[:2] in plant.moves else Duration(1) for key in keys
    ]
    seconds = expected_seconds(present, graph).tolist()
    by_rate = sorted(plant.resources.values(), key=lambda resource: resource.incidents_per_hour)
    typical = by_rate[len(by_rate) // 2]
    new_device = Resource(1, typical.response, typical.recovery, typical.incidents_per_hour, typical.incident)
    shapes = {key[2]: duration for key, duration in zip(keys, present, strict=True) if key in known}
    resources, moves, cars = dict(plant.resources), dict(plant.moves), dict(plant.other_cars)
    for (start, end, device), mean in zip(keys, seconds, strict=True):
        if (start, end, device) in known:
            continue
        resources.setdefault(device, new_device)
        service = Service(device, shapes.get(device, present[0])._replace(mean=mean))
        if moves.setdefault((start, end), service) is not service:
            cars[start, end] = [*cars.get((start, end), ()), service]
    return replace(
        plant,
        nodes=graph.nodes,
        relays=frozenset(node.node_id for node, relay in zip(graph.nodes, graph.relay, strict=True) if relay),
        resources=resources,
        moves=moves,
        other_cars=cars,
        devices=plant.devices | set(filter(None, graph.device_names)),
    )


def keys_of(graph: Graph) -> list[tuple[str, str, str]]:
    """Each edge's two nodes and its device."""
    return [
        (*edge, graph.devices[device]) for edge, device in zip(graph.edges, graph.edge_device, strict=True)
    ]
