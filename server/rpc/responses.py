"""Replies as response messages, in wire format.

Building a message for each of a hundred edges would be an eighth of a call. So edge scores are packed
directly, and joined to the rest by protobuf's rule that concatenated messages merge.
"""

from functools import cache, lru_cache
from itertools import chain, repeat
from struct import Struct

from fabroute.server.calls import Reply
from fabroute.server.routing.answer import CandidateScore, Explanation, Status
from fabroute.server.routing.records import SECOND
from fabroute.server.routing.state.buckets import telemetry_cutoff
from fabroute.v1 import routing_pb2 as pb

_CACHED_EDGES = 1 << 16
# A field's key on the wire is its number, and then whether it is a double or has a length.
_DOUBLE, _SIZED = 1, 2
_QUEUE = pb.EdgeScore.QUEUE_SECONDS_FIELD_NUMBER << 3 | _DOUBLE
_TRANSFER = pb.EdgeScore.TRANSFER_SECONDS_FIELD_NUMBER << 3 | _DOUBLE
_RISKS = pb.EdgeScore.RISKS_FIELD_NUMBER << 3 | _SIZED


def score_bytes(reply: Reply) -> bytes:
    head = pb.ScoreCandidatesResponse()
    _fill_basis(head.basis, reply)
    number = head.CANDIDATES_FIELD_NUMBER
    return head.SerializeToString() + b"".join([_field(number, _score(s)) for s in reply.answer.candidates])


def select_bytes(reply: Reply) -> bytes:
    answer = reply.answer
    head = pb.SelectRouteResponse(outcome=pb.Outcome.ValueType(answer.outcome), detail=answer.detail)
    _fill_basis(head.basis, reply)
    if answer.fallback_reason is not None:
        head.fallback_reason = pb.FallbackReason.ValueType(answer.fallback_reason)
    parts, candidates = [head.SerializeToString()], head.CANDIDATES_FIELD_NUMBER
    for score in answer.candidates:
        encoded = _score(score)
        parts.append(_field(candidates, encoded))
        if score is answer.selected:
            parts.append(_field(head.SELECTED_FIELD_NUMBER, encoded))
    return b"".join(parts)


def select_response(reply: Reply) -> pb.SelectRouteResponse:
    return pb.SelectRouteResponse.FromString(select_bytes(reply))


def _field(number: int, message: bytes) -> bytes:
    """The key, the length in groups of seven bits, and the message."""
    head, length = [number << 3 | _SIZED], len(message)
    while length > 0x7F:
        head.append(length & 0x7F | 0x80)
        length >>= 7
    return bytes([*head, length]) + message


def _fill_basis(basis: pb.Basis, reply: Reply) -> None:
    if reply.model_id is not None:
        basis.model_id = reply.model_id
        basis.risk_thresholds.extend(reply.risk_thresholds)
    seconds, microseconds = divmod(reply.decision_time, SECOND)
    basis.decision_time.seconds = seconds
    basis.decision_time.nanos = microseconds * 1000
    basis.telemetry_cutoff.seconds = telemetry_cutoff(reply.decision_time) // SECOND


def _score(score: CandidateScore) -> bytes:
    message = pb.CandidateScore()
    message.path.nodes.extend(score.path)
    message.status = pb.CandidateStatus.ValueType(score.status)
    if score.status is not Status.SCORED:
        message.status_detail = score.status_detail
        return message.SerializeToString()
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
    return message.SerializeToString() + _edge_scores(score)


def _edge_scores(score: CandidateScore) -> bytes:
    levels = len(score.risks)
    heads = map(_before_figures, score.path, score.path[1:], repeat(levels))
    figures = map(
        _figures(levels).pack,
        *(repeat(_QUEUE), score.edge_queue_seconds),
        *(repeat(_TRANSFER), score.edge_transfer_seconds),
        *(repeat(_RISKS), repeat(8 * levels), *zip(*score.edge_risks, strict=True)),
    )
    return b"".join(chain.from_iterable(zip(heads, figures, strict=True)))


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
