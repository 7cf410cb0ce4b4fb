"""Builds policies by name, and runs trials of them in one process or several."""

import multiprocessing
import os
import signal
import threading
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
from fabroute.server.routing.candidates.generator import Generator
from fabroute.server.routing.candidates.screening import Screen
from fabroute.server.routing.model import Model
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
_CANDIDATE_SETTINGS = {"candidate_count", "max_detour", "candidate_search"}

_Result = TypeVar("_Result")


class Entrant(NamedTuple):
    policy: str
    # A rival's own settings, and `wide_candidates`: fabroute's candidates in place of the paper's.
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


class Lineup:
    def __init__(self, twin: Twin, models: Mapping[str, Model], policy: PolicySettings) -> None:
        """`models` holds one for each learned policy that will run. `policy` is fabroute's."""
        self.twin, self.models, self.settings = twin, models, policy
        self._routers: dict[tuple[str, PolicySettings], Router] = {}
        self._options: dict[bool, Options] = {}

    def policy(self, entrant: Entrant) -> Policy:
        """A new one for each run. Candidates are shared between runs."""
        name, settings = entrant.policy, dict(entrant.settings)
        if name == STATIC:
            return StaticRouting(self.twin)
        if name in (PAPER, FABROUTE):
            return LearnedRouting(self.twin, self.router(entrant))
        options = self.options(settings.pop("wide_candidates"))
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
            reference, policy = self.twin.reference, self._paper(wide)
            generator = Generator(reference, Screen(reference.graph, 1, policy.max_path_edges), policy)
            self._options[wide] = Options(self.twin, lambda request: generator.candidates(request).routes)
        return self._options[wide]

    def _paper(self, wide: bool) -> PolicySettings:
        """The site's limits on paths bind every policy."""
        kept = {"seen_turns_only", "max_path_edges"} | (_CANDIDATE_SETTINGS if wide else set())
        return with_preset(PolicySettings, "paper", PolicySettings(**self.settings.model_dump(include=kept)))


def score(arena: Lineup, trial: Replication) -> Score:
    policy = arena.policy(trial.entrant)
    run = simulate(arena.twin.plant, arena.twin.shift(trial.seed, trial.hours, trial.load), policy)
    decisions = policy.decisions if isinstance(policy, LearnedRouting) else []
    fell_back = [not decision.path for decision in decisions if decision.decision_time >= warm_from(run)]
    return Score(measure(run), sum(fell_back) / max(1, len(fell_back)))


class Workers:
    def __init__(self, arena: Lineup, pool: ProcessPoolExecutor | None) -> None:
        self.arena, self._pool = arena, pool

    def map(
        self, job: Callable[[Lineup, Replication], _Result], trials: Sequence[Replication]
    ) -> Iterator[_Result]:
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


def _in_worker(job: Callable[[Lineup, Replication], _Result], trial: Replication) -> _Result:
    return job(_worker_lineup, trial)
