"""`fabroute evaluate`."""

import re
from typing import TYPE_CHECKING, Annotated

import rich.box
import rich.table
import typer

from fabroute.jobs.cli.console import JsonFlag, database, out, print_json, progress, say, warn
from fabroute.jobs.memory import releasing
from fabroute.jobs.settings import load_settings
from fabroute.storage.errors import FabrouteError

if TYPE_CHECKING:
    from fabroute.jobs.evaluation.results import Evaluation
    from fabroute.jobs.evaluation.text_tables import Table

PAPER_SEEDS = (42, 365, 1234, 3407, 114514)
_MOST_SEEDS = 20

AblateFlag = Annotated[
    bool, typer.Option("--ablate", help="Also fit without each feature block, and without the correction.")
]


def evaluate(
    which: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="[SEEDS]",
            help="After --seeds: how many seeds, or a list such as 1,2,3. Default: the paper's five.",
            show_default=False,
        ),
    ] = None,
    ablate: AblateFlag = False,
    seeds: Annotated[
        bool, typer.Option("--seeds", help="Repeat every fit with several seeds; show mean and spread.")
    ] = False,
    rivals: Annotated[
        bool,
        typer.Option(
            "--rivals", help="Add Random Forest, ExtraTrees and, if installed, XGBoost and CatBoost."
        ),
    ] = False,
    as_json: JsonFlag = False,
) -> None:
    """Fit on the first four fifths of the logs, and measure the predictions on the last fifth.

    It neither uses nor changes the active model.
    """
    if which and not seeds:
        raise FabrouteError(f"Unexpected argument {which[0]!r}. Seeds follow --seeds, as in --seeds 1,2,3.")
    chosen = _seeds(which or []) if seeds else []
    settings = load_settings()

    from fabroute.jobs.evaluation.backtest import Backtest, LastFifth, whole_history
    from fabroute.jobs.evaluation.experiment import run_experiment

    with database(settings) as engine, progress() as show:
        step = releasing(show)
        step("Finding the last fifth of the logs")
        log, history = whole_history(engine, settings)
        fifth = LastFifth.of_history(history)
        del history
        trial = Backtest.before(fifth, log, settings.method, step)
        evaluation, _ = run_experiment(trial, seeds=chosen, ablate=ablate, rivals=rivals, progress=step)
    if evaluation.rivals_not_installed:
        names = " and ".join(evaluation.rivals_not_installed)
        warn(f"Left out {names}: not installed. Install fabroute with its `rivals` extra to add them.")
    if as_json:
        print_json(evaluation)
    else:
        _show(evaluation)


def _seeds(typed: list[str]) -> list[int]:
    words = " ".join(typed).replace(",", " ").split()
    if not words:
        return list(PAPER_SEEDS)
    if all(re.fullmatch("[0-9]{1,9}", word) for word in words):
        seeds = list(dict.fromkeys(map(int, words)))
        if len(words) == 1 and 1 <= seeds[0] <= _MOST_SEEDS:
            return [*PAPER_SEEDS, *range(1, _MOST_SEEDS)][: seeds[0]]
        if len(seeds) <= _MOST_SEEDS:
            return seeds
    raise FabrouteError(
        f"--seeds takes a count, or a list such as 1,2,3, of at most {_MOST_SEEDS} whole numbers "
        f"with up to nine digits. It was given {' '.join(typed)!r}."
    )


def _show(evaluation: "Evaluation") -> None:
    from fabroute.jobs.evaluation import text_tables
    from fabroute.jobs.moments import show_time

    split = evaluation.split
    say(f"Fitted on {split.train_traversals:,} traversals before {show_time(split.at)}.")
    say(f"Tested on the {split.test_traversals:,} after it, up to {show_time(split.end)}.")
    say(f"{split.supported_commands:,} of the {split.test_commands:,} later commands use only known edges.")
    if evaluation.spread:
        say(f"Mean ± standard deviation over seeds {', '.join(map(str, evaluation.seeds))}.")
    for target, title in text_tables.TARGETS.items():
        _show_table(f"{title} of one edge", text_tables.time_table(evaluation, target))
    _show_table(
        "Risk levels (threshold: queue time over usual transfer time)", text_tables.level_table(evaluation)
    )
    _show_table("Finding the congested edges", text_tables.ranking_table(evaluation))
    if evaluation.ablations:
        _show_table(
            "Ablation (the first five columns are of queue time)", text_tables.ablation_table(evaluation)
        )
    _show_table(
        "Delivery promises (a P90 should be kept 90% of the time)", text_tables.coverage_table(evaluation)
    )
    _show_table("Chance of missing a deadline", text_tables.band_table(evaluation.promises.miss_calibration))


def _show_table(title: str, table: "Table") -> None:
    shown = rich.table.Table(box=rich.box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for index, heading in enumerate(table.headings):
        widest = max(map(len, [heading, *(row[index] for row in table.rows)]))
        shown.add_column(heading, justify="right" if index else "left", min_width=widest, no_wrap=True)
    for row in table.rows:
        shown.add_row(*row, style="bold" if row[0] == "fabroute" else None)
    say(f"\n{title}", "bold cyan")
    # A narrow terminal wraps the lines, where Rich would cut figures short.
    out.print(shown, crop=False)
