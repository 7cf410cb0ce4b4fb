"""Request messages, checked against the stated limits and turned into calls."""

import math
from collections.abc import Sequence, Sized

from google.protobuf.timestamp_pb2 import Timestamp

from fabroute.server.calls import Call, Mode
from fabroute.server.errors import Malformed
from fabroute.server.routing.deliveries.delivery import MAX_DELIVERIES, Poll
from fabroute.server.routing.records import SECOND
from fabroute.server.routing.request import Alternative, Closures, Request
from fabroute.server.routing.settings import Rule
from fabroute.v1 import routing_pb2 as pb

AnyRequest = (
    pb.ScoreCandidatesRequest | pb.SelectRouteRequest | pb.ListDeliveriesRequest | pb.CancelCommandRequest
)

MAX_MESSAGE_BYTES = 1 << 20
MAX_CANDIDATES = 64
MAX_PATH_NODES = 1025
MAX_ID_CHARACTERS = 256
MAX_CLOSURES = 10_000
MAX_ALTERNATIVES = 256

# In seconds since 1970. Some clients write "no limit" as the last moment a Timestamp can hold.
_DECISION_TIMES = range(0, 7_258_118_400), "1970 to 2199"
_DEADLINES = range(0, 253_402_300_800), "1970 to 9999"

_RULES: dict[int, Rule | None] = {
    pb.SELECTION_RULE_UNSPECIFIED: None,
    pb.SELECTION_RULE_BALANCED: "balanced",
    pb.SELECTION_RULE_STRICT: "strict",
}
_NOTHING_CLOSED = Closures()


def score_call(message: pb.ScoreCandidatesRequest) -> Call:
    return _call(message, Mode.SCORE)


def select_call(message: pb.SelectRouteRequest, always_shadow: bool = False) -> Call:
    shadow = message.shadow or always_shadow
    call = _call(message, Mode.DRY_RUN if message.dry_run else Mode.SHADOW if shadow else Mode.LIVE)
    call.shadow = shadow
    if message.HasField("risk_tolerance"):
        if not 0 <= message.risk_tolerance <= 1:
            raise Malformed(f"risk_tolerance must be from 0 to 1, not {message.risk_tolerance}")
        call.request.risk_tolerance = message.risk_tolerance
    if message.rule not in _RULES:
        raise Malformed(f"rule {message.rule} is not a SelectionRule that this server knows")
    call.request.rule = _RULES[message.rule]
    return call


def list_call(message: pb.ListDeliveriesRequest) -> Call:
    _at_most(MAX_DELIVERIES, message.command_ids, "command_ids")
    poll = Poll(0, message.reroutes_only, frozenset(_ids(message.command_ids, "command_ids")))
    return _timed(Call(Request("", "", "", 0), Mode.LIST, poll=poll), message)


def cancel_call(message: pb.CancelCommandRequest) -> Call:
    return _timed(Call(Request(_id(message.command_id, "command_id"), "", "", 0), Mode.LIVE), message)


def _call(message: pb.ScoreCandidatesRequest | pb.SelectRouteRequest, mode: Mode) -> Call:
    if not message.HasField("command"):
        raise Malformed("command is missing: give its command_id, origin and destination")
    command = message.command
    request = Request(
        command_id=_id(command.command_id, "command.command_id", required=mode.logged),
        origin=_id(command.origin, "command.origin"),
        destination=_id(command.destination, "command.destination"),
        decision_time=0,
        carrier_type=_id(command.carrier_type, "command.carrier_type", required=False) or None,
        priority=command.priority if command.HasField("priority") else None,
        visited=_path(command.visited, "command.visited"),
        current_route=_path(command.current_route.nodes, "command.current_route.nodes"),
        closed=_closures(message.closed) if message.HasField("closed") else _NOTHING_CLOSED,
        explain=message.explain,
        carrier_id=_id(command.carrier_id, "command.carrier_id", required=False) or None,
    )
    if request.origin == request.destination:
        raise Malformed("command.destination is the same node as command.origin: there is nothing to route")
    if command.alternatives:
        request.alternatives = _alternatives(command.alternatives, request.origin)
    if command.HasField("deadline"):
        request.deadline = _time(command.deadline, "command.deadline", *_DEADLINES)
    _at_most(MAX_CANDIDATES, message.candidates, "candidates")
    request.candidates = [
        _path(path.nodes, f"candidates[{index}].nodes") for index, path in enumerate(message.candidates)
    ]
    return _timed(Call(request, mode), message)


def _timed(call: Call, message: AnyRequest) -> Call:
    if message.HasField("decision_time"):
        call.request.decision_time = _time(message.decision_time, "decision_time", *_DECISION_TIMES)
    else:
        call.at_present = True
    return call


def _id(text: str, field: str, required: bool = True) -> str:
    if required and not text:
        raise Malformed(f"{field} is empty")
    if len(text) > MAX_ID_CHARACTERS:
        raise Malformed(f"{field} has {len(text)} characters, and the limit is {MAX_ID_CHARACTERS}")
    if "\0" in text:
        raise Malformed(f"{field} holds a NUL character")
    return text


def _ids(texts: Sequence[str], field: str) -> tuple[str, ...]:
    ids = tuple(texts)
    # Paths are long and nearly always valid, so look for the bad id only if the quick check fails.
    if ids and (not all(ids) or max(map(len, ids)) > MAX_ID_CHARACTERS or "\0" in "".join(ids)):
        for index, text in enumerate(ids):
            _id(text, f"{field}[{index}]")
    return ids


def _path(nodes: Sequence[str], field: str) -> tuple[str, ...]:
    _at_most(MAX_PATH_NODES, nodes, field)
    return _ids(nodes, field)


def _at_most(limit: int, entries: Sized, field: str) -> None:
    if len(entries) > limit:
        raise Malformed(f"{field} has {len(entries)} entries, and the limit is {limit}")


def _alternatives(given: Sequence[pb.Alternative], origin: str) -> tuple[Alternative, ...]:
    _at_most(MAX_ALTERNATIVES, given, "command.alternatives")
    for index, alternative in enumerate(given):
        field = f"command.alternatives[{index}]"
        _id(alternative.node, f"{field}.node")
        if not math.isfinite(alternative.extra_seconds):
            raise Malformed(f"{field}.extra_seconds must be a finite number, not {alternative.extra_seconds}")
    # An MCS may list a whole zone that includes the origin. Drop it, since no route ends where it starts.
    return tuple(Alternative(each.node, each.extra_seconds) for each in given if each.node != origin)


def _closures(closed: pb.Closures) -> Closures:
    _at_most(MAX_CLOSURES, closed.nodes, "closed.nodes")
    _at_most(MAX_CLOSURES, closed.edges, "closed.edges")
    _at_most(MAX_CLOSURES, closed.devices, "closed.devices")
    return Closures(
        nodes=frozenset(_ids(closed.nodes, "closed.nodes")),
        edges=frozenset(
            (
                _id(edge.from_node, f"closed.edges[{index}].from_node"),
                _id(edge.to_node, f"closed.edges[{index}].to_node"),
            )
            for index, edge in enumerate(closed.edges)
        ),
        devices=frozenset(_ids(closed.devices, "closed.devices")),
    )


def _time(stamp: Timestamp, field: str, allowed: range, years: str) -> int:
    if stamp.seconds not in allowed or not 0 <= stamp.nanos < 1_000_000_000:
        raise Malformed(
            f"{field} must be a time in the years {years}, "
            f"not seconds={stamp.seconds} and nanos={stamp.nanos}"
        )
    return stamp.seconds * SECOND + stamp.nanos // 1000
