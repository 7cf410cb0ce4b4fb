"""Every feature, worked out slowly from raw rows. It shares no code with the encoder.

From the model it takes only what was frozen at rebuild: the graph, the usual times and the projection.
Open commands, faults and queues are worked out by `oracle_beliefs`.
"""

import math
from collections import Counter
from itertools import pairwise
from statistics import fmean, median

import numpy as np

from tests.server.routing.oracle_beliefs import Beliefs

NAN = math.nan
SECOND, MINUTE = 10**6, 60 * 10**6
QUANTITIES = ("events", "waiting", "moving", "zone_busy", "active_carriers", "crane_down")
DESCRIPTORS = {
    "type": lambda node: node.equipment_type,
    "sub_type": lambda node: node.sub_type,
    "location": lambda node: node.location,
    "area": lambda node: node.location and node.location.split("-")[0],
}


def ranked(values):
    counts = Counter(value for value in values if value)
    return sorted(counts, key=lambda value: (-counts[value], value))


def mean_or_nan(values):
    return fmean(values) if values else NAN


class Oracle:
    def __init__(self, run, encoder, usual, asker, now):
        self.reference, self.projection, self.usual = encoder.reference, encoder.projection, usual
        self.asker, self.now = asker, now
        graph = self.graph = self.reference.graph
        self.nodes = {node.node_id: node for node in graph.nodes}
        self.device = dict(zip(graph.edges, graph.edge_device.tolist(), strict=True))
        self.transfer = dict(zip(graph.edges, usual.edge_transfer.tolist(), strict=True))
        self.usual_transfer = dict(self.transfer)
        self.count = dict(zip(graph.edges, graph.edge_count.tolist(), strict=True))
        self.cutoff = (now - MINUTE) - (now - MINUTE) % MINUTE
        self.events = [
            event
            for event in run.events
            if self.cutoff - 120 * MINUTE <= event.observed_at < self.cutoff
            and (event.recorded_at or 0) < now
        ]
        self.done = [row for row in run.traversals if max(row.completed_at, row.recorded_at or 0) < now]
        lags = [(row.recorded_at or 0) - row.completed_at for row in self._finished(15, lambda edge: True)]
        self.lag = fmean([min(120, max(0, lag / SECOND)) for lag in lags] or [0])
        self.transfer = {edge: self._revised(edge) for edge in graph.edges}
        self.servers = self.reference.servers.tolist()
        known = (row for row in run.events if row.observed_at < self.cutoff and (row.recorded_at or 0) < now)
        self.beliefs = Beliefs(self, run.commands, known, asker)
        self.open = [(carrier.since, carrier.edges) for carrier in self.beliefs.queued]

    def rows(self, path):
        shared = self._path_structure(path) | self._path_context(path)
        lead = 0.0
        for position, edge in enumerate(pairwise(path)):
            load = self._load(edge, lead)
            place = {"edges_before": position, "edges_after": len(path) - 2 - position}
            yield (
                shared
                | place
                | self._junction(edge, lead)
                | self._edge(edge)
                | self._history(edge)
                | self._graph_block(edge)
                | load
            )
            lead += load["forecast_wait"] + self.usual.device_delay[self.device[edge]] + self.transfer[edge]

    def _codes(self, prefix, node):
        codes = {}
        for name, read in DESCRIPTORS.items():
            value = read(self.nodes[node])
            codes[f"{prefix}_{name}"] = ranked(map(read, self.nodes.values())).index(value) if value else NAN
        return codes

    def _path_structure(self, path):
        types, edges = self.reference.carrier_types, list(pairwise(path))
        carrier, priority = self.asker.carrier_type, self.asker.priority
        found = self._codes("origin", path[0]) | self._codes("destination", path[-1])
        found |= {
            "carrier_type": types.index(carrier) if carrier in types else NAN,
            "priority": NAN if priority is None else priority,
            "minute_of_day": self.now // MINUTE % 1440,
            "path_nodes": len(set(path)),
            "path_edges": len(set(edges)),
        }
        for name in ("type", "sub_type"):
            read = DESCRIPTORS[name]
            for rank, value in enumerate(ranked(map(read, self.nodes.values()))):
                found[f"path_{name}_{rank}"] = sum(read(self.nodes[node]) == value for node in path)
        for rank, edge in enumerate(sorted(self.count, key=lambda edge: (-self.count[edge], edge))[:60]):
            found[f"uses_frequent_edge_{rank}"] = edge in edges
        for rank, number in enumerate(self.reference.edges_by_queueing[:80]):
            found[f"uses_congested_edge_{rank}"] = self.graph.edges[number] in edges
        return found

    def _edge(self, edge):
        start, end = self.nodes[edge[0]], self.nodes[edge[1]]
        number = self.graph.edges.index(edge)
        return (
            self._codes("from", edge[0])
            | self._codes("to", edge[1])
            | {
                "edge": number,
                "device": self.device[edge],
                "usual_queue": self.usual.edge_queue[number],
                "usual_transfer": self.usual_transfer[edge],
                "usual_device_queue": self.usual.device_queue[self.device[edge]],
                "same_location": start.location == end.location,
                "same_equipment": start.equipment_id == end.equipment_id,
            }
        )

    def _sums(self, minutes, wanted=lambda event: True, skip=0):
        end = self.cutoff - skip * MINUTE
        sums = dict.fromkeys(QUANTITIES, 0.0)
        for event in self.events:
            if end - minutes * MINUTE <= event.observed_at < end and wanted(event):
                sums["events"] += 1
                sums[event.kind] += event.value
        return sums

    def _at_node(self, node, minutes):
        return self._sums(minutes, lambda event: event.node_id == node)

    def _path_context(self, path):
        found = {}
        for minutes in (15, 60):
            recent, before = self._sums(minutes), self._sums(minutes, skip=minutes)
            for name in QUANTITIES:
                found[f"network_{name}_{minutes}m"] = recent[name]
                found[f"network_{name}_{minutes}m_trend"] = recent[name] - before[name]
            parts = {
                "nodes": [self._at_node(node, minutes) for node in path],
                "edges": [
                    self._sums(minutes, lambda event, edge=edge: (event.node_id, event.to_node) == edge)
                    for edge in pairwise(path)
                ],
            }
            for part, states in parts.items():
                for name in QUANTITIES[:4]:
                    values = sorted((state[name] for state in states), reverse=True)
                    stem = f"path_{part}_{name}_{minutes}m"
                    found[f"{stem}_sum"] = sum(values)
                    found[f"{stem}_mean"] = fmean(values)
                    found[f"{stem}_max"] = values[0]
                    found[f"{stem}_active"] = fmean(value > 0 for value in values)
                    found[f"{stem}_concentration"] = sum(values[:3]) / sum(values) if sum(values) else 0
            waiting, moving = (found[f"path_nodes_{name}_{minutes}m_sum"] for name in ("waiting", "moving"))
            found[f"wait_move_ratio_{minutes}m"] = waiting / (moving + 1)
        return found

    def _finished(self, minutes, wanted):
        return [
            row
            for row in self.done
            if row.completed_at >= self.now - minutes * MINUTE and wanted((row.from_node, row.to_node))
        ]

    def _at_device(self, device, minutes):
        return self._finished(minutes, lambda edge: self.device[edge] == device)

    def _history(self, edge):
        found = {}
        for minutes in (15, 60):
            rows = self._finished(minutes, lambda other: other == edge)
            for name, times in (("queue", _waits(rows)), ("transfer", _transfers(rows))):
                found[f"edge_{name}_{minutes}m_count"] = len(times)
                found[f"edge_{name}_{minutes}m_mean"] = mean_or_nan(times)
                found[f"edge_{name}_{minutes}m_max"] = max(times, default=NAN)
        return found

    def _graph_block(self, edge):
        around = {node for other in self.count if set(other) & set(edge) for node in other} - set(edge)
        states = {
            node: [value for minutes in (15, 60) for value in self._at_node(node, minutes).values()]
            for node in around | set(edge)
        }
        ends, others = np.array([states[node] for node in edge]), np.array([states[node] for node in around])
        pooled = np.concatenate(
            [ends.mean(0), ends.max(0), others.mean(0), others.max(0), ends.mean(0) - others.mean(0)]
        )
        mean, deviation, weights = self.projection
        embedding = np.tanh(weights.T @ ((np.sign(pooled) * np.log1p(np.abs(pooled)) - mean) / deviation))
        return {f"embedding_{index}": value for index, value in enumerate(embedding)} | {
            "structural_support": self.usual.edge_count[self.graph.edges.index(edge)] >= 1,
            "dynamic_support": fmean(state[len(QUANTITIES)] > 0 for state in states.values()),
        }

    def _revised(self, edge):
        usual, reach = self.usual_transfer[edge], 2 * self.usual.edge_spread[self.graph.edges.index(edge)]
        minutes = 120 if self.count[edge] >= 5 else 360
        rows = sorted(self._finished(minutes, lambda other: other == edge), key=lambda row: row.completed_at)
        newest = _transfers(rows[-5:])
        middle = median(newest + [usual] * (len(newest) % 2 == 0))
        return middle if len(newest) > 1 and abs(math.log(middle / usual)) > reach else usual

    def _junction(self, edge, lead):
        own, found = self.transfer[edge], dict.fromkeys(("stops_before", "stops", "passes", "leavers"), 0.0)
        for clock, edges in self.open:
            for other in edges:
                clock = max(0, clock + self.transfer[other])
                if other == edges[0] and other[0] == edge[1]:
                    found["leavers"] += math.exp(-max(0, lead - clock) / self.transfer[other])
                if other[1] == edge[1]:
                    found["stops" if other == edges[-1] else "passes"] += math.exp(
                        -(((clock - lead) / own - 1) ** 2)
                    )
                    found["stops_before"] += (other == edges[-1]) * math.exp(-(((clock - lead) / own) ** 2))
        return {f"node_{name}": value for name, value in found.items()}

    def _reports_on(self, event):
        leaving = [edge for edge in self.graph.edges if edge[0] == event.node_id]
        return self.device.get((event.node_id, event.to_node), self.device[leaving[0]])

    def _load(self, edge, lead):
        device = self.device[edge]
        beliefs, servers = self.beliefs, self.servers[device]
        present = [since for since, edges in self.open if self.device[edges[0]] == device]
        rank = beliefs.rank(device, self.asker.priority)
        rivals = [visit for visit in beliefs.visits[device] if visit.rank >= rank]
        there = [each for each in beliefs.carriers if self.device[each.edges[0]] == device]

        def wait_at(arrival):
            return beliefs.wait_at(device, arrival, self.asker.priority)

        def work(start, end):
            return sum(visit.work for visit in rivals if start < visit.arrives <= end) / servers

        gone = [max(visit.leaves, 0) for visit in rivals if visit.leaves < 0.75 * lead]
        to_come = min(len(gone), servers) * any(lead - left < 300 for left in gone)
        due = sum(self.device[other] == device for _, edges in self.open for other in edges)
        wait = max(fmean(wait_at(share * lead) for share in (0.75, 1, 1.25)), beliefs.repair(edge, lead))
        found = {
            "lead_time": lead,
            "forecast_wait": wait,
            "forecast_wait_ratio": wait / self.transfer[edge],
            "forecast_wait_if_early": wait_at(0.75 * lead),
            "forecast_wait_if_late": wait_at(1.25 * lead),
            "stoppage_wait": beliefs.repair(edge, lead),
            "closure_wait": 0,
            "at_origin": 0,
            "vehicle_wait": 0,
            "expected_transfer": self.transfer[edge],
            "held_up_per_server": (len(rivals) - len(gone) + to_come) / servers,
            "held_up_share": len(rivals) / max(due, 1),
            "work_before": work(-math.inf, lead),
            "work_just_before": work(lead - 120, lead),
            "work_soon_after": work(lead, lead + 120),
            "commands_at_device": len(present),
            "commands_bound": due - len(present),
            "commands_per_server": due / servers,
            "commands_overtaken": sum(each.overtaken for each in there),
            "oldest_wait": -min(present, default=0),
            "idle_time": min([3600, *(-time for time in beliefs.finishes(device))]),
            "servers": servers,
            "usual_utilisation": self.usual.device_busy[device] / servers,
            "open_commands": len(self.open),
        }
        for minutes in (15, 60):
            rows = self._at_device(device, minutes)
            usual = sum(self.usual_transfer[row.from_node, row.to_node] for row in rows)
            found[f"device_queue_{minutes}m"] = mean_or_nan(_waits(rows))
            found[f"device_transfer_{minutes}m"] = mean_or_nan(_transfers(rows))
            found[f"device_slowdown_{minutes}m"] = sum(_transfers(rows)) / usual if rows else NAN
            found[f"device_utilisation_{minutes}m"] = sum(_transfers(rows)) / (60 * minutes * servers)
        last_minute = self._sums(1, lambda event: self._reports_on(event) == device)
        return found | {f"device_{name}_1m": value for name, value in last_minute.items()}


def _waits(rows):
    return [(row.started_at - row.queued_at) / SECOND for row in rows]


def _transfers(rows):
    return [(row.completed_at - row.started_at) / SECOND for row in rows]
