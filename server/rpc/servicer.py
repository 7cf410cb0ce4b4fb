"""The RPC handlers. They parse requests, serialize replies and map errors to status codes."""

import logging
import time
from collections.abc import Callable
from typing import TypeVar

import grpc
from google.protobuf.message import DecodeError, Message

from fabroute.server.calls import Call, Reply
from fabroute.server.errors import STATUS_CODES, Malformed
from fabroute.server.live.advisor import Advisor
from fabroute.server.observability.logs import fields
from fabroute.server.observability.metrics import Metrics
from fabroute.server.routing.answer import Answer, FallbackReason, Outcome
from fabroute.server.rpc import requests, responses
from fabroute.v1 import routing_pb2 as pb

SERVICE = pb.DESCRIPTOR.services_by_name["RoutingService"].full_name

# gRPC reports "no deadline" as a deadline in the far future.
_NO_DEADLINE_SECONDS = 1e9
_LOGGED_AS = {None: "selected a route", FallbackReason.TRIAL_CONTROL: "left the route to the MCS"}

_Request = TypeVar(
    "_Request",
    pb.ScoreCandidatesRequest,
    pb.SelectRouteRequest,
    pb.ListDeliveriesRequest,
    pb.CancelCommandRequest,
)

log = logging.getLogger(__name__)


class Servicer:
    def __init__(self, advisor: Advisor, metrics: Metrics, always_shadow: bool) -> None:
        self._advisor = advisor
        self._metrics = metrics
        self._always_shadow = always_shadow

    def add_to(self, server: grpc.Server) -> None:
        """Register the handlers directly, because the generated stubs answer an unparsable request with
        INTERNAL.
        """
        handlers = {
            "ScoreCandidates": self._handler(
                "ScoreCandidates", pb.ScoreCandidatesRequest, requests.score_call, self._scores
            ),
            "SelectRoute": self._handler(
                "SelectRoute",
                pb.SelectRouteRequest,
                lambda message: requests.select_call(message, self._always_shadow),
                self._selection,
            ),
            "ListDeliveries": self._handler(
                "ListDeliveries",
                pb.ListDeliveriesRequest,
                requests.list_call,
                self._deliveries,
                self._advisor.list_deliveries,
            ),
            "CancelCommand": self._handler(
                "CancelCommand", pb.CancelCommandRequest, requests.cancel_call, self._cancelled, self._cancel
            ),
        }
        server.add_generic_rpc_handlers([grpc.method_handlers_generic_handler(SERVICE, handlers)])

    def _handler(
        self,
        rpc: str,
        request_type: type[_Request],
        to_call: Callable[[_Request], Call],
        respond: Callable[[Call, Reply], bytes],
        answer: Callable[[Call, float | None], Reply] | None = None,
    ) -> "grpc.RpcMethodHandler[bytes, bytes]":
        metrics, routes = self._metrics, answer is None
        answer = answer or self._advisor.answer
        answered, latency = metrics.calls.labels(rpc, "OK"), metrics.call_seconds.labels(rpc)

        def handle(data: bytes, context: grpc.ServicerContext) -> bytes:
            started, message = time.monotonic(), request_type()
            try:
                _parse(message, data)
                call, left = to_call(message), context.time_remaining()
                reply = answer(call, left if left < _NO_DEADLINE_SECONDS else None)
                replied = time.monotonic()
                response = respond(call, reply)
            except Exception as error:
                code = self._report(rpc, _command_id(message), error)
                context.abort(code, str(error) if type(error) in STATUS_CODES else "See the server's log.")
            finally:
                latency.observe((ended := time.monotonic()) - started)
            if routes:
                metrics.encode_seconds.observe(ended - replied)
            answered.inc()
            if self._advisor.has_reading_to_do:
                context.add_callback(self._advisor.read_ahead)
            return response

        return grpc.unary_unary_rpc_method_handler(handle)

    def _scores(self, call: Call, reply: Reply) -> bytes:
        log.debug("scored", extra=fields(command_id=call.request.command_id, model_id=reply.model_id))
        return responses.score_bytes(reply)

    def _selection(self, call: Call, reply: Reply) -> bytes:
        answer, reason = reply.answer, reply.answer.fallback_reason
        reply.shadow = call.shadow
        self._metrics.answered(answer)
        log.info(
            _LOGGED_AS.get(reason, "fell back"),
            extra=fields(
                command_id=call.request.command_id,
                mode=call.mode.value,
                origin=call.request.origin,
                destination=call.request.destination,
                model_id=reply.model_id,
                outcome=answer.outcome.name.lower(),
                total_seconds=answer.selected and round(answer.selected.total_seconds, 1),
                reason=reason and reason.name.lower(),
                detail=reason and answer.detail,
            ),
        )
        return responses.select_bytes(reply)

    def _deliveries(self, call: Call, reply: Reply) -> bytes:
        log.debug(
            "listed deliveries", extra=fields(deliveries=len(reply.deliveries), model_id=reply.model_id)
        )
        return responses.deliveries_response(reply, self._advisor.polling.give_way).SerializeToString()

    def _cancel(self, call: Call, seconds_left: float | None) -> Reply:
        self._advisor.cancel(call)
        return Reply(Answer(Outcome.FALLBACK), call.request.decision_time)

    def _cancelled(self, call: Call, reply: Reply) -> bytes:
        log.info("cancelled a command", extra=fields(command_id=call.request.command_id))
        return pb.CancelCommandResponse().SerializeToString()

    def _report(self, rpc: str, command_id: str, error: Exception) -> grpc.StatusCode:
        code = STATUS_CODES.get(type(error), grpc.StatusCode.INTERNAL)
        self._metrics.calls.labels(rpc, code.name).inc()
        about = fields(
            rpc=rpc, command_id=command_id[: requests.MAX_ID_CHARACTERS], code=code.name, detail=str(error)
        )
        if code is grpc.StatusCode.INTERNAL:
            log.error("a call failed", exc_info=error, extra=about)
        else:
            log.info("refused a call", extra=about)
        return code


def _command_id(message: requests.AnyRequest) -> str:
    if isinstance(message, pb.ListDeliveriesRequest):
        return ""
    return message.command_id if isinstance(message, pb.CancelCommandRequest) else message.command.command_id


def _parse(message: Message, data: bytes) -> None:
    try:
        message.ParseFromString(data)
    except DecodeError as error:
        message.Clear()
        name = message.DESCRIPTOR.name
        raise Malformed(f"The request is not a {name}, or holds text that is not UTF-8") from error
