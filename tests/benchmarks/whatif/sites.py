"""Random plants for `machinery`, their traffic, and the logs that they write."""

import math
from collections import Counter
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice, pairwise, permutations

import networkx
import numpy as np

from fabroute.server.routing.records import SECOND, Command, Log, Node, Traversal
from tests.benchmarks.whatif.machinery import Job, Machine, operate

# A midnight in 2026.
EPOCH = 1_772_323_200
# What sets each kind of plant apart from plain first-come queues.
KINDS = {
    "plain": "First come, first served, after a controller's delay",
    "empty-runs": "A unit first travels empty to the carrier, which the log shows as waiting",
    "hidden-runs": "The same, but the log counts the empty run as part of the move",
    "nearest": "Empty runs, and a unit takes the nearest carrier first",
    "returns": "A unit returns home after each move, and urgent carriers go first",
    "crowded": "Shuttles on a loop slow each other, and a failure freezes the moves under way",
    "two-seats": "A lift takes two carriers at once",
    "blocking": "A shuttle is held while three carriers wait for the crane ahead",
    "unnamed": "Each edge is its own conveyor, and the log names no device",
    "adaptive": "The MCS avoids the devices with the most open orders",
    "mixed": "Each device has a mechanism of one of the other kinds, drawn at random",
}
_MOST_LEGS = 24


def micros(seconds, epoch=EPOCH):
    return epoch * SECOND + round(seconds * SECOND)


@dataclass(frozen=True)
class Site:
    kind: str
    machines: dict
    # Each (from node, to node) with its machine and seconds.
    edges: dict
    flows: dict
    per_hour: float
    # Two nodes that a new lift could join.
    shortcut: tuple = ("STK01", "STK11")

    @cached_property
    def routes(self):
        """The two quickest for each flow."""
        graph = networkx.DiGraph()
        graph.add_weighted_edges_from((*edge, seconds) for edge, (_, seconds) in self.edges.items())
        found = {}
        for pair in self.flows:
            inner = graph.subgraph(node for node in graph if node in pair or not node.startswith("TOOL"))
            paths = islice(networkx.shortest_simple_paths(inner, *pair, "weight"), 2)
            found[pair] = tuple(
                tuple((*edge, *self.edges[edge]) for edge in pairwise(path)) for path in paths
            )
        return found

    def altered(self, name, **changes):
        return replace(self, machines=self.machines | {name: replace(self.machines[name], **changes)})

    def jobs(self, hours, seed, load=1.0):
        """Busiest in the afternoon. A fifth of the orders come in lots of four."""
        random, pairs = np.random.default_rng([seed, 1]), list(self.flows)
        shares, jobs = np.array(list(self.flows.values())), []
        count = random.poisson(self.per_hour * load * hours * 1.2 / 1.1875)
        for at, flow in zip(
            random.uniform(0, hours * 3600, count),
            random.choice(len(pairs), count, p=shares / shares.sum()),
            strict=True,
        ):
            if random.random() * 1.2 > 1 - 0.2 * math.cos(math.tau * (at / 86_400 - 0.125)):
                continue
            for delay in [0, *random.uniform(0, 480, 3 * (random.random() < 1 / 16))]:
                routes = self.routes[pairs[flow]]
                second = random.random() < 0.25
                chosen = routes if self.kind == "adaptive" else routes[-1:] if second else routes[:1]
                jobs.append(
                    Job(float(at + delay), chosen, random.random() < 0.15, random.random(_MOST_LEGS).tolist())
                )
        return sorted(jobs, key=lambda job: job.at)

    def failures(self, hours, seed):
        random = np.random.default_rng([seed, 2])
        return {
            name: [
                (at, at + 120 + random.exponential(360), False)
                for at in random.uniform(
                    0, hours * 3600, random.poisson(machine.failures_a_day * hours / 24)
                ).tolist()
            ]
            for name, machine in self.machines.items()
        }

    def traversal(self, row, epoch=EPOCH):
        number, seq, source, target, name, *times = row
        device = None if self.kind == "unnamed" else name
        return Traversal(f"C{number}", seq, source, target, device, *(micros(at, epoch) for at in times))

    def log(self, hours, seed, advisor=None, epoch=EPOCH):
        """Commands, traversals and nodes. It has no route master, device table or telemetry."""
        jobs, stops = self.jobs(hours, seed), self.failures(hours, seed)
        rows = operate(self.machines, jobs, stops, advisor and advisor.mcs(self, stops)).rows
        paths = [[job.routes[0][0][0]] for job in jobs]
        for number, _, _, target, *_ in rows:
            paths[number].append(target)
        return Log(
            [
                Node(name, relay=not name.startswith("TOOL"))
                for name in sorted({edge[0] for edge in self.edges})
            ],
            [
                Command(
                    f"C{number}",
                    micros(job.at, epoch),
                    path[0],
                    path[-1],
                    path,
                    priority=90 if job.urgent else 50,
                )
                for number, (job, path) in enumerate(zip(jobs, paths, strict=True))
                if job.at < hours * 3600
            ],
            [self.traversal(row, epoch) for row in rows if row[-1] < hours * 3600],
        )


