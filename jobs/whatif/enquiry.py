"""Plans the runs that a question needs, makes them, and collects the answer."""

import math
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

from fabroute.jobs.moments import to_datetime
from fabroute.jobs.simulation.engine.run import WARM_UP_HOURS
from fabroute.jobs.simulation.fitting.avoidance import with_avoidance
from fabroute.jobs.simulation.fitting.twin import Twin, fit_twin
from fabroute.jobs.simulation.study.comparison import MOST_COMMANDS_A_RUN
from fabroute.jobs.simulation.study.lineup import FABROUTE, Lineup, Workers, workers
from fabroute.jobs.whatif.capacity import DemandLimit, Workload
from fabroute.jobs.whatif.closure import (
    ClosureEffect,
    ImpossibleTrip,
    WindowCost,
    closure_effect,
    impossible_trips,
    window_costs,
)
from fabroute.jobs.whatif.estimates import Effect, QueueShift, RunPair, effect_of, queue_shifts
from fabroute.jobs.whatif.match import Resemblance
from fabroute.jobs.whatif.runs import USUAL, RunOrder, RunResult, play, traffic_of, variant_of
from fabroute.jobs.whatif.scenario import Scenario
from fabroute.jobs.whatif.traffic import COOL_DOWN, Excerpt
from fabroute.jobs.whatif.unlogged_moves import unlogged_moves
from fabroute.jobs.whatif.usual_routes import CLOSE_CALL
from fabroute.jobs.wording import percent
from fabroute.server.routing.model import Model
from fabroute.server.routing.network.trips import known_trips
from fabroute.server.routing.records import DAY, HOUR, Log
from fabroute.server.routing.settings import MethodSettings, PolicySettings
from fabroute.storage.errors import FabrouteError

# The present step, and the share of all the work that is done.
Reporter = Callable[[str, float], None]

# The default effort on each side. The usual routes cost time for each move, and fabroute for each decision.
_MOVES, _DECISIONS = 250_000, 7_500
# Playing the same log more often than this hardly narrows the interval.
_MOST_LAPS = 12
_LONGEST_RUN = {USUAL: DAY, FABROUTE: 6 * HOUR}
_CLOSURE_RUNS = (4, 48)
_LONGEST_TAIL = 2 * DAY
_CAPACITY_MOVES = 30_000
_MOST_WORKERS = 4
# As a share of the orders that change their route.
_MANY_IN_DOUBT = 0.2
# Starting other processes takes seconds, so a question of fewer simulated moves is answered in this one.
_WORTH_WORKERS = 100_000


@dataclass(frozen=True)
class Effort:
    policy: str = USUAL
    # Simulated hours on each side. None: as many as take about half a minute.
    hours: float | None = None
    seed: int = 0
    workers: int = _MOST_WORKERS


@dataclass(frozen=True)
class WhatIf:
    question: str
    scenario: Scenario
    policy: str
    # Reasons to distrust the figures. They are shown first.
    warnings: list[str]
    resemblance: Resemblance
    effect: Effect
    queues: list[QueueShift]
    # Unchanged and changed. None where the twin knows no capacity.
    limits: tuple[DemandLimit, DemandLimit] | None
    # The share of logged orders whose usual route changes.
    rerouted_share: float
    impossible: list[ImpossibleTrip]
    closure: ClosureEffect | None
    windows: Sequence[WindowCost]
    runs: int
    hours: float

    @property
    def overloaded(self) -> bool:
        return self.limits is not None and self.scenario.load >= self.limits[1].load

    @property
    def imitates_mcs(self) -> bool:
        """Whether the usual routes avoid busy devices, as the log shows that the site's MCS does."""
        return self.policy == USUAL and self.resemblance.twin.avoidance is not None

    def as_json(self) -> dict[str, Any]:
        stop, trust = self.scenario.stop, self.resemblance.trust
        closure = None
        if stop and self.closure:
            closure = {
                "devices": stop.devices,
                "from": to_datetime(stop.start),
                "until": to_datetime(stop.end),
            }
            closure |= self.closure._asdict()
        return {
            "warnings": self.warnings,
            "trust": trust._asdict() | {"close": trust.close},
            "question": self.question,
            "policy": self.policy,
            "imitates_mcs": self.imitates_mcs,
            **self.effect._asdict(),
            "queues": self.queues,
            "capacity": self.limits and dict(zip(("unchanged", "changed"), self.limits, strict=True)),
            "overloaded": self.overloaded,
            "rerouted_share": self.rerouted_share,
            "impossible_trips": self.impossible,
            "closure": closure,
            "windows": [cost._asdict() | {"start": to_datetime(cost.start)} for cost in self.windows],
            "runs": self.runs,
            "hours": self.hours,
        }


