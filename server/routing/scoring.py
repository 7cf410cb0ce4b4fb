"""From candidate paths to their scores: times, risks, promises and the price of holding others up."""

from collections.abc import Sequence

import numpy as np

from fabroute.server.routing.answer import CandidateScore, Status
from fabroute.server.routing.compiled import Flags
from fabroute.server.routing.explanation import explain
from fabroute.server.routing.model import Model
from fabroute.server.routing.network.paths import Paths
from fabroute.server.routing.prediction import path_figures as figures
from fabroute.server.routing.prediction.delivery_promises import recent_delays
from fabroute.server.routing.prediction.queue_terms import CLOSURE
from fabroute.server.routing.records import SECOND
from fabroute.server.routing.request import Request
from fabroute.server.routing.settings import PolicySettings
from fabroute.server.routing.state.plant_state import PlantState
from fabroute.server.routing.state.situation import Situation

_NONE_FULL = np.zeros(0, bool)


def score_paths(
    model: Model,
    policy: PolicySettings,
    request: Request,
    state: PlantState,
    now: Situation,
    full: Flags | None,
    routes: Sequence[Sequence[str]],
    paths: Paths,
) -> list[CandidateScore]:
    reference, index, moment, edges = (
        model.reference,
        model.encoder.column_index,
        request.decision_time,
        paths.edges,
    )
    graph = reference.graph
    features = model.encoder.encode(request, moment, paths, state, situation=now)
    queue, transfer, risks = model.predictor.predict(features, edges)
    since_built = state.ledger.finishes.moves_since(max(model.until, moment - reference.expiry), moment)
    totals, open_queue, spreads, times_seen = figures.path_figures(
        features, figures.columns_read(index), *paths, queue, transfer, risks, graph.edge_count, since_built,
        reference.usual.edge_spread, graph.edge_device, graph.edge_to, now.health.out_chance,
        now.health.out_seconds, _NONE_FULL if full is None else full, now.bound_for,
        float(model.predictor.fitted.queue_terms.stoppage_weight), float(policy.delay_to_others_weight),
        bool(request.alternatives),
    )  # fmt: skip
    left = None
    if request.deadline is not None:
        left = (request.deadline - moment) / SECOND - totals[:, figures.CLOSED_FOR]
    p90s, misses = model.promises.promise(
        open_queue, transfer, paths.bounds, left, recent_delays(features, index), totals[:, figures.WIDER]
    )
    explanations = explain(model, paths, features, queue, now.health) if request.explain else None

    bounds, edge_risks, extras = paths.bounds.tolist(), risks.tolist(), request.destinations
    queues, transfers = queue.tolist(), transfer.tolist()
    counts, deviations = times_seen.tolist(), spreads.tolist()
    devices = list(map(graph.device_names.__getitem__, edges.tolist()))
    longest_closure = policy.longest_closure_wait_minutes * 60
    scores = []
    for number, (route, total, p90) in enumerate(zip(routes, totals.tolist(), p90s.tolist(), strict=True)):
        first, end = bounds[number], bounds[number + 1]
        if total[figures.LONGEST_CLOSURE] > longest_closure:
            row = first + int(np.argmax(features[first:end, index[CLOSURE]].astype(float) > longest_closure))
            reason = state.closed_edges.reason(edges.item(row), moment)
            scores.append(CandidateScore(route, Status.INFEASIBLE, reason))
        elif total[figures.SUPPORT] / (end - first) < policy.min_dynamic_support - 1e-6:
            row = first + int(np.argmin(features[first:end, index["dynamic_support"]]))
            detail = "too few nodes along it send telemetry, fewest around edge {}>{}"
            scores.append(CandidateScore(route, Status.UNSUPPORTED, detail.format(*graph.edges[edges[row]])))
        else:
            scores.append(
                CandidateScore(
                    route,
                    Status.SCORED,
                    queue_seconds=total[figures.QUEUE],
                    transfer_seconds=total[figures.TRANSFER],
                    total_seconds=total[figures.QUEUE] + total[figures.TRANSFER],
                    risks=total[figures.RISKS :],
                    total_p90_seconds=p90 + total[figures.CLOSED_FOR],
                    miss_probability=None if misses is None else misses.item(number),
                    delay_to_others_seconds=total[figures.DELAY],
                    edge_queue_seconds=queues[first:end],
                    edge_transfer_seconds=transfers[first:end],
                    edge_risks=edge_risks[first:end],
                    explanation=explanations[number] if explanations else None,
                    edge_devices=devices[first:end],
                    edge_times_seen=counts[first:end],
                    edge_spreads=deviations[first:end],
                    extra_seconds=extras.get(route[-1], 0.0),
                    full_nodes=int(total[figures.FULL_NODES]),
                )
            )
    return scores
