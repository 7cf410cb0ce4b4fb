"""From candidate paths to their scores: times, risks, promises and the price of holding others up."""

from collections.abc import Sequence

import numpy as np

from fabroute.server.routing.answer import CandidateScore, Status
from fabroute.server.routing.candidates.tolls import tolls
from fabroute.server.routing.compiled import Flags, Floats, Matrix
from fabroute.server.routing.explanation import explain
from fabroute.server.routing.model import Model
from fabroute.server.routing.network.paths import Paths
from fabroute.server.routing.prediction.delivery_promises import recent_delays
from fabroute.server.routing.prediction.queue_terms import CLOSURE, FORECAST, STOPPAGE, column
from fabroute.server.routing.records import SECOND
from fabroute.server.routing.request import Request
from fabroute.server.routing.settings import PolicySettings
from fabroute.server.routing.state.device_health import long_repair
from fabroute.server.routing.state.live_transfers import moves_since
from fabroute.server.routing.state.plant_state import PlantState
from fabroute.server.routing.state.situation import Situation

# The standard deviation of an undriven edge's estimated time, as a share of it.
_UNDRIVEN_DOUBT = 0.3
_P90_DEVIATIONS = 1.28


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
    graph, index = model.reference.graph, model.encoder.column_index
    edges, starts = paths.edges, paths.bounds[:-1]
    features = model.encoder.encode(request, request.decision_time, paths, state, situation=now)
    queue, transfer, risks = model.predictor.predict(features, edges)
    since_built = moves_since(
        state.ledger.finishes.rows,
        max(model.until, request.decision_time - model.reference.expiry),
        request.decision_time,
        edges,
        len(graph.edges),
    )
    times_seen = graph.edge_count[edges] + since_built
    closure, repair = column(features, index, CLOSURE), column(features, index, STOPPAGE)
    repair *= model.predictor.fitted.queue_terms.stoppage_weight
    doubt = _UNDRIVEN_DOUBT * transfer * (times_seen == 0)
    p90s, misses = _promises(
        model, request, now, paths, features, queue - closure, transfer, closure, repair, doubt
    )
    spreads = _spreads(model, paths, queue - closure - repair, transfer, np.hypot(repair, doubt))

    support = features[:, index["dynamic_support"]]
    delays = _delays_to_others(model, policy, request, now, paths, features, transfer)
    through_full = np.zeros(len(edges)) if full is None else full[graph.edge_to[edges]]
    too_long = closure > policy.longest_closure_wait_minutes * 60
    sums = np.add.reduceat(
        np.array([queue, transfer, delays, support, through_full, too_long]), starts, axis=1
    ).T.tolist()
    worst_risks = np.maximum.reduceat(risks, starts).tolist()
    explanations = explain(model, paths, features, queue, now.health) if request.explain else None

    bounds, edge_risks, extras = paths.bounds.tolist(), risks.tolist(), request.destinations
    queues, transfers = queue.tolist(), transfer.tolist()
    counts, deviations = times_seen.tolist(), spreads.tolist()
    devices = [graph.device_names[edge] for edge in edges.tolist()]
    scores = []
    for number, (route, p90) in enumerate(zip(routes, p90s.tolist(), strict=True)):
        first, end = bounds[number], bounds[number + 1]
        waiting, moving, delay, supported, full_nodes, closed = sums[number]
        if closed:
            row = first + int(np.argmax(too_long[first:end]))
            reason = state.closed_edges.reason(edges.item(row), request.decision_time)
            scores.append(CandidateScore(route, Status.INFEASIBLE, reason))
        elif supported / (end - first) < policy.min_dynamic_support - 1e-6:
            weakest = graph.edges[edges[first + int(np.argmin(support[first:end]))]]
            detail = "too few nodes along it send telemetry, fewest around edge {}>{}".format(*weakest)
            scores.append(CandidateScore(route, Status.UNSUPPORTED, detail))
        else:
            scores.append(
                CandidateScore(
                    route,
                    Status.SCORED,
                    queue_seconds=waiting,
                    transfer_seconds=moving,
                    total_seconds=waiting + moving,
                    risks=worst_risks[number],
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
                    full_nodes=int(full_nodes),
                )
            )
    return scores


def _delays_to_others(
    model: Model,
    policy: PolicySettings,
    request: Request,
    now: Situation,
    paths: Paths,
    features: Matrix,
    transfer: Floats,
) -> Floats:
    """A carrier owes nothing to those that the device would let it pass: the site has ranked them lower."""
    index, weight = model.encoder.column_index, policy.delay_to_others_weight
    held_up = column(features, index, "held_up_per_server")
    share = held_up / column(features, index, "commands_per_server").clip(1e-9)
    moving, waiting = tolls(weight, held_up, column(features, index, "usual_utilisation"))
    delays: Floats = moving * transfer + share * waiting * column(features, index, FORECAST)
    if request.alternatives:
        # Carriers that end at one node hold each other up there, whichever devices bring them.
        last = paths.bounds[1:] - 1
        delays[last] += (
            weight * transfer[last] * now.bound_for[model.reference.graph.edge_to[paths.edges[last]]]
        )
    return delays


def _promises(
    model: Model,
    request: Request,
    now: Situation,
    paths: Paths,
    features: Matrix,
    queue: Floats,
    transfer: Floats,
    closure: Floats,
    repair: Floats,
    doubt: Floats,
) -> tuple[Floats, Floats | None]:
    """The wait for a closure is sure, so it only shifts a promise. A repair or an undriven edge widens it."""
    index, starts = model.encoder.column_index, paths.bounds[:-1]
    sure = np.add.reduceat(closure, starts)
    wider = _P90_DEVIATIONS * np.sqrt(np.add.reduceat(doubt**2, starts))
    if repair.any():
        device = model.reference.graph.edge_device[paths.edges]
        long = long_repair(
            now.health.out_chance[device],
            now.health.out_seconds[device],
            column(features, index, "lead_time"),
        )
        wider += np.maximum.reduceat(np.maximum(long - repair, 0.0) * (repair > 0), starts)
    left = None if request.deadline is None else (request.deadline - request.decision_time) / SECOND - sure
    p90s, misses = model.promises.promise(
        queue, transfer, paths.bounds, left, recent_delays(features, index), wider
    )
    return p90s + sure, misses


def _spreads(model: Model, paths: Paths, queue: Floats, transfer: Floats, others: Floats) -> Floats:
    """Each edge's standard deviation. A queue is a sum of moves, each as uncertain as it is long."""
    learned = model.reference.usual.edge_spread
    own = transfer * (learned[paths.edges] if len(learned) else _UNDRIVEN_DOUBT)
    spreads: Floats = np.sqrt(own**2 + queue.clip(0) * np.minimum(queue, transfer).clip(0) + others**2)
    return spreads
