"""An evaluation's figures as tables of text, for the terminal and for the report."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from fabroute.jobs.evaluation.accuracy import Band, Figures
from fabroute.jobs.evaluation.results import LABELS, Evaluation, Scores
from fabroute.jobs.wording import NOT_DEFINED, in_seconds, number, percent

TARGETS = {"queue": "Queue time", "transfer": "Transfer time", "total": "Total time"}


class Table(NamedTuple):
    headings: Sequence[str]
    rows: Sequence[Sequence[str]]


class _Column(NamedTuple):
    heading: str
    digits: int
    scale: float = 1


_TIME_COLUMNS = {
    "mae": _Column("MAE (s)", 1),
    "rmse": _Column("RMSE (s)", 1),
    "rmsle": _Column("RMSLE", 3),
    "cov25": _Column("Cov@25 (%)", 1, 100),
    "cov50": _Column("Cov@50 (%)", 1, 100),
    "bias": _Column("Bias (s)", 1),
}
_RANKING_COLUMNS = {
    "pr_auc": _Column("PR-AUC", 3),
    "roc_auc": _Column("ROC-AUC", 3),
    "precision_at_1": _Column("P@1%", 3),
    "precision_at_5": _Column("P@5%", 3),
}
_CALIBRATION_COLUMNS = {
    "prevalence": _Column("Prevalence (%)", 1, 100),
    "mean_predicted": _Column("Mean risk (%)", 1, 100),
    "calibration_error": _Column("Cal. error (%)", 1, 100),
}


def time_table(evaluation: Evaluation, target: str) -> Table:
    rows = []
    for name, scores in evaluation.methods.items():
        spread = getattr(evaluation.spread.get(name), target, None)
        rows.append([LABELS[name], *_cells(_TIME_COLUMNS, getattr(scores, target), spread)])
    return Table(["Method", *_headings(_TIME_COLUMNS)], rows)


def ranking_table(evaluation: Evaluation) -> Table:
    rows = [
        [method, level_name(level), *_cells(_RANKING_COLUMNS, level, spread)]
        for method, level, spread in _levels(evaluation)
    ]
    return Table(["Method", "Level", *_headings(_RANKING_COLUMNS)], rows)


def level_table(evaluation: Evaluation) -> Table:
    rows = [
        [
            method,
            level_name(level),
            number(level["threshold"], 3),
            *_cells(_CALIBRATION_COLUMNS, level, spread),
        ]
        for method, level, spread in _levels(evaluation)
    ]
    return Table(["Method", "Level", "Threshold", *_headings(_CALIBRATION_COLUMNS)], rows)


def ablation_table(evaluation: Evaluation) -> Table:
    columns = {
        "queue_mae": _Column("Queue MAE (s)", 1),
        **{f"queue_{name}": _TIME_COLUMNS[name] for name in ("rmsle", "cov25", "cov50", "bias")},
        "total_mae": _Column("Total MAE (s)", 1),
        "top_pr_auc": _Column("Top PR-AUC", 3),
    }

    def flat(scores: Scores) -> Figures:
        parts = {"queue": scores.queue, "total": scores.total, "top": scores.risks[-1]}
        return {f"{part}_{name}": value for part, figures in parts.items() for name, value in figures.items()}

    spreads = {name: flat(scores) for name, scores in evaluation.spread.items()}
    variants = {"fabroute": evaluation.methods["fabroute"]} | evaluation.ablations
    rows = [
        [LABELS[name], *_cells(columns, flat(each), spreads.get(name))] for name, each in variants.items()
    ]
    return Table(["Variant", *_headings(columns)], rows)


def coverage_table(evaluation: Evaluation) -> Table:
    rows = [
        [LABELS[name], number(each.deliveries), in_seconds(each.mean_p90_seconds), percent(each.covered, 1)]
        for name, each in evaluation.promises.p90.items()
    ]
    return Table(["", "Deliveries", "Mean promise", "Kept"], rows)


def band_table(bands: Sequence[Band]) -> Table:
    rows = [[percent(band.predicted, 1), percent(band.observed, 1), number(band.count)] for band in bands]
    return Table(["Predicted", "Happened", "Cases"], rows)


def level_name(level: Figures) -> str:
    return f"P{100 * (level['percentile'] or 0):g}"


def _levels(evaluation: Evaluation) -> Iterable[tuple[str, Figures, Figures | None]]:
    for name, scores in evaluation.methods.items():
        spread = evaluation.spread.get(name)
        for index, level in enumerate(scores.risks):
            yield LABELS[name], level, spread.risks[index] if spread else None


def _headings(columns: dict[str, _Column]) -> list[str]:
    return [column.heading for column in columns.values()]


def _cells(columns: dict[str, _Column], figures: Figures, spread: Figures | None) -> list[str]:
    cells = []
    for name, (_, digits, scale) in columns.items():
        values = (figures[name], spread[name] if spread else None)
        shown = [number(value * scale, digits) for value in values if value is not None]
        cells.append("±".join(shown) or NOT_DEFINED)
    return cells
