"""Why a candidate is expected to wait: its bottleneck, and the features behind the estimate."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from fabroute.server.routing.answer import Driver, Explanation
from fabroute.server.routing.compiled import Floats, Matrix
from fabroute.server.routing.model import Model
from fabroute.server.routing.network.paths import Paths
from fabroute.server.routing.prediction.queue_terms import CLOSURE, FORECAST, STOPPAGE, column
from fabroute.server.routing.state.health.outages import evidence_in_words
from fabroute.server.routing.state.picture import Picture

_DRIVERS = 3


def explain(
    model: Model, paths: Paths, features: Matrix, queue: Floats, picture: Picture | None = None
) -> list[Explanation]:
    graph = model.reference.graph
    contributions = _contributions(model, features, queue)
    explanations = []
    for first, end in zip(paths.bounds[:-1], paths.bounds[1:], strict=True):
        worst = first + int(np.argmax(queue[first:end]))
        edge = paths.edges.item(worst)
        device = graph.edge_device.item(edge)
        drivers = _drivers(model, contributions[first:end].sum(axis=0))
        summary = f"The longest wait is at {graph.devices[device]}, about {queue[worst]:.0f} s."
        summary += _faults(picture, edge, device) if picture else ""
        explanations.append(
            Explanation(
                graph.edges[edge],
                graph.devices[device],
                float(queue[worst]),
                drivers,
                summary + _in_words(drivers),
            )
        )
    return explanations


def _faults(picture: Picture, edge: int, device: int) -> str:
    outlook, told = picture.outlook, ""
    if (outage := outlook.outages[device])["chance"]:
        told += f" It is {outage['chance']:.0%} likely to have stopped: {evidence_in_words(outage)}."
    if len(outlook.blockages) and (fault := outlook.blockages[edge])["chance"]:
        name = ">".join(picture.reference.graph.edges[edge])
        told += f" Its edge {name} is {fault['chance']:.0%} likely to be blocked: {evidence_in_words(fault)}."
    return told


def _contributions(model: Model, features: Matrix, queue: Floats) -> Floats:
    """Split each wait among the features.

    Waits for a repair or a closure count in full, and the forecast and the trees share the rest.
    """
    predictor, index, terms = model.predictor, model.encoder.column_index, model.predictor.fitted.queue_terms
    inputs = predictor.inputs(features)
    contributions = np.zeros(inputs.shape)
    by_tree = predictor.fitted.boosters[0].predict(
        inputs[:, predictor.columns], pred_contrib=True, num_threads=1
    )
    contributions[:, predictor.columns] = (
        np.asarray(by_tree)[:, :-1] * terms.rows(features, index)["queue_carriers"][:, None]
    )
    contributions = contributions[:, : features.shape[1]]
    closure, floor = column(features, index, CLOSURE), terms.floor(features, index)
    vehicle = contributions[:, index["vehicle_wait"]] = column(features, index, "vehicle_wait")
    contributions[:, index[FORECAST]] += terms.base(features, index) - closure - vehicle
    contributions *= (1 - (floor - closure) / np.maximum(queue - closure, 1e-9))[:, None]
    contributions[:, index[STOPPAGE]] += floor - closure
    contributions[:, index[CLOSURE]] = closure
    return contributions


def _drivers(model: Model, seconds: Floats) -> list[Driver]:
    """Return the largest contributions.

    Columns with the same meaning are merged, under the name of the largest.
    """
    columns = model.encoder.columns
    alike: defaultdict[str, list[int]] = defaultdict(list)
    for number in np.argsort(-np.abs(seconds), kind="stable")[: np.count_nonzero(seconds)]:
        alike[columns[number].meaning].append(number)
    drivers = [
        Driver(columns[group[0]].name, meaning, float(seconds[group].sum()))
        for meaning, group in alike.items()
    ]
    return sorted(drivers, key=lambda driver: -abs(driver.seconds))[:_DRIVERS]


def _in_words(drivers: Sequence[Driver]) -> str:
    told = [f"{driver.meaning} ({driver.seconds:+.0f} s)" for driver in drivers if abs(driver.seconds) >= 0.5]
    return f" The main factors in the queue estimate are {'; '.join(told)}." if told else ""
