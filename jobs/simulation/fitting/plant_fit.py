"""Fits a plant to a log's raw rows. No prediction enters it."""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from fabroute.jobs.simulation.engine.demand import LoggedDemand, Order
from fabroute.jobs.simulation.engine.durations import Duration, best_fit
from fabroute.jobs.simulation.engine.plant import Edge, Plant, Resource, Service, downstream, takers
from fabroute.jobs.simulation.engine.route_map import Route
from fabroute.jobs.simulation.fitting.declared import with_undriven
from fabroute.jobs.simulation.fitting.queueing import Slowing, fit_resources, fit_slowing
from fabroute.jobs.simulation.fitting.starts import (
    ENOUGH_SAMPLES,
    MOST_UNEXPLAINED,
    Starts,
    Timings,
    read_starts,
    timings_of,
    unexplained_share,
    with_seen_servers,
)
from fabroute.jobs.simulation.policies.shortest import ShortestPaths
from fabroute.server.routing.compiled import Floats
from fabroute.server.routing.network.graph import Graph
from fabroute.server.routing.network.groups import group_means
from fabroute.server.routing.network.moves import Moves, span_seconds
from fabroute.server.routing.network.reference import Reference
from fabroute.server.routing.network.trips import Trip
from fabroute.server.routing.records import CRANE_DOWN, SECOND, Bucket, Closure, Log
from fabroute.server.routing.state.buckets import KINDS
from fabroute.storage.errors import FabrouteError

BUSIEST_UTILISATION = 0.70
# A log has one time for movement and hand-off together, so their shares are assumed.
HANDOFF_SHARE = 0.2
_LEAST_SECONDS = 0.01
_EDGE_KINDS = frozenset({"waiting", "moving"})


def fit_plant(
    trips: Sequence[Trip], reference: Reference, buckets: Iterable[Bucket], log: Log | None = None
) -> Plant:
    """`log` gives the declared layout, and the readings."""
    graph, log = reference.graph, log or Log()
    moves = Moves.of(trips, graph)
    span = span_seconds(moves)
    relays = frozenset(node.node_id for node, relay in zip(graph.nodes, graph.relay, strict=True) if relay)
    names = [graph.devices[device] for device in graph.edge_device]
    device_of = {edge: names[number] for edge, number in graph.edge_index.items()}
    timings = timings_of(trips, moves, reference)
    starts = {
        name: _without_closures(
            read_starts(own), (row for row in log.closures if row.device == name), int(moves.started_at.min())
        )
        for name, own in timings.items()
        if len(own.edge)
    }
    timings = with_seen_servers(timings, starts, log, graph)
    # Use plain means. The router's statistics leave out slow outliers, but a real plant has them.
    logged = group_means(moves.edge, moves.transfer, len(names), 1.0).clip(_LEAST_SECONDS)
    onward = takers(device_of, relays)
    ahead = [
        onward[edge] if device_of[edge] == name else [] for edge, name in zip(graph.edges, names, strict=True)
    ]
    slowing = fit_slowing(timings, downstream(device_of, relays), logged, ahead)
    durations = with_undriven(_durations(timings, slowing, graph, logged), graph)
    services = list(map(Service, names, durations))
    other_cars = defaultdict(list)
    for number, edge in enumerate(graph.edges):
        if number != graph.edge_index[edge]:
            other_cars[edge].append(services[number])
    fitted = fit_resources(timings, span, starts)
    resources = {
        name: replace(
            fitted[name],
            by_priority=by_priority,
            own_slowdown=slowing.own[name],
            crowding=slowing.crowding[name],
        )
        for name, by_priority in zip(graph.devices, reference.service_order.by_priority.tolist(), strict=True)
    }
    clears = any(event.kind == CRANE_DOWN and not event.value for event in log.readings)
    named = [
        *(move.row.device for trip in trips for move in trip.moves),
        *(edge.device for edge in log.edges),
    ]
    plant = Plant(
        nodes=graph.nodes,
        relays=relays,
        resources=_with_telemetry(resources, graph, device_of, buckets, clears),
        moves={edge: services[number] for edge, number in graph.edge_index.items()},
        demand=_demand(trips, reference, relays),
        devices=frozenset(filter(None, named)),
        slowdown=slowing.slowdown,
        spillover=slowing.spillover,
        other_cars=dict(other_cars),
        route_master=log.edges,
        declared_devices=log.devices,
        backpressure=slowing.backpressure,
    )
    unnamed = [own for name, own in starts.items() if name not in plant.devices]
    if unexplained_share(unnamed) <= MOST_UNEXPLAINED:
        return plant
    work = np.bincount(moves.edge, moves.transfer, len(graph.edges)) / span
    return _size_unnamed(plant, {edge: work.item(number) for edge, number in graph.edge_index.items()})


def _without_closures(starts: Starts, closed: Iterable[Closure], zero: int) -> Starts:
    """Remove the stalls that a closure explains.

    `zero` is the moment from which the stalls' seconds count.
    """
    stalls = starts.stalls
    for closure in closed:
        began, ended = (zero + stalls * SECOND).T
        stalls = stalls[(ended <= closure.starts_at) | (began >= (closure.ends_at or math.inf))]
    return starts._replace(stalls=stalls)


