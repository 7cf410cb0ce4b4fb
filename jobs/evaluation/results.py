"""What an evaluation finds. The field names of `Evaluation` are the keys of `evaluate --json`."""

import statistics
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import datetime

from fabroute.jobs.evaluation.accuracy import Band, Figures

LABELS = {
    "fabroute": "fabroute",
    "paper": "Paper preset",
    "edge_mean": "Each edge's mean",
    "edge_median": "Each edge's median",
    "history_mean": "History mean",
    "history_median": "History median",
    "random_forest": "Random Forest",
    "extra_trees": "ExtraTrees",
    "xgboost": "XGBoost",
    "catboost": "CatBoost",
    "without_structural": "No structural block",
    "without_context": "No context block",
    "without_graph": "No graph block",
    "without_load": "No load in flight",
    "without_graph_and_context": "No graph, no context",
    "without_stock_key_correction": "No stock-key correction",
    "overall": "All deliveries",
    "short_paths": "Short paths",
    "long_paths": "Long paths",
    "calm_hours": "Calm hours",
    "busy_hours": "Busy hours",
    "congested_paths": "Queues expected",
}


@dataclass(frozen=True)
class Split:
    start: datetime
    at: datetime
    end: datetime
    train_traversals: int
    test_traversals: int
    test_commands: int
    # The commands whose edges are all declared, or have enough history to be scored.
    supported_commands: int


@dataclass(frozen=True)
class Scores:
    """One method's figures over the test traversals."""

    queue: Figures
    transfer: Figures
    total: Figures
    # Mildest level first. Empty for a method that predicts no risk.
    risks: list[Figures]


@dataclass(frozen=True)
class Coverage:
    deliveries: int
    # The share that took no longer than their P90.
    covered: float | None
    mean_p90_seconds: float | None


@dataclass(frozen=True)
class PromiseCheck:
    """Figures over whole deliveries."""

    total: Figures
    p90: dict[str, Coverage]
    miss: Figures
    miss_calibration: list[Band]


@dataclass(frozen=True)
class Evaluation:
    split: Split
    seeds: list[int]
    # With several seeds these are means, and `spread` holds the standard deviations under the same names.
    methods: dict[str, Scores]
    ablations: dict[str, Scores]
    spread: dict[str, Scores]
    # These two come from the first seed only.
    risk_calibration: list[list[Band]]
    promises: PromiseCheck
    rivals_not_installed: list[str]


def across_seeds(
    runs: Sequence[Scores], statistic: Callable[[list[float]], float] = statistics.mean
) -> Scores:
    def combine(groups: Sequence[Figures]) -> Figures:
        columns = {
            name: [value for group in groups if (value := group[name]) is not None] for name in groups[0]
        }
        return {
            name: statistic(values) if len(values) == len(runs) else None for name, values in columns.items()
        }

    return Scores(
        queue=combine([run.queue for run in runs]),
        transfer=combine([run.transfer for run in runs]),
        total=combine([run.total for run in runs]),
        risks=[combine(level) for level in zip(*(run.risks for run in runs), strict=True)],
    )
