"""Rehearsing a trial in the twin, where the same traffic can be run wholly in each arm."""

import math
from collections.abc import Callable
from dataclasses import asdict, dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from fabroute.jobs.settings import Settings
from fabroute.jobs.simulation.engine.event_loop import simulate
from fabroute.jobs.simulation.engine.run import WARM_UP_HOURS, Policy
from fabroute.jobs.simulation.fitting.twin import Twin, fit_twin
from fabroute.jobs.simulation.policies.rivals import StaticRouting
from fabroute.jobs.simulation.study.comparison import MOST_COMMANDS_A_RUN, choice_share, trained_arena
from fabroute.jobs.simulation.study.lineup import FABROUTE, Entrant, Lineup
from fabroute.jobs.trial.analysis import analyse, blocks_needed
from fabroute.jobs.trial.journeys import Journeys
from fabroute.jobs.trial.switchback import Switchback, in_fabroute_arm, journeys_of, spliced
from fabroute.server.live.trial_arms import Trial
from fabroute.server.routing.records import DAY, HOUR, SECOND, Log
from fabroute.server.routing.training.preparation import Progress
from fabroute.storage.errors import FabrouteError

NO_CHOICE = (
    "The logs offer no route choice, so both arms would take the same routes. There is nothing to try."
)

# Each divides a day into pairs. The washout is a quarter.
_BLOCKS = tuple(round(hours * 3600) for hours in (0.5, 1, 2, 4, 6, 12))
_POWER = 0.8
# The largest carry-over allowed, as a share of the gain. At a verdict the gain is about three standard
# errors, so a fifth of it is well inside the interval.
_BEARABLE_CARRY_OVER = 0.2
_ORDERS_OF_ARMS = 12
_LEAST_CHOICE_SHARE = 0.01


class Rehearsal(NamedTuple):
    days: int = 6
    load: float = 1.0
    seed: int = 0
    # The block and the washout in seconds, where they are given.
    lengths: tuple[int, int] | None = None


@dataclass(frozen=True)
class TrialPlan:
    block_seconds: int
    washout_seconds: int
    # Whole days in which four trials of five show the change in the mean. None: over a year.
    days: int | None
    simulated_days: int
    # The whole plant under fabroute against the whole plant as usual.
    expected_percent: dict[str, float]
    # What carry-over adds to the measured change in the mean, in points of percent, and its standard error.
    carry_over_points: float
    carry_over_error: float

    @property
    def carries_over(self) -> bool:
        bearable = _BEARABLE_CARRY_OVER * abs(self.expected_percent["mean"])
        return abs(self.carry_over_points) > max(bearable, self.carry_over_error)

    @property
    def command(self) -> str:
        block, washout = _typed(self.block_seconds), _typed(self.washout_seconds)
        return f"fabroute trial start --block {block} --washout {washout}"

    @property
    def sentences(self) -> list[str]:
        mean, p95, waiting = (self.expected_percent[name] for name in ("mean", "p95", "waiting"))
        said = [
            f"Simulated, over {self.simulated_days} days: against the usual route, fabroute changes mean "
            f"delivery time by {mean:+.1f}%, P95 by {p95:+.1f}% and waiting by {waiting:+.1f}%.",
            f"With blocks of {_typed(self.block_seconds)} and a washout of {_typed(self.washout_seconds)}, "
            f"carry-over moves the measured mean by {self.carry_over_points:+.1f} points "
            f"(standard error {self.carry_over_error:.1f}).",
        ]
        if self.carries_over:
            said.append(
                "That is over a fifth of the change: queues outlast this washout, and bias the result."
            )
        if self.days is None:
            said.append("The change is too small for a trial to show within a year.")
        else:
            length = "1 day" if self.days == 1 else f"{self.days} days"
            said.append(f"Allow {length}: four trials in five show the change in the mean by then.")
        if mean >= 0:
            said.append(
                "The twin expects no gain here. See `fabroute simulate` before you try it on the plant."
            )
        return [*said, f"Start it with: {self.command}"]

    def as_json(self) -> dict[str, Any]:
        return {"route_choice": True, **asdict(self), "command": self.command, "sentences": self.sentences}


def plan_on_log(
    log: Log, until: int, settings: Settings, wanted: Rehearsal, progress: Progress
) -> TrialPlan | None:
    """None where the logs offer no choice of route."""
    progress("Fitting the twin")
    twin = fit_twin(log, until, settings.method)
    if choice_share(Lineup(twin, {}, settings.policy)) < _LEAST_CHOICE_SHARE:
        return None
    each_day = 24 * twin.plant.demand.per_hour * wanted.load
    days = min(wanted.days, int(MOST_COMMANDS_A_RUN / each_day))
    if days < 1:
        raise FabrouteError(
            f"A day holds about {each_day:,.0f} commands, and a run at most {MOST_COMMANDS_A_RUN:,}. "
            "Lower --load, or start with the defaults: `fabroute trial status` says how long it needs."
        )
    lineup = trained_arena(twin, log, settings.method, settings.policy, [FABROUTE], progress)
    return rehearse(twin, lambda: lineup.policy(Entrant(FABROUTE)), wanted._replace(days=days), progress)


