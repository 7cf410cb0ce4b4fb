"""Replies as response messages."""

from collections.abc import Callable
from functools import lru_cache
from itertools import repeat

from fabroute.server.calls import Reply
from fabroute.server.live.trial_arms import FABROUTE, USUAL
from fabroute.server.routing.answer import CandidateScore, Explanation, Status
from fabroute.server.routing.records import SECOND
from fabroute.server.routing.state.buckets import telemetry_cutoff
from fabroute.v1 import routing_pb2 as pb

_CACHED_EDGES = 1 << 16
_DELIVERIES_A_STEP = 50
_ARMS = {FABROUTE: pb.ARM_FABROUTE, USUAL: pb.ARM_USUAL}


def score_response(reply: Reply) -> pb.ScoreCandidatesResponse:
    response = pb.ScoreCandidatesResponse()
    _fill_basis(response.basis, reply)
    for score in reply.answer.candidates:
        _fill_score(response.candidates.add(), score)
    return response


def select_response(reply: Reply) -> pb.SelectRouteResponse:
    answer = reply.answer
    response = pb.SelectRouteResponse(
        outcome=pb.Outcome.ValueType(answer.outcome), detail=answer.detail, shadow=reply.shadow
    )
    _fill_basis(response.basis, reply)
    if answer.fallback_reason is not None:
        response.fallback_reason = pb.FallbackReason.ValueType(answer.fallback_reason)
    if reply.arm is not None:
        response.arm, response.trial_id = _ARMS[reply.arm], reply.trial_id or 0
    for score in answer.candidates:
        message = response.candidates.add()
        _fill_score(message, score)
        if score is answer.selected:
            response.selected.CopyFrom(message)
    return response


def deliveries_response(reply: Reply, give_way: Callable[[], None]) -> pb.ListDeliveriesResponse:
    """`give_way` is called regularly, because a long list takes as long to build as several routing calls."""
    response = pb.ListDeliveriesResponse()
    _fill_basis(response.basis, reply)
    for number, delivery in enumerate(reply.deliveries):
        if number % _DELIVERIES_A_STEP == 0:
            give_way()
        command, message = delivery.command, response.deliveries.add(late=delivery.late)
        message.command_id, message.carrier_id = command.command_id, command.carrier_id or ""
        message.route.nodes.extend(command.route)
        if delivery.expected_at is not None and delivery.p90_at is not None:
            message.expected_arrival.FromMicroseconds(delivery.expected_at)
            message.p90_arrival.FromMicroseconds(delivery.p90_at)
        if reroute := delivery.reroute:
            message.reroute.route.nodes.extend(reroute.route)
            message.reroute.saving_seconds, message.reroute.reason = reroute.saving_seconds, reroute.reason
    return response


def score_bytes(reply: Reply) -> bytes:
    return score_response(reply).SerializeToString()


def select_bytes(reply: Reply) -> bytes:
    return select_response(reply).SerializeToString()


def _fill_basis(basis: pb.Basis, reply: Reply) -> None:
    if reply.model_id is not None:
        basis.model_id = reply.model_id
        basis.risk_thresholds.extend(reply.risk_thresholds)
    if unknown := reply.unknown_closed:
        basis.unknown_closed.nodes.extend(sorted(unknown.nodes))
        basis.unknown_closed.edges.extend(
            pb.Edge(from_node=start, to_node=end) for start, end in sorted(unknown.edges)
        )
        basis.unknown_closed.devices.extend(sorted(unknown.devices))
    seconds, microseconds = divmod(reply.decision_time, SECOND)
    basis.decision_time.seconds = seconds
    basis.decision_time.nanos = microseconds * 1000
    basis.telemetry_cutoff.seconds = telemetry_cutoff(reply.decision_time) // SECOND


def _fill_score(message: pb.CandidateScore, score: CandidateScore) -> None:
    message.path.nodes.extend(score.path)
    message.status = pb.CandidateStatus.ValueType(score.status)
    if score.status is not Status.SCORED:
        message.status_detail = score.status_detail
        return
    message.queue_seconds = score.queue_seconds
    message.transfer_seconds = score.transfer_seconds
    message.total_seconds = score.total_seconds
    message.risks.extend(score.risks)
    message.total_p90_seconds = score.total_p90_seconds
    message.delay_to_others_seconds = score.delay_to_others_seconds
    if score.miss_probability is not None:
        message.miss_probability = score.miss_probability
    if score.explanation is not None:
        _fill_explanation(message.explanation, score.explanation)
    # Concatenated protobuf messages merge, and one parse is faster than setting three strings for each edge.
    edges = map(_with_one_edge, score.path, score.path[1:], score.edge_devices or repeat(""))
    message.MergeFromString(b"".join(edges))
    times_seen = score.edge_times_seen or [0] * len(score.edge_risks)
    figures = score.edge_queue_seconds, score.edge_transfer_seconds, times_seen, score.edge_risks
    for edge, queue, transfer, seen, risks in zip(message.edges[:], *figures, strict=True):
        edge.queue_seconds, edge.transfer_seconds, edge.times_seen = queue, transfer, seen
        edge.risks.extend(risks)


@lru_cache(_CACHED_EDGES)
def _with_one_edge(from_node: str, to_node: str, device: str) -> bytes:
    """Return a serialized CandidateScore with the fields of one edge that never change between calls."""
    edge = pb.EdgeScore(edge=pb.Edge(from_node=from_node, to_node=to_node), device=device)
    return pb.CandidateScore(edges=[edge]).SerializeToString()


def _fill_explanation(message: pb.Explanation, explanation: Explanation) -> None:
    message.bottleneck_edge.from_node, message.bottleneck_edge.to_node = explanation.bottleneck_edge
    message.bottleneck_device = explanation.bottleneck_device
    message.bottleneck_queue_seconds = explanation.bottleneck_queue_seconds
    message.summary, message.usual_route = explanation.summary, explanation.usual_route
    for driver in explanation.drivers:
        message.drivers.add(feature=driver.feature, meaning=driver.meaning, seconds=driver.seconds)