def _durations(timings: dict[str, Timings], slowing: Slowing, graph: Graph, logged: Floats) -> list[Duration]:
    """Return each edge's mean time without queues, and the distribution that fits its device best."""
    ratios, stretch = {}, {}
    for name, device in timings.items():
        stretch[name] = float(slowing.stretches[name].mean()) if len(device.edge) else 1.0
        ratio = (device.completed - device.started) / logged[device.edge] / slowing.stretches[name]
        # Skip rare edges. Their mean is fitted to so few rows that it hides their spread.
        ratios[name] = ratio[graph.edge_count[device.edge] >= 5]
    pooled = best_fit(np.concatenate(list(ratios.values())))
    shapes = {name: best_fit(own) if len(own) >= ENOUGH_SAMPLES else pooled for name, own in ratios.items()}
    names = (graph.devices[device] for device in graph.edge_device)
    return [
        shapes[name]._replace(mean=mean / stretch[name])
        for name, mean in zip(names, logged.tolist(), strict=True)
    ]


def _size_unnamed(plant: Plant, work: dict[Edge, float]) -> Plant:
    """For edges that name no device, and whose waits their own moves do not explain.

    As in the paper, an edge and the relay that it leads to are each a resource, of an assumed size.
    """
    moves, handoffs = dict(plant.moves), {}
    busy: defaultdict[str, float] = defaultdict(float)
    for edge, (name, duration) in plant.moves.items():
        if name in plant.devices:
            continue
        share = HANDOFF_SHARE if edge[1] in plant.relays else 0.0
        busy[name] += work[edge] * (1 - share)
        if share:
            # Two independent parts need a wider spread each to add up to the fitted one.
            part = duration._replace(variation=round(duration.variation / math.hypot(share, 1 - share), 2))
            moves[edge] = Service(name, part._replace(mean=duration.mean * (1 - share)))
            handoffs[edge] = Service(f"at {edge[1]}", part._replace(mean=duration.mean * share))
            busy[handoffs[edge].resource] += work[edge] * share
    servers = {name: max(1, math.ceil(load / BUSIEST_UTILISATION)) for name, load in busy.items()}
    busiest = max((load / servers[name] for name, load in busy.items()), default=0.0)
    # The number of units is whole, so a recovery time makes up the rest of the utilisation.
    recovery = BUSIEST_UTILISATION / busiest - 1 if busiest and not plant.devices else 0.0
    sized = {
        name: replace(plant.resources.get(name, Resource()), servers=count, recovery=recovery)
        for name, count in servers.items()
    }
    return replace(plant, resources={**plant.resources, **sized}, moves=moves, handoffs=handoffs)


def _with_telemetry(
    resources: dict[str, Resource],
    graph: Graph,
    device_of: dict[Edge, str],
    buckets: Iterable[Bucket],
    clears_alarms: bool,
) -> dict[str, Resource]:
    """A device reports in the twin what it reported in the log, and where."""
    kinds: defaultdict[str, set[str]] = defaultdict(set)
    readings: defaultdict[str, defaultdict[str, int]] = defaultdict(lambda: defaultdict(int))
    naming_edges = set()
    for bucket in buckets:
        device, node = (
            device_of.get((bucket.node_id, bucket.to_node or "")),
            graph.node_index.get(bucket.node_id),
        )
        sent = {kind for kind in KINDS if getattr(bucket, kind)}
        if device:
            naming_edges.add(device)
        elif node is not None and graph.node_device[node] >= 0:
            device = graph.devices[graph.node_device[node]]
        else:
            continue
        kinds[device] |= sent
        if sent - _EDGE_KINDS:
            readings[device][bucket.node_id] += bucket.events
    # If any device reports alarms, assume that those that never failed would report them too.
    failures = {"crane_down"} & set().union(*kinds.values())
    return resources | {
        device: replace(
            resources[device],
            reports=frozenset(sent | failures),
            reports_at=max(readings[device], key=readings[device].__getitem__, default=None),
            reports_edges=device in naming_edges,
            clears_alarm=clears_alarms,
        )
        for device, sent in kinds.items()
    }


def _demand(trips: Sequence[Trip], reference: Reference, relays: frozenset[str]) -> LoggedDemand:
    graph, known = reference.graph, reference.graph.edge_index
    paths = ShortestPaths(dict.fromkeys(known, 1.0), relays)
    orders = []
    for trip in trips:
        path, cars = [trip.moves[0].edge[0]], []
        for move in trip.moves:
            if move.edge[0] == path[-1]:
                path.append(move.edge[1])
                cars.append(graph.device_aliases.get(move.row.device or "", move.row.device or ""))
        # A command that was still under way, or that lost a row, is taken as planned.
        if trip.plan and path[-1] != trip.plan[-1] and all(edge in known for edge in pairwise(trip.plan)):
            path, cars = list(trip.plan), []
        if path[0] != path[-1] and (relays.issuperset(path[1:-1]) or paths.between(path[0], path[-1])):
            route = Route.by(path, cars)
            orders.append(
                Order(trip.decided_at, path[0], path[-1], trip.carrier_type, trip.priority, None, route)
            )
    if not orders:
        raise FabrouteError(
            "No command in the log leads from one node to another, so there is nothing to simulate."
        )
    return LoggedDemand(orders)
