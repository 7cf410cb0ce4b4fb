"""The site's own MCS, as its log shows it."""

from collections import Counter, deque
from collections.abc import Sequence

from fabroute.jobs.simulation.engine.demand import Order
from fabroute.jobs.simulation.engine.plant import Plant
from fabroute.jobs.simulation.engine.run import Policy, Run
from fabroute.jobs.simulation.fitting.twin import Avoidance, Twin
from fabroute.jobs.simulation.policies.rivals import LoggedRouting
from fabroute.server.routing.request import Request


def usual_routing(twin: Twin, plant: Plant) -> Policy:
    """For one run of `plant`, which may have changed. The MCS knows its units, but not its new speeds."""
    return _AvoidingRouting(twin.plant, plant, twin.avoidance) if twin.avoidance else LoggedRouting()


class _AvoidingRouting:
    """Chooses among an order's `options` once, when the order comes."""

    def __init__(self, logged: Plant, plant: Plant, avoidance: Avoidance) -> None:
        self._logged, self._plant, self._avoidance = logged, plant, avoidance
        # The devices that each open command has yet to pass.
        self._ahead: dict[str, deque[str]] = {}
        self._ordered, self._there = Counter[str](), Counter[str]()
        self._read = 0

    def route(self, request: Request, order: Order, run: Run) -> Sequence[str]:
        for row in run.traversals[self._read :]:
            ahead = self._ahead[row.command_id]
            passed = ahead.popleft()
            self._ordered[passed] -= 1
            self._there[passed] -= 1
            if ahead:
                self._there[ahead[0]] += 1
        self._read = len(run.traversals)
        route = order.logged_path
        if order.options:
            route, _ = max(order.options, key=lambda option: option[1] - self._cost(option[0]))
        ahead = self._ahead[request.command_id] = deque(
            each.resource for each in self._plant.services_on(route)
        )
        self._ordered.update(ahead)
        self._there[ahead[0]] += 1
        return route

    def _cost(self, route: Sequence[str]) -> float:
        ordered, there = self._avoidance
        return sum(
            (ordered * self._ordered[name] + there * self._there[name])
            * duration.mean
            / self._plant.resources[name].servers
            for name, duration in self._logged.services_on(route)
        )
