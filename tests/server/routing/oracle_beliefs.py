"""What is believed of the plant, worked out slowly from raw rows: open commands, faults and queues.

It shares no code with the picture. Its numbers are those of docs/developers/routing.md, and the site's
habits are those below, which the test puts into the model. Chances come from listing the hypotheses and
integrating numerically, and queues from a device-by-device simulation. Times are seconds from the decision.
"""

import math
from dataclasses import dataclass
from itertools import pairwise
from statistics import fmean

from scipy.integrate import quad

SECOND, HORIZON = 10**6, 6 * 3600
HABITS = {
    "outages_per_second": 1 / 20_000,
    "mean_outage_seconds": 400.0,
    "stray_share": 0.01,
    "clears_alarms": False,
}
OUTAGE_LENGTHS = [100.0, 300.0, 900.0]
PATIENCE, REORDERING, USUAL_PRIORITY = 150.0, 40.0, 50


def serves_by_priority(device):
    return device % 3 > 0


@dataclass
class Carrier:
    since: float
    edges: list
    priority: int
    passed_over: bool = False
    overtaken: bool = False
    gone: bool = False
    real: bool = True


@dataclass
class Visit:
    arrives: float
    taken: float
    work: float
    leaves: float
    rank: int


def lasts(age):
    """The chance that an outage lasts this long."""
    return (1 + age / HABITS["mean_outage_seconds"]) ** -2


def time_left(lasted):
    return fmean(
        [600 + min(lasted, 3600), *(length - lasted for length in OUTAGE_LENGTHS if length > lasted)]
    )


