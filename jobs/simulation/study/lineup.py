"""Builds policies by name, and runs trials of them in one process or several."""

import multiprocessing
import os
import signal
import threading
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple, TypeVar

from fabroute.jobs.simulation.engine.event_loop import simulate
from fabroute.jobs.simulation.engine.run import Policy
from fabroute.jobs.simulation.fitting.twin import Twin
from fabroute.jobs.simulation.policies.learned import LearnedRouting
from fabroute.jobs.simulation.policies.rivals import Options, OrderCount, SmoothedWeights, StaticRouting
from fabroute.jobs.simulation.study.performance import Performance, measure, warm_from
from fabroute.server.routing.model import Model
from fabroute.server.routing.request import Request
from fabroute.server.routing.router import Router
from fabroute.server.routing.settings import PolicySettings, with_preset

STATIC, SMOOTHED, ORDER_COUNT, PAPER, FABROUTE = "static", "smoothed", "order-count", "paper", "fabroute"
POLICIES = {
    STATIC: "Static shortest path",
    SMOOTHED: "Smoothed link weights",
    ORDER_COUNT: "Order count",
    PAPER: "The paper",
    FABROUTE: "fabroute",
}
# These run beside the others where they have something to show.
STATIC_ON_LAYOUT, NOT_TOLD = "static-full-layout", "fabroute-not-told"
POLICY_LABELS = POLICIES | {STATIC_ON_LAYOUT: "Static, full layout", NOT_TOLD: "fabroute, not told"}
_CANDIDATE_SETTINGS = {"candidate_count", "max_detour", "candidate_search"}
_REUSE_PENALTY = 1.5

_Task = TypeVar("_Task")
_Result = TypeVar("_Result")


class Entrant(NamedTuple):
    policy: str
    # A baseline's own settings. If `wide_candidates` is given, it chooses among fixed paths: more if true,
    # and the paper's if false.
    settings: Mapping[str, Any] = {}


class Replication(NamedTuple):
    entrant: Entrant
    seed: int
    hours: float
    load: float = 1.0


class Score(NamedTuple):
    metrics: Performance
    # The share of a learned policy's answers after the warm-up that were fallbacks.
    fallback_share: float
    # Moves after the warm-up, by device, or by "FROM>TO" where none is named.
    device_moves: Mapping[str, int] = {}


class Lineup:
    def __init__(self, twin: Twin, models: Mapping[str, Model], policy: PolicySettings) -> None:
        """`models` holds one for each learned policy that will run. `policy` is fabroute's."""
        self.twin, self.models, self.settings = twin, models, policy
        self._routers: dict[tuple[str, PolicySettings], Router] = {}
        self._options: dict[bool, Options] = {}

    def policy(self, entrant: Entrant) -> Policy:
        """A new one for each run. Candidates are shared between runs."""
        name, settings = entrant.policy, dict(entrant.settings)
        if name in (STATIC, STATIC_ON_LAYOUT):
            return StaticRouting(self.twin, name == STATIC_ON_LAYOUT)
        if name == NOT_TOLD:
            return LearnedRouting(self.twin, self.router(Entrant(FABROUTE, settings)), told=False)
        if name in (PAPER, FABROUTE):
            return LearnedRouting(self.twin, self.router(entrant))
        options = self.options(settings.pop("wide_candidates")) if "wide_candidates" in settings else None
        return (OrderCount if name == ORDER_COUNT else SmoothedWeights)(self.twin, options, **settings)

    def router(self, entrant: Entrant) -> Router:
        changes = dict(entrant.settings)
        policy = self.settings
        if entrant.policy == PAPER:
            policy = self._paper(changes.pop("wide_candidates", False))
        key = entrant.policy, policy.model_copy(update=changes)
        if key not in self._routers:
            self._routers[key] = Router(self.models[entrant.policy], key[1])
        return self._routers[key]

    def options(self, wide: bool) -> Options:
        if wide not in self._options:
            self._options[wide] = Options(self.twin, partial(self._fixed_paths, self._paper(wide)))
        return self._options[wide]

    def _fixed_paths(self, limits: PolicySettings, request: Request) -> list[Sequence[str]]:
        """Each search raises the cost of the edges of the paths found before it."""
        twin, usual = self.twin, self.twin.reference.static_weights
        weights = usual + twin.barred(request.carrier_type)
        longest = limits.max_detour * twin.static_seconds(request.origin, request.destination)
        found: list[Sequence[str]] = []
        for _ in range(limits.candidate_count):
            path = twin.route_map.shortest(weights, request.origin, request.destination)
            weights[path] *= _REUSE_PENALTY
            route = twin.route(path)
            if path and usual[path].sum() <= longest and set(route).isdisjoint(request.visited):
                found.append(route)
        return found

    def _paper(self, wide: bool) -> PolicySettings:
        """The site's limits on paths also apply to the paper's policy."""
        kept = {"seen_turns_only", "max_path_edges"} | (_CANDIDATE_SETTINGS if wide else set())
        return with_preset(PolicySettings, "paper", PolicySettings(**self.settings.model_dump(include=kept)))


def score(arena: Lineup, trial: Replication) -> Score:
    policy = arena.policy(trial.entrant)
    # Only the learned policies read the devices' telemetry, and writing it is much of a run's work.
    plant = arena.twin.plant if isinstance(policy, LearnedRouting) else arena.twin.plant.muted()
    run = simulate(plant, arena.twin.shift(trial.seed, trial.hours, trial.load), policy)
    decisions = policy.decisions if isinstance(policy, LearnedRouting) else []
    fell_back = [not decision.path for decision in decisions if decision.decision_time >= warm_from(run)]
    warm = warm_from(run)
    moves = Counter(
        row.device or f"{row.from_node}>{row.to_node}" for row in run.traversals if row.completed_at >= warm
    )
    return Score(measure(run), sum(fell_back) / max(1, len(fell_back)), moves)


class Workers:
    def __init__(self, arena: Lineup, pool: ProcessPoolExecutor | None) -> None:
        self.arena, self._pool = arena, pool

    def map(self, job: Callable[[Lineup, _Task], _Result], trials: Sequence[_Task]) -> Iterator[_Result]:
        if self._pool is None:
            return (job(self.arena, trial) for trial in trials)
        return self._pool.map(partial(_in_worker, job), trials)


@contextmanager
def workers(arena: Lineup, count: int) -> Iterator[Workers]:
    """The results are the same for any count."""
    if count < 2:
        yield Workers(arena, None)
        return
    models = {name: model.to_bytes() for name, model in arena.models.items()}
    context = multiprocessing.get_context("spawn")
    pool = ProcessPoolExecutor(count, context, _enter_worker, (arena.twin, models, arena.settings))
    try:
        yield Workers(arena, pool)
    finally:
        pool.shutdown(cancel_futures=True)


_worker_lineup: Lineup


def _enter_worker(twin: Twin, models: Mapping[str, bytes], policy: PolicySettings) -> None:
    global _worker_lineup
    # Ctrl-C is the parent's to handle, and a parent that is killed must leave no worker behind.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    _worker_lineup = Lineup(twin, {name: Model.from_bytes(data) for name, data in models.items()}, policy)


def _exit_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)


def _in_worker(job: Callable[[Lineup, _Task], _Result], trial: _Task) -> _Result:
    return job(_worker_lineup, trial)
