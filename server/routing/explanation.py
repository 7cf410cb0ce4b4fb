"""Why a candidate is expected to wait: its bottleneck, and the features behind the estimate."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from fabroute.server.routing.answer import Driver, Explanation
from fabroute.server.routing.compiled import Floats, Matrix
from fabroute.server.routing.model import Model
from fabroute.server.routing.network.paths import Paths
from fabroute.server.routing.prediction.queue_terms import ALARM, FORECAST, STOPPAGE

_DRIVERS = 3


def explain(model: Model, paths: Paths, features: Matrix, queue: Floats) -> list[Explanation]:
    graph = model.reference.graph
    contributions = _contributions(model, features, queue)
    explanations = []
    for first, end in zip(paths.bounds[:-1], paths.bounds[1:], strict=True):
        worst = first + int(np.argmax(queue[first:end]))
        edge = paths.edges[worst]
        device = graph.devices[graph.edge_device[edge]]
        drivers = _drivers(model, contributions[first:end].sum(axis=0))
        summary = f"The longest wait is at {device}, about {queue[worst]:.0f} s." + _in_words(drivers)
        explanations.append(Explanation(graph.edges[edge], device, float(queue[worst]), drivers, summary))
    return explanations


def _contributions(model: Model, features: Matrix, queue: Floats) -> Floats:
    """LightGBM's contributions, with the terms that are added outside the trees."""
    predictor, index = model.predictor, model.encoder.column_index
    booster = predictor.fitted.boosters[0]
    own = np.asarray(booster.predict(features[:, predictor.columns], pred_contrib=True, num_threads=1))
    contributions = np.zeros(features.shape)
    contributions[:, predictor.columns] = own[:, :-1]
    terms = predictor.fitted.queue_terms
    contributions[:, index[FORECAST]] += terms.base(features, index)
    floored = (queue > 0) & (queue == terms.floor(features, index))
    cause = np.where(queue == terms.alarm(features, index), index[ALARM], index[STOPPAGE])
    contributions[floored] = 0.0
    contributions[floored, cause[floored]] = queue[floored]
    return contributions


def _drivers(model: Model, seconds: Floats) -> list[Driver]:
    """Columns that mean the same are told as one, under the name of the strongest."""
    columns = model.encoder.columns
    alike: defaultdict[str, list[int]] = defaultdict(list)
    for column in np.argsort(-np.abs(seconds), kind="stable")[: np.count_nonzero(seconds)]:
        alike[columns[column].meaning].append(column)
    drivers = [
        Driver(columns[group[0]].name, meaning, float(seconds[group].sum()))
        for meaning, group in alike.items()
    ]
    return sorted(drivers, key=lambda driver: -abs(driver.seconds))[:_DRIVERS]


def _in_words(drivers: Sequence[Driver]) -> str:
    told = [f"{driver.meaning} ({driver.seconds:+.0f} s)" for driver in drivers if abs(driver.seconds) >= 0.5]
    return f" The queue estimate is moved most by {'; '.join(told)}." if told else ""