class Beliefs:
    def __init__(self, plant, commands, events, asker):
        """`plant` is the feature oracle, which has the finished moves, the lag and each edge's time."""
        self.plant, self.device, self.transfer = plant, plant.device, plant.transfer
        known = [row for row in commands if max(row.decided_at, row.recorded_at or 0) < plant.now]
        self.commands = {row.command_id: row for row in known}
        self.moves = [row for row in plant.done if self.seconds(row.completed_at) >= -HORIZON]
        self.alarms = [event for event in events if event.kind == "crane_down"]
        self.carriers = sorted(self._carriers(known, asker), key=lambda carrier: carrier.since)
        self.outage = {device: self._device_outage(device) for device in set(self.device.values())}
        self.blockage = {edge: self._blockage(edge) for edge in self.device}
        self.queued = [each for each in self.carriers if each.real and not (each.gone or each.passed_over)]
        self.visits = self._play()

    def seconds(self, time):
        return (time - self.plant.now) / SECOND

    def rank(self, device, priority):
        return (USUAL_PRIORITY if priority is None else priority) * serves_by_priority(device)

    def _moves_over(self, edges):
        return [row for row in self.moves if (row.from_node, row.to_node) in edges]

    def _edges_of(self, device):
        return [edge for edge, own in self.device.items() if own == device]

    def finishes(self, device):
        """Newest first."""
        return sorted(
            (self.seconds(row.completed_at) for row in self._moves_over(self._edges_of(device))), reverse=True
        )

    def _carriers(self, known, asker):
        furthest = {row.command_id: row for row in sorted(self.plant.done, key=lambda row: row.seq)}
        for command in known:
            last = furthest.get(command.command_id)
            left = command.path[command.path.index(last.to_node) :] if last else command.path
            since = self.seconds(last.completed_at if last else command.decided_at)
            if len(left) > 1 and command.command_id != asker.command_id and since >= -HORIZON:
                carrier = Carrier(since, list(pairwise(left)), command.priority)
                carrier.gone = any(self._is_newer_move(row, command, since) for row in self.moves)
                self._compare_with_those_served(carrier)
                yield carrier

    def _is_newer_move(self, row, command, since):
        other = self.commands.get(row.command_id)
        heard = [max(each.decided_at, each.recorded_at or 0) for each in (command, other or command)]
        return (
            heard[1] > heard[0]
            and other.carrier_id == command.carrier_id
            and self.seconds(row.completed_at) > since
        )

    def _compare_with_those_served(self, carrier):
        device = self.device[carrier.edges[0]]
        servers, delay = self.plant.servers[device], self.plant.usual.device_delay[device]
        finishes = self.finishes(device)
        for row in self._moves_over(self._edges_of(device)):
            came, started, ended = map(self.seconds, (row.queued_at, row.started_at, row.completed_at))
            carrier.overtaken |= came > carrier.since
            priority = self.commands[row.command_id].priority if row.command_id in self.commands else None
            free_from = max([carrier.since, *(time for time in finishes if time < ended)])
            excused = self.rank(device, priority) > self.rank(device, carrier.priority)
            excused &= started - free_from <= REORDERING + delay
            excused |= servers > 1 and -started <= PATIENCE
            carrier.passed_over |= came > carrier.since + REORDERING and not excused

    def _hypotheses(self, line, quiet, rate):
        """For each carrier that may be the first real one: its prior, the seconds owed to it, the chance of
        an
        outage that explains them, and the chance that a sound device would take so long."""
        stray = HABITS["stray_share"]
        for place, carrier in enumerate(line):
            owed = max(0, min(-carrier.since, quiet) - self.plant.lag)
            patience = max(PATIENCE, 2 * self.transfer[carrier.edges[0]])
            out = rate * quad(lasts, max(0, owed - patience / 2), quiet)[0]
            yield (
                stray**place * (1 - stray),
                owed,
                out,
                0 if carrier.passed_over else 0.01 ** (owed / patience) ** 2,
            )
        yield stray ** len(line), 0, rate * quad(lasts, 0, quiet)[0], 1

    @staticmethod
    def _verdict(hypotheses, alarm=(0, 0, 0)):
        share, first, last = alarm
        still_on = lasts(first) / lasts(first - last)
        by_silence = sum(prior * out for prior, _, out, _ in hypotheses)
        out = (1 - share) * by_silence + share * still_on
        sound = sum(prior * fits for prior, _, _, fits in hypotheses) * (
            1 - share + share * (1 - still_on) * 0.3
        )
        if out / (out + sound) <= 0.05:
            return 0, 0
        ages = (1 - share) * sum(
            prior * out * owed for prior, owed, out, _ in hypotheses
        ) + share * still_on * first
        return out / (out + sound), time_left(ages / out)

    def _device_outage(self, device):
        alarm, cleared = self._alarm(device)
        quiet = min(HORIZON, -max([cleared, *self.finishes(device)]))
        there = (each for each in self.carriers if self.device[each.edges[0]] == device)
        line = [each for each in there if not (each.gone or each.passed_over)]
        if not (line or alarm[0]):
            return 0, 0
        hypotheses = list(self._hypotheses(line, quiet, HABITS["outages_per_second"]))
        chance, seconds = self._verdict(hypotheses, alarm)
        fits = [prior * fit for prior, _, _, fit in hypotheses]
        for place, carrier in enumerate(line):
            carrier.real = chance + (1 - chance) * sum(fits[: place + 1]) / sum(fits) >= 0.5
        return chance, seconds

    def _alarm(self, device):
        """Its share of the blame and the ages of the reports, then when a zero showed it to be sound."""
        blamed, cleared = (0, 0, 0), -math.inf
        for node in {event.node_id for event in self.alarms}:
            series = sorted(
                (self.seconds(each.observed_at), each.value) for each in self.alarms if each.node_id == node
            )
            zeros = [time for (_, before), (time, value) in pairwise(series) if before and not value]
            reports = [time for time, value in series if value and time > max(zeros, default=-math.inf)]
            reports = [time for time in reports if time >= self.seconds(self.plant.cutoff) - 7200] or reports[
                -1:
            ]
            takers = {own for edge, own in self.device.items() if edge[0] == node}
            if not reports:
                cleared = max([cleared, *zeros]) if takers == {device} else cleared
                continue

            def silent_reports(suspect, reports=reports):
                moves = [
                    row
                    for row in self._moves_over(self._edges_of(suspect))
                    if self.seconds(row.completed_at) < reports[-1]
                ]
                last = max(moves, key=lambda row: row.completed_at, default=None)
                return [time for time in reports if not last or time > self.seconds(last.started_at)]

            began = max([reports[0], *(time for before, time in pairwise(reports) if time - before > 1200)])
            suspects = {own for edge, own in self.device.items() if node in edge}
            fit = {
                suspect: (sum(time >= began for time in silent_reports(suspect)), suspect in takers)
                for suspect in suspects
            }
            weights = {
                suspect: 1
                + sum(self.plant.count[edge] for edge in self._edges_of(suspect) if edge[0] == node)
                for suspect in suspects
                if fit[suspect] == max(fit.values())
                and max(self.finishes(suspect), default=-math.inf) < reports[-1]
            }
            if device in weights:
                blamed = weights[device] / sum(weights.values()), -silent_reports(device)[0], -reports[-1]
        return blamed, cleared

    def _blockage(self, edge):
        own = self._edges_of(self.device[edge])
        parts = [[edge], *([other for other in own if other[end] == edge[end]] for end in (0, 1))]
        verdicts = [(0, 0)]
        for part in parts:
            moves = self._moves_over(part)
            served = max((self.seconds(row.queued_at) for row in moves), default=-math.inf)
            line = [
                c
                for c in self.carriers
                if c.passed_over and not c.gone and c.edges[0] in part and c.since > served
            ]
            if len({carrier.edges[0] for carrier in line}) > (part is not parts[0]):
                quiet = min([HORIZON, *(-self.seconds(row.completed_at) for row in moves)])
                verdicts.append(
                    self._verdict(list(self._hypotheses(line, quiet, HABITS["outages_per_second"] / 50)))
                )
        return max(verdicts, key=lambda verdict: verdict[0])

    def repair(self, edge, lead):
        chance, left = max(self.outage[self.device[edge]], self.blockage[edge], key=math.prod)
        return left and chance * left * left / (left + lead)

    def _servers_free(self, device):
        recent = [time for time in self.finishes(device) if time >= -3600]
        return [*recent, *[-math.inf] * self.plant.servers[device]][: self.plant.servers[device]]

    def _play(self):
        """For each device: its visits, in the order in which it takes them."""
        visits = {device: [] for device in self.outage}
        free = {device: self._servers_free(device) for device in visits}
        coming = [(each.since, each.edges, each.priority) for each in self.queued]
        while coming:
            taken, device = min(
                (max(at, min(free[self.device[to[0]]])), self.device[to[0]]) for at, to, _ in coming
            )
            there = [job for job in coming if self.device[job[1][0]] == device and job[0] <= taken]
            job = min(there, key=lambda job: (-self.rank(device, job[2]), job[0]))
            coming.remove(job)
            arrives, (edge, *later), priority = job
            starts, work = taken + self.plant.usual.device_delay[device], self.transfer[edge]
            if starts < -self.plant.lag:
                starts, work = -self.plant.lag, max(work + starts + self.plant.lag, work / 4)
            leaves = max(starts, math.prod(self.outage[device]) or starts) + work
            free[device][free[device].index(min(free[device]))] = leaves
            visits[device].append(
                Visit(arrives, taken, min(work, max(0, leaves)), leaves, self.rank(device, priority))
            )
            if later:
                coming.append((leaves, later, priority))
        return visits

    def wait_at(self, device, arrival, priority):
        """The newcomer takes the first server that comes free with no carrier there that precedes it."""
        free, rank = self._servers_free(device), self.rank(device, priority)
        for visit in self.visits[device]:
            turn = max(arrival, min(free))
            precedes = visit.arrives <= (turn if visit.rank > rank else arrival) and visit.rank >= rank
            if visit.taken > arrival and not precedes:
                break
            free[free.index(min(free))] = visit.leaves
        return max(0, min(free) - arrival)
