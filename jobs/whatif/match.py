"""Whether the twin is like the logged plant, and so which questions it can answer."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from fabroute.jobs.moments import show_duration
from fabroute.jobs.simulation.engine.event_loop import Shift, simulate
from fabroute.jobs.simulation.engine.plant import Stop
from fabroute.jobs.simulation.fitting.starts import (
    ENOUGH_SAMPLES,
    MOST_UNEXPLAINED,
    Starts,
    Timings,
    declared_servers,
    read_starts,
    timings_of,
    unexplained_share,
)
from fabroute.jobs.simulation.fitting.twin import Twin
from fabroute.jobs.simulation.policies.rivals import wait_seconds
from fabroute.jobs.simulation.policies.usual import usual_routing
from fabroute.jobs.simulation.study.trust import Trust
from fabroute.jobs.whatif.runs import traffic_of
from fabroute.jobs.whatif.scenario import Scenario
from fabroute.jobs.wording import counted, percent
from fabroute.server.routing.compiled import Floats
from fabroute.server.routing.network.moves import Moves
from fabroute.server.routing.network.trips import Trip
from fabroute.server.routing.records import DAY, HOUR, SECOND
from fabroute.storage.errors import FabrouteError

_REPLAYED_MOVES, _MOST_REPLAYS = 60_000, 4
# On the benchmark's development plants, about 19 estimates in 20 were within this share of the real change
# on the same orders.
_USUAL_ERROR = 0.2
# A part of the plant with more than this share of all moving time decides the answer to any question.
_LARGE_PART = 0.2
# A device's mean wait in the twin may differ from the log's by this factor, or by these seconds.
_DEVICE_FACTOR, _DEVICE_SECONDS = 1.5, 5.0
# It takes this many moves that had to queue to show that a device has no further unit.
_LEAST_QUEUED = 5
# Breakdowns are rare. More stalls than this for each move have another cause.
_MOST_STALLS = 0.01
# On a track, carriers overtake less than this share of the times that their move times would allow.
_TRACK_OVERTAKING = 0.2


@dataclass(frozen=True)
class Resemblance:
    trust: Trust
    # Each device's mean wait in the log and in the twin.
    waits: dict[str, tuple[float, float]]
    starts: dict[str, Starts]
    moves: dict[str, int]
    # Each device's share of all moving time.
    shares: dict[str, float]
    # The devices whose capacity the log does not show: edges with an unnamed device, and tracks.
    assumed: set[str]
    tracks: set[str]
    twin: Twin

    @classmethod
    def of(cls, twin: Twin, trips: Sequence[Trip]) -> Self:
        moves = Moves.of(trips, twin.reference.graph)
        timings = {
            name: own for name, own in timings_of(trips, moves, twin.reference).items() if len(own.edge)
        }
        starts = {name: read_starts(own) for name, own in timings.items()}
        unnamed = starts.keys() - twin.plant.devices
        explained = unexplained_share(starts[name] for name in unnamed) <= MOST_UNEXPLAINED
        assumed = set() if explained else unnamed
        logged, replayed = _replay(twin, timings, starts, assumed, int(moves.started_at.min()))
        both = [np.concatenate([np.zeros(1), *side.values()]) for side in (logged, replayed)]
        moving = max(1.0, float(moves.transfer.sum()))
        return cls(
            Trust(
                *(float(waits.mean()) for waits in both), *(float(np.quantile(waits, 0.95)) for waits in both)
            ),
            {
                name: (float(waits.mean()), float(replayed[name].mean()))
                for name, waits in logged.items()
                if len(waits) >= ENOUGH_SAMPLES and name in replayed
            },
            starts,
            {name: len(own.edge) for name, own in timings.items()},
            {name: float((own.completed - own.started).sum()) / moving for name, own in timings.items()},
            assumed,
            _tracks(timings),
            twin,
        )

    def blind_spot(self, devices: Sequence[str] = ()) -> str | None:
        """Why the twin knows no capacity for these devices, or for a large part of the plant."""
        untimed = not any(each.waited for each in self.starts.values())
        for part, reason in (
            (
                {name for name, each in self.starts.items() if untimed and each.servers > 1},
                "The log shows no waiting at all, so it counts any queueing as moving. Import queued_at and "
                "started_at as two different times.",
            ),
            (
                self.tracks,
                "Carriers here follow each other on a track and cannot overtake, so the log hides their "
                "hold-ups inside the move times. The twin does not model such blocking, and does not know "
                "the track's capacity. That needs a rail simulator.",
            ),
            (
                self.assumed,
                "The log names no device for some edges, and their own moves do not explain their waits, so "
                "the twin would have to assume their capacity. Import the device column of edge_traversal, "
                "or a route master that names each edge's device.",
            ),
        ):
            if not part.isdisjoint(devices) or sum(self.shares[name] for name in part) > _LARGE_PART:
                return reason
        return None

    def require_answerable(self, scenario: Scenario) -> None:
        """A change of speed or of edges mostly changes move times, which the log does show."""
        about_capacity = scenario.servers or scenario.stop or scenario.load != 1
        if about_capacity and (reason := self.blind_spot(scenario.devices)):
            raise FabrouteError(f"The twin cannot answer a question about capacity from this log. {reason}")

    def doubts(self, devices: Sequence[str]) -> list[str]:
        """What a reader must know before any figure about these devices."""
        if reason := self.blind_spot(devices):
            return [f"Trust only the change in moving time, and not the change in waiting. {reason}"]
        found = []
        if not self.trust.close and abs(self.trust.twin_mean - self.trust.log_mean) > 1:
            found.append(
                f"The twin does not match the log, so the figures are only a rough guide. {self.sentence}"
            )
        for names, where in ((list(self.starts), "The devices"), *(([name], name) for name in devices)):
            stalls = sum(len(self.starts[name].stalls) for name in names if name in self.starts)
            moves = sum(self.moves.get(name, 0) for name in names)
            if stalls > max(10, _MOST_STALLS * moves):
                found.append(
                    f"{where} stood still before {percent(stalls / moves)} of the moves, although a carrier "
                    "was waiting. The twin takes these pauses for breakdowns. If the cause is a full "
                    "stocker or a shared device, the figures are wrong."
                )
                break
        for name in devices:
            found += self._device_doubts(name)
        if (span := traffic_of(self.twin).span) < DAY / 2:
            found.append(f"The log covers only {show_duration(span / SECOND)}, which may not be typical.")
        return found

    @property
    def error(self) -> float:
        """The share by which a change in waiting may be off: no less than the replay of the log is."""
        logged, replayed = self.trust.log_mean, self.trust.twin_mean
        return max(_USUAL_ERROR, abs(replayed - logged) / max(logged, replayed, 1.0))

    @property
    def sentence(self) -> str:
        trust = self.trust
        return (
            f"With the logged orders, routes and breakdowns, a move waits {trust.twin_mean:.0f} s on "
            f"average in the twin and {trust.log_mean:.0f} s in the log. At P95 it waits "
            f"{trust.twin_p95:.0f} s and {trust.log_p95:.0f} s."
        )

    @property
    def _declared(self) -> set[str]:
        return declared_servers(self.twin.plant.declared_devices, self.twin.reference.graph)

    def _device_doubts(self, name: str) -> list[str]:
        if name not in self.twin.plant.resources:
            return []
        if self.moves.get(name, 0) < ENOUGH_SAMPLES:
            return [
                f"The log has only {counted(self.moves.get(name, 0), 'move')} of {name}, so the twin knows "
                "little about it."
            ]
        found, stated, seen = [], self.twin.plant.resources[name].servers, self.starts[name].servers
        if stated != seen:
            found.append(
                f"The device table gives {name} {counted(stated, 'parallel unit')}, but in the log it works "
                f"as if it had {seen}. The twin starts from {stated}. Correct the table if that is not true "
                "today."
            )
        if len(self.starts[name].changeovers) < _LEAST_QUEUED and name not in self._declared:
            found.append(
                f"Carriers hardly ever queued for {name}, so it may have more than the "
                f"{counted(stated, 'parallel unit')} that the log shows. State the number in the device "
                "table."
            )
        low, high = sorted(waits := self.waits.get(name, (0, 0)))
        if high > max(_DEVICE_FACTOR * low, low + _DEVICE_SECONDS):
            found.append(
                f"The twin does not match the log at {name}. A move there waits {waits[1]:.0f} s in the "
                f"twin and {waits[0]:.0f} s in the log, so the figures are only a rough guide."
            )
        return found


def _replay(
    twin: Twin, timings: dict[str, Timings], starts: dict[str, Starts], assumed: set[str], zero: int
) -> tuple[dict[str, Floats], dict[str, Floats]]:
    """Each device's waits in the newest part of the log, and in the twin with the same orders and stalls."""
    orders = traffic_of(twin).orders
    sizes = np.cumsum([len(order.logged_path) - 1 for order in reversed(orders)])
    orders = orders[-int(np.searchsorted(sizes, _REPLAYED_MOVES)) - 1 :]
    first, last = orders[0].at, orders[-1].at
    warm = first + min(HOUR, (last - first) // 4)
    stops = [
        Stop(name, zero + int(began * SECOND), zero + int(ended * SECOND))
        for name, own in starts.items()
        for began, ended in own.stalls.tolist()
    ]
    plant = twin.plant.muted()
    as_logged = {
        name: replace(plant.resources[name], servers=starts[name].servers) for name in starts.keys() - assumed
    }
    plant = replace(plant, resources={**plant.resources, **as_logged})
    replayed = defaultdict(list)
    for seed in range(min(_MOST_REPLAYS, max(1, _REPLAYED_MOVES // int(sizes[-1])))):
        shift = Shift(seed, first, last, orders, stops)
        for row in simulate(plant, shift, usual_routing(twin, plant)).traversals:
            if warm <= row.completed_at <= last:
                replayed[row.device or f"{row.from_node}>{row.to_node}"].append(wait_seconds(row))
    logged = {
        name: (own.started - own.queued)[
            (zero + own.completed * SECOND >= warm) & (zero + own.completed * SECOND <= last)
        ]
        for name, own in timings.items()
    }
    return logged, {name: np.array(waits) for name, waits in replayed.items()}


def _tracks(timings: dict[str, Timings]) -> set[str]:
    """The devices on which move times vary, and yet carriers leave an edge in the order that they entered."""
    random, counts = np.random.default_rng(0), {}
    for name, own in timings.items():
        order = np.lexsort((own.completed, own.started, own.edge))
        edge, started, completed = own.edge[order], own.started[order], own.completed[order]
        by_chance = started + (completed - started)[np.lexsort((random.random(len(edge)), edge))]
        followed = (np.diff(edge) == 0) & (started[1:] < completed[:-1])
        # A second is allowed for clocks that count whole seconds.
        counts[name] = [
            int((followed & (ends[1:] < completed[:-1] - 1)).sum()) for ends in (completed, by_chance)
        ]
    orderly = {name for name, (seen, chance) in counts.items() if seen < _TRACK_OVERTAKING * chance}
    # One short stretch proves nothing, so all are judged together too.
    seen, chance = np.sum(list(counts.values()), axis=0)
    if chance >= ENOUGH_SAMPLES and seen < _TRACK_OVERTAKING * chance:
        return orderly
    return {name for name in orderly if counts[name][1] >= ENOUGH_SAMPLES}