def make_site(kind, seed):
    """Two or three floors of stockers, with a loop on each floor and lifts between them."""
    random = np.random.default_rng([seed, list(KINDS).index(kind)])
    floors, bays = int(random.integers(2, 4)), int(random.integers(3, 6))
    edges, places = {}, {}

    def serve(name, nodes, pairs, seconds):
        places[name] = dict(zip(nodes, random.uniform(0, 0.7 * seconds, len(nodes)).tolist(), strict=True))
        for pair in pairs:
            edges[pair] = ">".join(pair) if kind == "unnamed" else name, seconds * random.uniform(0.8, 1.2)

    tools = []
    for floor in range(floors):
        stockers = [f"STK{floor}{bay}" for bay in range(bays)]
        for stocker in stockers:
            own = [f"TOOL{stocker[3:]}{number}" for number in range(2)]
            pairs = [pair for tool in own for pair in ((tool, stocker), (stocker, tool))]
            serve(f"CRANE{stocker[3:]}", [stocker, *own], pairs, random.uniform(25, 45))
            tools += own
        serve(f"LOOP{floor}", stockers, permutations(stockers, 2), random.uniform(60, 110))
    for bay in (0, bays - 1):
        landings = [f"STK{floor}{bay}" for floor in range(floors)]
        serve(f"LIFT{bay}", landings, permutations(landings, 2), random.uniform(45, 75))
    pairs = [pair for pair in permutations(tools, 2) if pair[0][:-1] != pair[1][:-1]]
    flows = dict(zip(pairs, random.gamma(0.3, size=len(pairs)).tolist(), strict=True))
    machines = {name: _machine(kind, name, places.get(name), random) for name, _ in edges.values()}
    site = Site(kind, machines, edges, flows, random.uniform(90, 130) * (2 if kind == "unnamed" else 1))
    return _sized(site, random.uniform(0.62, 0.76))


def site_on(kind, edges, flows, shortcut, random):
    """A plant of this kind on any layout."""
    if kind == "unnamed":
        edges = {edge: (">".join(edge), seconds) for edge, (_, seconds) in edges.items()}
    places = {name: {} for name, _ in edges.values()}
    for edge, (name, seconds) in edges.items():
        places[name] |= {node: random.uniform(0, 0.7 * seconds) for node in edge}
    machines = {name: _machine(kind, name, own, random) for name, own in places.items()}
    site = Site(kind, machines, edges, flows, random.uniform(70, 100), shortcut)
    return _sized(site, random.uniform(0.62, 0.76))


def _machine(kind, name, places, random):
    traits = {
        "empty-runs": {"places": places},
        "hidden-runs": {"places": places, "logs_empty_run": True},
        "nearest": {"places": places, "serves": "nearest"},
        "returns": {"rest": random.uniform(8, 25), "serves": "priority"},
        "crowded": {"crowding": 0.08 * name.startswith("LOOP"), "freezes": True},
        "two-seats": {"seats": 1 + name.startswith("LIFT")},
        "blocking": {"ports": 3 if name.startswith("CRANE") else None},
        "unnamed": {"failures_a_day": 0.05},
    }
    if kind == "mixed":
        traits["mixed"] = traits[random.choice([other for other in traits if other != "unnamed"])]
    return Machine(response=random.uniform(1, 8), **traits.get(kind, {}))


def _sized(site, utilisation):
    """Each machine gets the fewest units that keep it under this utilisation."""
    busy = Counter()
    for job in site.jobs(24, 0):
        for source, _, name, seconds in job.routes[0]:
            machine = site.machines[name]
            runs = [abs(place - machine.places[source]) for place in machine.places.values()]
            busy[name] += (seconds + machine.rest + sum(runs) / max(1, len(runs))) / 86_400
    for name, work in busy.items():
        slowed = 1 + site.machines[name].crowding * work
        site = site.altered(name, units=math.ceil(work * slowed / utilisation))
    return site
