"""Fitting each method on the first part of a log, and scoring it on the rest."""

import statistics
from collections import defaultdict
from collections.abc import Sequence

from fabroute.jobs.evaluation.accuracy import calibration
from fabroute.jobs.evaluation.backtest import Backtest
from fabroute.jobs.evaluation.baselines import baseline_scores
from fabroute.jobs.evaluation.deliveries import Deliveries
from fabroute.jobs.evaluation.regressors import RIVALS, missing_rivals, rival_times
from fabroute.jobs.evaluation.results import LABELS, Evaluation, Scores, Split, across_seeds
from fabroute.jobs.moments import to_datetime
from fabroute.server.routing.model import Model
from fabroute.server.routing.settings import MethodSettings, with_preset
from fabroute.server.routing.training.model_fit import fit
from fabroute.server.routing.training.preparation import Progress

_ABLATIONS = {
    "without_structural": {"structural_block": False},
    "without_context": {"context_block": False},
    "without_graph": {"graph_block": False},
    "without_graph_and_context": {"graph_block": False, "context_block": False},
    "without_load": {"load_block": False},
}
_UNCORRECTED = "without_stock_key_correction"


def run_experiment(
    trial: Backtest,
    *,
    seeds: Sequence[int] = (),
    ablate: bool = False,
    rivals: bool = False,
    progress: Progress = lambda _: None,
) -> tuple[Evaluation, Deliveries]:
    seeds = list(seeds) or [trial.settings.seed]
    missing = missing_rivals() if rivals else []
    rival_names = [name for name in RIVALS if rivals and name not in missing]
    runs: defaultdict[str, list[Scores]] = defaultdict(list)
    models = []
    for seed in seeds:
        run = _Run(trial, seed, progress)
        models.append(run.model)
        for name, scores in run.scores(ablate, rival_names).items():
            runs[name].append(scores)

    progress("Checking the promises")
    predictions = models[0].predictor.predict(trial.test.features, trial.test.edges)
    deliveries = Deliveries.of(trial, models[0], predictions)
    means = {name: across_seeds(scores) for name, scores in runs.items()}
    ablations = {name: means.pop(name) for name in (*_ABLATIONS, _UNCORRECTED) if ablate}
    evaluation = Evaluation(
        split=_split(trial),
        seeds=seeds,
        methods=means | baseline_scores(trial),
        ablations=ablations,
        spread={name: across_seeds(each, statistics.stdev) for name, each in runs.items() if len(seeds) > 1},
        risk_calibration=[calibration(*outcomes) for outcomes in trial.risk_outcomes(predictions.risks)],
        promises=deliveries.check(),
        rivals_not_installed=missing,
    )
    return evaluation, deliveries


class _Run:
    """The fits of one seed. Variants with equal settings share a fit."""

    def __init__(self, trial: Backtest, seed: int, progress: Progress) -> None:
        self._trial, self._progress = trial, progress
        self._settings = trial.settings.model_copy(update={"seed": seed})
        self._models: dict[str, Model] = {}
        self.model = self._fit("fabroute", self._settings)

    def scores(self, ablate: bool, rivals: Sequence[str]) -> dict[str, Scores]:
        trial, test, settings = self._trial, self._trial.test, self._settings
        paper = with_preset(MethodSettings, "paper").model_dump(exclude_unset=True)
        variants = {"fabroute": settings, "paper": settings.model_copy(update=paper)}
        if ablate:
            variants |= {name: settings.model_copy(update=change) for name, change in _ABLATIONS.items()}
        scores = {
            name: trial.scores(*self._fit(name, variant).predictor.predict(test.features, test.edges))
            for name, variant in variants.items()
        }
        if ablate:
            uncorrected = self.model.predictor.predict(test.features, test.edges, corrected=False)
            scores[_UNCORRECTED] = trial.scores(*uncorrected)
        for name in rivals:
            self._announce(name)
            scores[name] = trial.scores(*rival_times(name, trial, settings))
        return scores

    def _fit(self, name: str, settings: MethodSettings) -> Model:
        key = settings.model_dump_json()
        if key not in self._models:
            self._announce(name)
            self._models[key] = fit(self._trial.prepared, settings).model
        return self._models[key]

    def _announce(self, name: str) -> None:
        self._progress(f"Fitting: {LABELS[name]}, seed {self._settings.seed}")


def _split(trial: Backtest) -> Split:
    return Split(
        start=to_datetime(min((move.row.completed_at for move in trial.history), default=trial.start or 0)),
        at=to_datetime(trial.prepared.until),
        end=to_datetime(max(move.row.completed_at for trip in trial.later for move in trip.moves)),
        train_traversals=len(trial.prepared.examples.edges),
        test_traversals=len(trial.test.edges),
        test_commands=len(trial.later),
        supported_commands=trial.supported_commands(),
    )
