"""Replies as response messages. Fields are filled in place: building parts and copying them in is slower."""

from functools import cache, lru_cache
from struct import Struct

from fabroute.server.calls import Reply
from fabroute.server.routing.answer import CandidateScore, Explanation, Status
from fabroute.server.routing.buckets import telemetry_cutoff
from fabroute.server.routing.records import SECOND
from fabroute.v1 import routing_pb2 as pb

_CACHED_EDGES = 1 << 16
# The wire format's keys of an EdgeScore's queue_seconds, transfer_seconds and packed risks.
_QUEUE, _TRANSFER, _RISKS = 2 << 3 | 1, 3 << 3 | 1, 4 << 3 | 2


def score_response(reply: Reply) -> pb.ScoreCandidatesResponse:
    response = pb.ScoreCandidatesResponse()
    _fill_basis(response.basis, reply)
    for score in reply.answer.candidates:
        _fill_score(response.candidates.add(), score)
    return response


def select_response(reply: Reply) -> pb.SelectRouteResponse:
    answer = reply.answer
    response = pb.SelectRouteResponse(outcome=pb.Outcome.ValueType(answer.outcome), detail=answer.detail)
    _fill_basis(response.basis, reply)
    if answer.fallback_reason is not None:
        response.fallback_reason = pb.FallbackReason.ValueType(answer.fallback_reason)
    for score in answer.candidates:
        message = response.candidates.add()
        _fill_score(message, score)
        if score is answer.selected:
            response.selected.CopyFrom(message)
    return response


def _fill_basis(basis: pb.Basis, reply: Reply) -> None:
    if reply.model_id is not None:
        basis.model_id = reply.model_id
        basis.risk_thresholds.extend(reply.risk_thresholds)
    seconds, microseconds = divmod(reply.decision_time, SECOND)
    basis.decision_time.seconds = seconds
    basis.decision_time.nanos = microseconds * 1000
    basis.telemetry_cutoff.seconds = telemetry_cutoff(reply.decision_time) // SECOND


def _fill_score(message: pb.CandidateScore, score: CandidateScore) -> None:
    path = score.path
    message.path.nodes.extend(path)
    message.status = pb.CandidateStatus.ValueType(score.status)
    message.status_detail = score.status_detail
    if score.status is not Status.SCORED:
        return
    message.queue_seconds = score.queue_seconds
    message.transfer_seconds = score.transfer_seconds
    message.total_seconds = score.total_seconds
    message.risks.extend(score.risks)
    message.total_p90_seconds = score.total_p90_seconds
    message.delay_to_others_seconds = score.delay_to_others_seconds
    if score.miss_probability is not None:
        message.miss_probability = score.miss_probability
    message.MergeFromString(_edge_scores(score))
    if score.explanation is not None:
        _fill_explanation(message.explanation, score.explanation)


def _edge_scores(score: CandidateScore) -> bytes:
    """In wire format, which is several times quicker than a message for each of a hundred edges."""
    levels = len(score.risks)
    pack, risk_bytes = _figures(levels).pack, 8 * levels
    parts = []
    for from_node, to_node, queue, transfer, risks in zip(
        score.path[:-1],
        score.path[1:],
        score.edge_queue_seconds,
        score.edge_transfer_seconds,
        score.edge_risks,
        strict=True,
    ):
        parts.append(_before_figures(from_node, to_node, levels))
        parts.append(pack(_QUEUE, queue, _TRANSFER, transfer, _RISKS, risk_bytes, *risks))
    return b"".join(parts)


@cache
def _figures(levels: int) -> Struct:
    """The risks' length fits in one byte, as there are at most eight levels."""
    return Struct(f"<BdBdBB{levels}d")


@lru_cache(_CACHED_EDGES)
def _before_figures(from_node: str, to_node: str, levels: int) -> bytes:
    edge = pb.Edge(from_node=from_node, to_node=to_node)
    sample = pb.EdgeScore(edge=edge, queue_seconds=1, transfer_seconds=1, risks=[1] * levels)
    return pb.CandidateScore(edges=[sample]).SerializeToString()[: -_figures(levels).size]


def _fill_explanation(message: pb.Explanation, explanation: Explanation) -> None:
    message.bottleneck_edge.from_node, message.bottleneck_edge.to_node = explanation.bottleneck_edge
    message.bottleneck_device = explanation.bottleneck_device
    message.bottleneck_queue_seconds = explanation.bottleneck_queue_seconds
    message.summary = explanation.summary
    for driver in explanation.drivers:
        message.drivers.add(feature=driver.feature, meaning=driver.meaning, seconds=driver.seconds)
