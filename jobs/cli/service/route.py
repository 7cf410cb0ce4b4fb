"""`fabroute route`."""

import math
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Annotated

import grpc
import typer
from sqlalchemy import Engine

from fabroute.jobs.cli.answers import answer_as_json, show_answer
from fabroute.jobs.cli.console import JsonFlag, database, out, print_json, warn
from fabroute.jobs.cli.time_options import parse_time
from fabroute.jobs.moments import site_timezone, zone_warning
from fabroute.jobs.rebuild.log_loading import newest_data
from fabroute.jobs.settings import Settings, load_settings
from fabroute.jobs.wording import did_you_mean
from fabroute.server.calls import Call
from fabroute.server.routing.answer import FallbackReason
from fabroute.server.rpc.client import open_channel
from fabroute.server.rpc.requests import select_call
from fabroute.server.rpc.responses import select_response
from fabroute.storage.errors import FabrouteError
from fabroute.storage.ingest.inspection import stored_names
from fabroute.storage.reads import plant_log
from fabroute.storage.reads.plant_map import equipment_ports
from fabroute.v1 import routing_pb2 as pb
from fabroute.v1.routing_pb2_grpc import RoutingServiceStub

_SERVER_SECONDS = 30
_LOCAL_SECONDS = 300


def route(
    origin: Annotated[str, typer.Argument(help="The node where the carrier is.")],
    destination: Annotated[str, typer.Argument(help="The node it must reach.")],
    at: Annotated[
        str | None,
        typer.Option(
            metavar="TIME",
            help="Decide as of this time, or '2h ago'. It is in the site's zone unless it names one. "
            "Default: now, or the end of the log if its feeds have stopped.",
        ),
    ] = None,
    deadline: Annotated[str | None, typer.Option(metavar="TIME", help="When it must have arrived.")] = None,
    priority: Annotated[
        int | None,
        typer.Option(min=-(2**31), max=2**31 - 1, show_default=False, help="Higher is more urgent."),
    ] = None,
    carrier_type: Annotated[
        str | None, typer.Option(help="The carrier's type, as the log writes it.")
    ] = None,
    explain: Annotated[bool, typer.Option("--explain", help="Say where each route waits, and why.")] = False,
    server: Annotated[
        str | None, typer.Option(metavar="HOST:PORT", help="Ask this running server, not the database.")
    ] = None,
    tls_ca: Annotated[
        Path | None, typer.Option(help="The authority that signed the server's certificate.")
    ] = None,
    tls_certificate: Annotated[
        Path | None, typer.Option(help="A client certificate, for mutual TLS.")
    ] = None,
    tls_key: Annotated[Path | None, typer.Option(help="Its private key.")] = None,
    as_json: JsonFlag = False,
    alternative: Annotated[
        list[str] | None,
        typer.Option(metavar="NODE[=EXTRA_SECONDS]", help="Another destination that would do. Repeatable."),
    ] = None,
) -> None:
    """Ask for a dry-run decision and show the candidates. It logs nothing, and needs no server running."""
    try:
        command = pb.Command(
            origin=origin,
            destination=destination,
            priority=priority,
            carrier_type=(carrier_type or "").strip(),
            alternatives=map(_alternative, alternative or ()),
        )
    except ValueError as error:
        raise FabrouteError("Names must be valid UTF-8.") from error
    if misleading := zone_warning(site_timezone()):
        warn(misleading)
    request = pb.SelectRouteRequest(command=command, dry_run=True, explain=explain)
    if at is not None:
        request.decision_time.FromMicroseconds(parse_time(at, "--at"))
    if deadline is not None:
        request.command.deadline.FromMicroseconds(parse_time(deadline, "--deadline"))
    if server is None:
        response = _from_database(request)
    else:
        _trim(request.command, set())
        with open_channel(server, tls_ca, tls_certificate, tls_key) as channel:
            try:
                response = RoutingServiceStub(channel).SelectRoute(request, timeout=_SERVER_SECONDS)
            except grpc.RpcError as error:
                raise FabrouteError(
                    f"The server at {server} gave no answer ({error.code().name}): {error.details()}"
                ) from error
    if as_json:
        print_json(answer_as_json(response))
    else:
        show_answer(response, out)


def _alternative(typed: str) -> pb.Alternative:
    node, equals, extra = typed.rpartition("=")
    if not equals:
        return pb.Alternative(node=typed)
    try:
        seconds = float(extra)
    except ValueError:
        seconds = math.nan
    if not node.strip() or not 0 <= seconds < math.inf:
        raise FabrouteError(f"--alternative {typed!r} is not NODE or NODE=EXTRA_SECONDS, as in STK2=45.")
    return pb.Alternative(node=node, extra_seconds=seconds)


def _trim(command: pb.Command, known: set[str]) -> None:
    """Strip the spaces from an id copied from a padded report, unless it is stored with them."""

    def trimmed(name: str) -> str:
        return name if name in known else name.strip()

    command.origin, command.destination = trimmed(command.origin), trimmed(command.destination)
    for other in command.alternatives:
        other.node = trimmed(other.node)


def _from_database(request: pb.SelectRouteRequest) -> pb.SelectRouteResponse:
    settings, command = load_settings(), request.command
    with database(settings) as engine:
        with plant_log.snapshot(engine) as connection:
            at = request.decision_time.ToMicroseconds() if request.HasField("decision_time") else None
            known = stored_names(connection, "node", at)
            known |= equipment_ports(connection).keys()
        _trim(command, known)
        response = _answer(select_call(request), engine, settings)
    # A model may know nodes that the newest logs do not.
    known |= {node for candidate in response.candidates for node in candidate.path.nodes}
    for name in dict.fromkeys(
        (command.origin, command.destination, *(one.node for one in command.alternatives))
    ):
        if name not in known:
            warn(f"The node {name!r} is not in the layout or the recent logs.{did_you_mean(name, known)}")
    return response


def _answer(call: Call, engine: Engine, settings: Settings) -> pb.SelectRouteResponse:
    # Not needed to ask a server, and slow to import.
    from fabroute.server.live.advisor import Advisor
    from fabroute.server.observability.metrics import Metrics

    with closing(Advisor(engine, settings, Metrics())) as advisor:
        advisor.wait_until_ready()
        reply = advisor.answer(call, _LOCAL_SECONDS)
        if call.at_present and reply.answer.fallback_reason is FallbackReason.STALE_DATA:
            for end in _ends_of_feeds(engine):
                earlier = advisor.answer(
                    Call(replace(call.request, decision_time=end), call.mode), _LOCAL_SECONDS
                )
                if earlier.answer.fallback_reason is not FallbackReason.STALE_DATA:
                    warn("The feeds are stale now, so this is as of the log's end. Choose a time with --at.")
                    return select_response(earlier)
    return select_response(reply)


def _ends_of_feeds(engine: Engine) -> list[int]:
    """Return when each feed ends, latest first. The feeds of an export seldom end together."""
    until = newest_data(engine)
    if until is None:
        return []
    with plant_log.snapshot(engine) as connection:
        ends = [end + 1 for feed in plant_log.FEEDS for end in plant_log.newest(connection, feed, until, 1)]
    return sorted((end for end in ends if end > 0), reverse=True)
