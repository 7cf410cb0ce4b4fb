"""The operator's map, showing where the waiting is and where fabroute moves the traffic."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from fabroute.jobs.report.review import PlantReview
from fabroute.jobs.simulation.study.lineup import FABROUTE, STATIC
from fabroute.jobs.simulation.study.outcomes import Comparison
from fabroute.jobs.wording import counted, duration, percent
from fabroute.server.routing.network.history.source import LogSource
from fabroute.server.routing.network.trips import Trip
from fabroute.server.routing.records import Log, SiteLayout
from fabroute.server.routing.request import Request
from fabroute.server.routing.router import Router
from fabroute.server.routing.state.replay import Replay
from fabroute.server.web.plant_map.drawing import PlantMap
from fabroute.server.web.plant_map.places import Link

Mark = dict[str, Any]

_MOST_REPLAYED = 1000
_MOST_MARKS = 400
_STRESSED = 5
_WARM, _BROWN, _BLUE = "#d98a4b", "#8c3413", "#1f6f8b"


class DeviceShift(NamedTuple):
    device: str
    # Its moves without fabroute, and with it.
    before: int
    after: int

    @property
    def change(self) -> int:
        return self.after - self.before


@dataclass(frozen=True)
class Rerouting:
    # False if the figures come from routing the log's later commands one by one.
    simulated: bool
    # The greatest change first. Devices with none are left out.
    shifts: list[DeviceShift]
    replayed: int = 0
    rerouted: int = 0

    def greatest(self, sign: int) -> list[DeviceShift]:
        return [shift for shift in self.shifts if shift.change * sign > 0][:3]


class TrafficMap:
    def __init__(self, layout: SiteLayout, review: PlantReview) -> None:
        usual_first, driven = list(review.links), {link[:2] for link in review.links}
        for edge in layout.edges:
            ends = edge.from_node, edge.to_node
            if edge.enabled and (edge.device or ends not in driven):
                usual_first.append(Link(*ends, edge.device or ">".join(ends)))
        self.plant = PlantMap(layout.nodes, usual_first)
        self._worst = [each for each in review.devices if each.waiting_seconds]

    def waiting_marks(self) -> list[Mark]:
        """A circle's area is its device's share of all waiting."""
        marks = []
        for rank, each in enumerate(self._worst[:_MOST_MARKS]):
            share, mean = percent(each.share_of_waiting, 1), each.mean_wait_seconds or math.inf
            moves = counted(round(each.waiting_seconds / mean), "move")
            told = f"{share} of all waiting: {duration(mean)} on average, over {moves}"
            weight = each.waiting_seconds / self._worst[0].waiting_seconds
            marks.append(self._mark(each.device, weight, rank, share, told))
        return [mark | {"colour": _BROWN if mark["strong"] else _WARM} for mark in marks]

    def shift_marks(self, rerouting: Rerouting) -> list[Mark]:
        marks = []
        for rank, shift in enumerate(rerouting.shifts[:_MOST_MARKS]):
            weight = abs(shift.change / rerouting.shifts[0].change)
            told = f"{counted(shift.before, 'move')} without fabroute, {shift.after:,} with it"
            mark = self._mark(shift.device, weight, rank, f"{shift.change:+,}".replace("-", "−"), told)
            gains = shift.change > 0
            mark |= {
                "symbol": "triangle-up" if gains else "triangle-down",
                "colour": _BLUE if gains else _WARM,
            }
            marks.append(mark)
        return [mark for mark in marks if mark["at"]]

    def replayed(self, log: Log | LogSource, trips: Sequence[Trip], router: Router) -> Rerouting:
        """What the router would have advised for these trips, oldest first, beside the way that they went."""
        before, after = Counter[str](), Counter[str]()
        replay, replayed, rerouted = Replay(log, router.model.reference), 0, 0
        for trip in trips[:: len(trips) // _MOST_REPLAYED + 1]:
            path = [trip.moves[0].edge[0], *(move.edge[1] for move in trip.moves)]
            if [move.edge[0] for move in trip.moves] != path[:-1] or path[0] == path[-1]:
                continue
            request = Request(
                trip.command_id, path[0], path[-1], trip.decided_at, trip.carrier_type, trip.priority
            )
            if advice := router.select(request, replay.at(trip.decided_at)).selected:
                taken = self.plant.devices_along(path, [move.row.device for move in trip.moves])
                advised = self.plant.devices_along(advice.path, advice.edge_devices)
                before.update(taken)
                after.update(advised)
                replayed += 1
                rerouted += (list(advice.path), advised) != (path, taken)
        return Rerouting(False, _shifts(before, after), replayed, rerouted)

    def _mark(self, device: str, weight: float, rank: int, figure: str, told: str) -> Mark:
        stressed = rank < _STRESSED
        return {
            "at": self.plant.device_at(device),
            "size": round(max(5, 34 * weight**0.5), 1),
            "label": f"{device} {figure}" if stressed else device,
            "strong": stressed,
            "hover": [device, told],
        }


def simulated_rerouting(comparison: Comparison | None) -> Rerouting | None:
    if not (comparison and FABROUTE in comparison.results):
        return None
    before, after = (
        sum((Counter(score.device_moves) for score in comparison.results[policy].scores), Counter[str]())
        for policy in (STATIC, FABROUTE)
    )
    return Rerouting(True, _shifts(before, after)) if before else None


def _shifts(before: Mapping[str, int], after: Mapping[str, int]) -> list[DeviceShift]:
    shifts = (DeviceShift(name, before.get(name, 0), after.get(name, 0)) for name in {*before, *after})
    return sorted((each for each in shifts if each.change), key=lambda each: (-abs(each.change), each.device))