class ExtraUnit(NamedTuple):
    device: str
    servers: int
    effect: Effect


class Enquiry:
    """A twin that takes questions. It stores nothing."""

    def __init__(self, twin: Twin, resemblance: Resemblance, report: Reporter) -> None:
        self.twin, self.resemblance, self._report = twin, resemblance, report
        self._traffic = traffic_of(twin)

    @classmethod
    def fitted(
        cls,
        log: Log,
        until: int,
        method: MethodSettings,
        report: Reporter = lambda *_: None,
        since: int | None = None,
    ) -> Self:
        """From the log between `since` and `until`. By default that is a reference period."""
        if since is not None:
            method = method.model_copy(update={"reference_days": (until - since + 1) / DAY})
        report("Fitting the twin", 0.08)
        trips = known_trips(log, until - int(method.reference_days * DAY), until)
        twin = with_avoidance(fit_twin(log, until, method), trips)
        report("Checking the twin against the log", 0.15)
        return cls(twin, Resemblance.of(twin, trips), report)

    def ask(
        self,
        scenario: Scenario,
        effort: Effort,
        model: Model | None = None,
        settings: PolicySettings | None = None,
        starts: Sequence[int] = (),
    ) -> WhatIf:
        """fabroute's policy needs `model`. The closure moves to the cheapest of `starts`, if given."""
        self.resemblance.require_answerable(scenario)
        before, after = (variant_of(self.twin, each) for each in (Scenario(), scenario))
        if not any(old and new for old, new in zip(before.routes, after.routes, strict=True)):
            raise FabrouteError(
                "After this change no logged order has a route, so there is nothing to compare."
            )
        workloads, windows = (Workload(before), Workload(after)), []
        if stop := scenario.stop:
            tail = _tail(scenario, workloads[1])
            if windows := window_costs(after, stop, starts, tail, scenario.load):
                best = min(windows, key=lambda cost: cost.delay_seconds).start
                stop = stop._replace(start=best, end=best + stop.end - stop.start)
                scenario = replace(scenario, stop=stop)
            excerpts = self._around_closure(scenario, effort, tail)
        else:
            excerpts = self._all_over(effort, scenario.load)
        tasks = [RunOrder(scenario, side, each, effort.policy) for each in excerpts for side in (False, True)]
        knows_capacity = not self.resemblance.blind_spot()
        fixed_routes = effort.policy == USUAL and not self.twin.avoidance
        probes = self._near_limits(scenario, workloads) if knows_capacity and fixed_routes else []
        with self._team(tasks, effort, {FABROUTE: model} if model else {}, settings) as team:
            results = self._results(team, [*tasks, *probes])
        pairs = [RunPair(each, *results[2 * n : 2 * n + 2]) for n, each in enumerate(excerpts)]
        _require_orders(pairs)
        limits = None
        if probes:
            limits = workloads[0].limit(results[len(tasks)].devices), workloads[1].limit(results[-1].devices)
        elif knows_capacity:
            self._report("Finding the most demand that any routes can carry", 0.95)
            first = workloads[0].limit_of_any_routes()
            limits = first, workloads[1].limit_of_any_routes() if _lasting(scenario) != Scenario() else first
        watched = [*scenario.devices, *([limits[1].device] if limits and scenario.load > 1 else [])]
        rerouted = sum(
            bool(new) and new is not old and new != old
            for old, new in zip(before.routes, after.routes, strict=True)
        )
        # fabroute has no route table, so a close call does not move all of a trip's orders at once.
        undecided = after.close_calls / max(1, rerouted, after.close_calls) if effort.policy == USUAL else 0.0
        unlogged = unlogged_moves(after.twin, self.twin, after.traffic.orders)
        missed = unlogged.orders / max(1, rerouted)
        answer = WhatIf(
            scenario.sentence(self.twin.plant),
            scenario,
            effort.policy,
            self.resemblance.doubts(list(dict.fromkeys(watched))),
            self.resemblance,
            effect_of(
                pairs,
                self._traffic.span,
                math.hypot(self.resemblance.error, undecided, missed),
                by_run=bool(stop),
            ),
            queue_shifts(pairs),
            limits,
            rerouted / len(before.routes),
            impossible_trips(before, after, stop),
            closure_effect(pairs, after, scenario.load) if stop else None,
            windows,
            len(pairs),
            sum(each.length for each in excerpts) / HOUR,
        )
        answer.warnings.extend(self._cautions(answer))
        if missed > _MANY_IN_DOUBT:
            answer.warnings.append(unlogged.warning(len(before.routes)))
        if undecided > _MANY_IN_DOUBT:
            answer.warnings.append(
                f"For {percent(after.close_calls / len(before.routes), 1)} of the orders, the routes with "
                f"and without the new edges differ by less than {percent(CLOSE_CALL)}. The result depends "
                "on which one your MCS would take, so the intervals are wider."
            )
        if answer.imitates_mcs and not answer.overloaded:
            answer.warnings.extend(_needs_steering(workloads[1].limit(), scenario.load))
        return answer

    def rank(self, devices: Sequence[str], effort: Effort) -> list[ExtraUnit]:
        """Try one more unit on each device, under the usual routes. The largest gain comes first."""
        if not devices:
            raise FabrouteError(
                "None of these devices made a move in the period, so there is nothing to rank."
            )
        counts = {name: self.twin.plant.resources[name].servers + 1 for name in devices}
        scenarios = [Scenario(servers=(item,)) for item in counts.items()]
        for scenario in scenarios:
            self.resemblance.require_answerable(scenario)
        # All the devices together take about as long as one question.
        excerpts = self._all_over(effort, 1.0, share=3 / (2 + len(devices)))
        tasks = [RunOrder(scenario, True, each) for scenario in (Scenario(), *scenarios) for each in excerpts]
        with self._team(tasks, effort) as team:
            results = self._results(team, tasks)
        ranked = []
        for number, (name, count) in enumerate(counts.items(), start=1):
            pairs = list(map(RunPair, excerpts, results, results[number * len(excerpts) :]))
            _require_orders(pairs)
            ranked.append(
                ExtraUnit(name, count, effect_of(pairs, self._traffic.span, self.resemblance.error))
            )
        return sorted(ranked, key=lambda each: each.effect.change["mean_seconds"].estimate)

    def _affordable_hours(self, policy: str) -> float:
        traffic = self._traffic
        return _MOVES / traffic.moves_an_hour if policy == USUAL else _DECISIONS / traffic.orders_an_hour

    def _all_over(self, effort: Effort, load: float, share: float = 1.0) -> list[Excerpt]:
        longest = _LONGEST_RUN[effort.policy]
        measured = longest / (longest + WARM_UP_HOURS * HOUR + COOL_DOWN)
        affordable = max(2.0, share * measured * self._affordable_hours(effort.policy))
        hours = effort.hours or min(affordable, _MOST_LAPS * self._traffic.span / HOUR)
        warm_up = int(WARM_UP_HOURS * HOUR * max(1.0, load))
        return [each._replace(warm_up=warm_up) for each in self._traffic.spread(hours, longest, effort.seed)]

    def _around_closure(self, scenario: Scenario, effort: Effort, tail: int) -> list[Excerpt]:
        assert scenario.stop
        length = int((scenario.stop.end - scenario.stop.start) * scenario.load)
        warm_up = int(WARM_UP_HOURS * HOUR * max(1.0, scenario.load))
        count = (
            math.ceil(effort.hours * HOUR / length)
            if effort.hours
            else min(
                _CLOSURE_RUNS[1],
                int(self._affordable_hours(effort.policy) * HOUR / (warm_up + length + tail)),
            )
        )
        offsets = self._traffic.around(scenario.stop.start, max(_CLOSURE_RUNS[0], count))
        return [Excerpt(effort.seed * 100_000 + n, at, length, warm_up, tail) for n, at in enumerate(offsets)]

    def _near_limits(self, scenario: Scenario, workloads: Sequence[Workload]) -> list[RunOrder]:
        """A run of each different plant at about its limit."""
        length = min(self._traffic.span, int(_CAPACITY_MOVES / self._traffic.moves_an_hour * HOUR))
        plants = dict.fromkeys((Scenario(), _lasting(scenario)))
        return [
            RunOrder(replace(plant, load=workload.limit().load), True, Excerpt(0, 0, length))
            for plant, workload in zip(plants, workloads, strict=False)
        ]

    @contextmanager
    def _team(
        self,
        tasks: Sequence[RunOrder],
        effort: Effort,
        models: Mapping[str, Model] = {},
        settings: PolicySettings | None = None,
    ) -> Iterator[Workers]:
        hours = [(each.warm_up + each.length + each.cool_down) / HOUR for _, _, each, _ in tasks]
        if (commands := max(hours) * self._traffic.orders_an_hour) > MOST_COMMANDS_A_RUN:
            raise FabrouteError(
                f"One run would hold about {commands:,.0f} commands, and the limit is "
                f"{MOST_COMMANDS_A_RUN:,}. Lower --hours, or shorten the closure."
            )
        large = models or sum(hours) * self._traffic.moves_an_hour > _WORTH_WORKERS
        count = min(effort.workers, os.cpu_count() or 1) if large else 1
        with workers(Lineup(self.twin, models, settings or PolicySettings()), count) as team:
            yield team

    def _results(self, team: Workers, tasks: Sequence[RunOrder]) -> list[RunResult]:
        results, finished = [], team.map(play, tasks)
        for done in range(len(tasks)):
            self._report(f"Simulating run {done + 1} of {len(tasks)}", 0.25 + 0.7 * done / len(tasks))
            results.append(next(finished))
        return results

    def _cautions(self, answer: WhatIf) -> Iterator[str]:
        scenario = answer.scenario
        if answer.limits and answer.overloaded:
            yield (
                f"The changed plant cannot carry this demand. The queue at {answer.limits[1].device} grows "
                "without end, so the times below would keep rising in a longer run."
            )
        if answer.impossible and not scenario.stop:
            lost = sum(trip.orders for trip in answer.impossible)
            yield (
                f"{lost:,} of the logged orders would have no route. The figures leave them out on both "
                "sides."
            )
        if scenario.stop and not self._traffic.like(scenario.stop.start):
            yield (
                "The log has no traffic at this time of day, so the closure was tried at all the logged "
                "hours."
            )
        if answer.windows and self._traffic.span < 3 * DAY:
            yield "The log covers less than three days, so its quiet hours may be quiet only by chance."


def _needs_steering(limit: DemandLimit, load: float) -> Iterator[str]:
    if load >= limit.load:
        yield (
            f"On the logged routes, {limit.device} could not carry this demand. The figures hold only if "
            "your MCS sends enough carriers round it."
        )


def _lasting(scenario: Scenario) -> Scenario:
    """The part of the change that alters the plant's capacity."""
    return replace(scenario, stop=None, load=1.0)


def _tail(scenario: Scenario, workload: Workload) -> int:
    """How long to go on after a closure: twice the time that its backlog should take to clear."""
    assert scenario.stop
    utilisation = workload.utilisation()
    busy = min(0.99, scenario.load * max(utilisation.get(name, 0.0) for name in scenario.stop.devices))
    backlog = (scenario.stop.end - scenario.stop.start) * busy / (1 - busy)
    return int(scenario.load * min(_LONGEST_TAIL, HOUR + 2 * backlog))


def _require_orders(pairs: Sequence[RunPair]) -> None:
    if not any(pair.measured.any() for pair in pairs):
        raise FabrouteError(
            "The log has no order in the simulated hours. Raise --hours, or lengthen the closure."
        )
