"""From candidate paths to their scores: times, risks, promises and the delay to others."""

from collections.abc import Sequence

import numpy as np

from fabroute.server.routing.answer import CandidateScore, Status
from fabroute.server.routing.compiled import Floats
from fabroute.server.routing.cost import Prices
from fabroute.server.routing.explanation import explain
from fabroute.server.routing.model import Model
from fabroute.server.routing.network.paths import Paths
from fabroute.server.routing.prediction.delivery_promises import delay_columns, recent_delays
from fabroute.server.routing.prediction.path_figures import Margins, PathFigures, Surroundings, path_figures
from fabroute.server.routing.records import SECOND
from fabroute.server.routing.request import Request
from fabroute.server.routing.settings import PolicySettings
from fabroute.server.routing.state.in_flight.drift import Drift, margin_unit
from fabroute.server.routing.state.picture import Picture
from fabroute.server.routing.state.plant_state import PlantState


class Estimates:
    """The times, risks and promises of a set of paths, corrected for drift. Evaluation uses it too."""

    def __init__(
        self,
        model: Model,
        policy: PolicySettings,
        request: Request,
        state: PlantState,
        picture: Picture,
        paths: Paths,
        drift: Drift,
    ) -> None:
        """`picture` is the state's, without the request's command."""
        self._model, self._paths = model, paths
        self._drift = drift = drift if policy.correct_drift else Drift()
        self.features, self.load = model.encoder.encode_in(picture, request, paths, state)
        self.predicted = model.predictor.predict(self.features, paths.edges)
        around = Surroundings(
            Prices.of(request, policy),
            picture.outlook,
            picture.moves_since(model.until),
            picture.into_full,
            picture.bound_for
            if request.alternatives
            else np.zeros(len(model.reference.graph.nodes), np.int64),
            float(model.predictor.fitted.queue_terms.stoppage_weight),
            drift.time_factor,
            model.reference.vehicles.interval if model.reference.vehicles else 0.0,
        )
        promises, columns = model.promises, delay_columns(model.encoder.column_index)
        margins = Margins(promises.p90_weights, float(promises.longest_queue), columns, drift.widening)
        self.figures = PathFigures(
            *path_figures(paths, self.features, self.load, self.predicted, around, margins)
        )

    @property
    def total(self) -> Floats:
        total: Floats = self.figures.totals["queue"] + self.figures.totals["transfer"]
        return total

    def misses(self, seconds_left: Floats | float) -> Floats:
        """Return each path's probability of arriving more than `seconds_left` after the decision."""
        totals, total, promises = self.figures.totals, self.total, self._model.promises
        wider = totals["p90"] - total - totals["corrected"]
        _, misses = promises.promise(
            self.figures.open_queue,
            self.predicted.transfer,
            self._paths.bounds,
            seconds_left - totals["closed_for"] - (total - totals["model_total"]),
            recent_delays(self.features, self._model.encoder.column_index),
            wider,
        )
        assert misses is not None
        if self._drift.deliveries:
            # Whatever widens the margin beyond the corrected one widens every other error too.
            spare = (seconds_left - promises.slack - total) / (1 + wider / totals["corrected"])
            unit = margin_unit(totals["model_total"], totals["fitted"])
            misses = self._drift.misses((spare - totals["fitted"]) / unit, misses)
        return np.where(seconds_left > 0, misses, 1.0)


def score_paths(
    model: Model,
    policy: PolicySettings,
    request: Request,
    state: PlantState,
    picture: Picture,
    routes: Sequence[Sequence[str]],
    paths: Paths,
) -> list[CandidateScore]:
    """`picture` must come from `state`, with the request's own command left out."""
    graph, index, moment, edges = (
        model.reference.graph,
        model.encoder.column_index,
        picture.moment,
        paths.edges,
    )
    estimates = Estimates(model, policy, request, state, picture, paths, picture.drift)
    features, load, figures = estimates.features, estimates.load, estimates.figures
    misses = None if request.deadline is None else estimates.misses((request.deadline - moment) / SECOND)
    explanations = explain(model, paths, features, figures.queue, picture) if request.explain else None

    bounds, extras, top_risks = paths.bounds.tolist(), request.destinations, figures.risks.tolist()
    queues, transfers, edge_risks = (
        each.tolist() for each in (figures.queue, figures.transfer, estimates.predicted.risks)
    )
    counts, deviations = figures.times_seen.tolist(), figures.spreads.tolist()
    devices = list(map(graph.device_names.__getitem__, edges.tolist()))
    longest_wait, support = policy.longest_closure_wait_minutes * 60, features[:, index["dynamic_support"]]
    scores = []
    for number, (route, total) in enumerate(zip(routes, figures.totals.tolist(), strict=True)):
        first, end = bounds[number], bounds[number + 1]
        queue, transfer, delay, full_nodes, longest_closure, _, _, _, model_total, model_p90, p90, _, _ = (
            total
        )
        if longest_closure > longest_wait:
            row = first + int(np.argmax(load["closure_wait"][first:end].astype(float) > longest_wait))
            scores.append(
                CandidateScore(route, Status.INFEASIBLE, picture.closed.reason(edges.item(row), moment))
            )
        elif policy.min_dynamic_support and support[first:end].mean() < policy.min_dynamic_support - 1e-6:
            row = first + int(np.argmin(support[first:end]))
            detail = "too few nodes along it send telemetry, especially around edge {}>{}"
            scores.append(CandidateScore(route, Status.UNSUPPORTED, detail.format(*graph.edges[edges[row]])))
        else:
            scores.append(
                CandidateScore(
                    route,
                    Status.SCORED,
                    queue_seconds=queue,
                    transfer_seconds=transfer,
                    total_seconds=queue + transfer,
                    risks=top_risks[number],
                    total_p90_seconds=p90,
                    miss_probability=None if misses is None else misses.item(number),
                    delay_to_others_seconds=delay,
                    edge_queue_seconds=queues[first:end],
                    edge_transfer_seconds=transfers[first:end],
                    edge_risks=edge_risks[first:end],
                    explanation=explanations[number] if explanations else None,
                    edge_devices=devices[first:end],
                    edge_times_seen=counts[first:end],
                    edge_spreads=deviations[first:end],
                    extra_seconds=extras.get(route[-1], 0.0),
                    full_nodes=full_nodes if policy.avoid_full_nodes else 0,
                    model_seconds=model_total,
                    model_p90_seconds=model_p90,
                )
            )
    return scores
