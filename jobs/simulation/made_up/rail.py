"""Plants of overhead vehicles on one-way rails."""

import csv
import gzip
import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import pairwise, product
from pathlib import Path

import numpy as np
from scipy import sparse

from fabroute.jobs.simulation.engine.demand import MadeUpDemand
from fabroute.jobs.simulation.engine.durations import Duration
from fabroute.jobs.simulation.engine.plant import Edge, Plant, Resource, Service, Track
from fabroute.jobs.simulation.made_up.builder import Layout
from fabroute.jobs.simulation.policies.shortest import ShortestPaths
from fabroute.server.routing.records import Node
from fabroute.storage.errors import FabrouteError

_HEADWAY_SECONDS, _LOADING = 3.0, Duration(25, "lognormal", 0.2)
# The size of the fleet, as a multiple of the vehicles that would be in use with no delays.
_FLEET_FACTOR = 2.5
# Metres a second, and the metres of track that a vehicle in a queue takes.
_SPEED, _CURVE_SPEED, _SPACING = 2.0, 0.8, 3.0
_STATIONS, _FLOWS = 24, 2000
# The utilisation of the busiest node, with every vehicle on its shortest path.
_UTILISATION = 0.68
_BREAKDOWNS_PER_HOUR, _BREAKDOWN = 0.5, Duration(120, "lognormal", 0.6)


def rail_fab(blocks: int = 8, seed: int = 0) -> Plant:
    """A loop of two lanes. Each block has a load port on either lane, and then a crossover each way."""
    random = np.random.default_rng(seed)
    metres: dict[Edge, float] = {}
    ports = []
    for block, lane in product(range(blocks), "AB"):
        ports.append(f"PORT{block}{lane}")
        metres[f"MERGE{block}{lane}", ports[-1]] = random.uniform(20, 28)
        for onward in "AB":
            length = random.uniform(10, 14) + 4 * (onward != lane)
            metres[ports[-1], f"MERGE{(block + 1) % blocks}{onward}"] = length
    return over_rails(metres, {edge: length / _SPEED for edge, length in metres.items()}, ports, seed)


def track_grid(size: int = 9, seed: int = 0) -> Plant:
    """A square grid of two-way tracks, with ports round its rim. The shortest paths overload its busiest
    crossing, so a fixed route table jams and a router that spreads the traffic does not."""
    random = np.random.default_rng(seed)
    metres: dict[Edge, float] = {}
    for row, column in product(range(size), range(size - 1)):
        for pair in (
            (f"N{row}-{column}", f"N{row}-{column + 1}"),
            (f"N{column}-{row}", f"N{column + 1}-{row}"),
        ):
            metres[pair] = metres[pair[1], pair[0]] = random.uniform(70, 90)
    rim = (0, size - 1)
    ports = [
        f"N{row}-{column}" for row, column in product(range(size), repeat=2) if row in rim or column in rim
    ]
    seconds = {edge: length / _SPEED for edge, length in metres.items()}
    return over_rails(metres, seconds, ports, seed, headway=15, loading=Duration(5), utilisation=1.05)


def rail_from_file(path: Path, seed: int = 0) -> Plant:
    """A CSV file, gzipped or not, of from_node, to_node, length_mm, and optionally curve (0 or 1)."""
    metres, seconds = {}, {}
    try:
        with (gzip.open if path.suffix == ".gz" else open)(path, "rt", encoding="utf-8-sig") as file:
            for row in csv.DictReader(file):
                edge, length = (row["from_node"], row["to_node"]), float(row["length_mm"]) / 1000
                if not 0 <= length < 1e5 or edge[0] == edge[1]:
                    raise ValueError(f"edge {'>'.join(edge)} is a loop, or its length is out of range")
                metres[edge], seconds[edge] = (
                    length,
                    length / (_CURVE_SPEED if row.get("curve") == "1" else _SPEED),
                )
    except (OSError, EOFError, ValueError, TypeError, KeyError, csv.Error) as error:
        cause = f"it has no column {error}" if isinstance(error, KeyError) else error
        raise FabrouteError(
            f"Cannot read the rail layout {path}: {cause}. It must be a CSV file with the columns "
            "from_node, to_node and length_mm."
        ) from error
    nodes = _largest_circuit(list(metres))
    if len(nodes) < 3:
        raise FabrouteError(
            f"The rails in {path} form no circuit. Each row is one way, from_node to to_node."
        )
    # Ports are on plain track, where there is enough of it.
    degree = Counter(node for edge in metres for node in edge)
    plain = [node for node in nodes if degree[node] == 2]
    ports = np.random.default_rng(seed).permutation(plain if len(plain) > 2 else nodes)[:_STATIONS].tolist()
    return over_rails(metres, seconds, ports, seed)


def over_rails(
    metres: Mapping[Edge, float],
    seconds: Mapping[Edge, float],
    ports: Sequence[str],
    seed: int,
    *,
    headway: float = _HEADWAY_SECONDS,
    loading: Duration = _LOADING,
    utilisation: float = _UTILISATION,
) -> Plant:
    """Random traffic between the ports. The log names no device, and has no telemetry."""
    names = dict.fromkeys(node for edge in metres for node in edge)
    flows = Layout(np.random.default_rng(seed)).flows(ports, ports, _FLOWS)
    times = {edge: time + headway for edge, time in seconds.items()}
    paths, busy, driving = ShortestPaths(times, names), dict.fromkeys(names, 0.0), 0.0
    for pair, share in flows.items():
        path = paths.between(*pair)
        driving += share * (sum(times[edge] for edge in pairwise(path)) + 2 * loading.mean)
        for node in path:
            busy[node] += share * (headway + (loading.mean if node in pair else 0))
    scale = utilisation / max(busy.values())
    stretch = Resource(incidents_per_hour=_BREAKDOWNS_PER_HOUR / len(metres), incident=_BREAKDOWN)
    return Plant(
        nodes=[Node(name, equipment_type="PORT" if name in ports else "RAIL", relay=True) for name in names],
        relays=frozenset(names),
        resources={
            ">".join(edge): replace(stretch, servers=max(1, math.floor(length / _SPACING)))
            for edge, length in metres.items()
        },
        moves={edge: Service(">".join(edge), Duration(time, variation=0)) for edge, time in seconds.items()},
        demand=MadeUpDemand(flows, scale * 3600 * sum(flows.values()), run_share=0.1),
        track=Track(headway, loading, math.ceil(_FLEET_FACTOR * scale * driving)),
    )


def _largest_circuit(edges: Sequence[Edge]) -> list[str]:
    """The most nodes that can all reach each other."""
    if not edges:
        return []
    names, ends = np.unique(np.array(edges).ravel(), return_inverse=True)
    links = sparse.coo_array((np.ones(len(edges)), (ends[::2], ends[1::2])), shape=(len(names), len(names)))
    _, parts = sparse.csgraph.connected_components(links, connection="strong")
    return list(names[parts == np.bincount(parts).argmax()].tolist())