def rehearse(
    twin: Twin, new_policy: Callable[[], Policy], wanted: Rehearsal, progress: Progress = lambda _: None
) -> TrialPlan:
    """Try the shortest block whose washout is longer than most deliveries.

    Try longer blocks if queues carry over.
    """
    shift, static = twin.shift(wanted.seed, 24 * wanted.days, wanted.load), StaticRouting(twin)
    start = shift.start + WARM_UP_HOURS * HOUR

    def run(name: str, policy: Policy) -> Journeys:
        progress(f"Simulating {wanted.days} days {name}")
        journeys = journeys_of(simulate(twin.plant, shift, policy))
        return journeys.where(journeys.set_out >= start)

    usual, fabroute = run("on the usual route", static), run("under fabroute", new_policy())
    if not len(usual.seconds):
        raise FabrouteError("The simulated days hold no command. Raise --days or --load.")
    slow = max(np.quantile(each.seconds, 0.95) for each in (usual, fabroute))
    fitting = [(block, block // 4) for block in _BLOCKS if block // 4 >= slow or block == _BLOCKS[-1]]
    for block, washout in [wanted.lengths] if wanted.lengths else fitting:
        trial = Trial(0, start, shift.end, wanted.seed, block, washout, {})
        switched = run(f"in blocks of {_typed(block)}", Switchback(trial, new_policy(), static))
        plan = _judge(trial, wanted.days, switched, fabroute, usual)
        if not plan.carries_over:
            break
    return plan


def whole_plant_change(fabroute: Journeys, usual: Journeys) -> dict[str, float]:
    """In percent: what a trial sets out to measure."""

    def figures(journeys: Journeys) -> list[float]:
        return [journeys.seconds.mean(), np.quantile(journeys.seconds, 0.95), journeys.waiting.mean()]

    return {
        name: round(float(100 * (ours / theirs - 1)), 2) if theirs else 0.0
        for name, ours, theirs in zip(
            ("mean", "p95", "waiting"), figures(fabroute), figures(usual), strict=True
        )
    }


def _judge(trial: Trial, days: int, switched: Journeys, fabroute: Journeys, usual: Journeys) -> TrialPlan:
    level, change = usual.seconds.mean(), fabroute.seconds.mean() - usual.seconds.mean()
    carried, carried_error = _carry_over(trial, switched, spliced(trial, fabroute, usual))

    # Other orders of the arms need no further run, and give a better estimate of the noise.
    others = (trial._replace(seed=trial.seed + number) for number in range(_ORDERS_OF_ARMS))
    clock = trial.starts_at + 100 * days * DAY
    means = (analyse(other, spliced(other, fabroute, usual), clock).changes.get("mean") for other in others)
    errors = [mean.standard_error for mean in means if mean and mean.standard_error is not None]
    if not errors:
        raise FabrouteError("The simulated days hold too few blocks with traffic to judge. Raise --days.")
    blocks_a_day = DAY / SECOND / trial.block_seconds
    needed = blocks_needed(
        trial,
        math.sqrt(np.mean(np.square(errors))),
        round(days * blocks_a_day),
        min(abs(change), abs(change + carried)),
        spare=stats.norm.ppf(_POWER),
    )
    return TrialPlan(
        trial.block_seconds,
        trial.washout_seconds,
        math.ceil(needed / blocks_a_day) if needed and change else None,
        days,
        whole_plant_change(fabroute, usual),
        round(float(100 * carried / level), 2),
        round(float(100 * carried_error / level), 2),
    )


def _carry_over(trial: Trial, switched: Journeys, unswitched: Journeys) -> tuple[float, float]:
    """Seconds by which real switching moves the difference in the mean, and the standard error of that."""
    block, offset = np.divmod(switched.set_out - trial.starts_at, trial.block_seconds * SECOND)
    measured = offset >= trial.washout_seconds * SECOND
    moved = np.where(in_fabroute_arm(trial, switched), 2, -2) * (switched.seconds - unswitched.seconds)
    if not measured.any():
        return 0.0, 0.0
    mean = float(moved[measured].mean())
    scatter = np.bincount(block[measured] // 2, moved[measured] - mean)
    return mean, math.sqrt(scatter @ scatter) / measured.sum()


def _typed(seconds: int) -> str:
    unit, size = next(each for each in (("h", 3600), ("min", 60), ("s", 1)) if seconds % each[1] == 0)
    return f"{seconds // size}{unit}"
