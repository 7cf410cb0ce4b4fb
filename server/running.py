"""Starting and stopping the server: the RPCs, health, reflection, metrics and the operator's page."""

import logging
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, field

import grpc
from grpc_health.v1 import health, health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha import reflection
from sqlalchemy import Engine

from fabroute.server.live.advisor import Advisor
from fabroute.server.observability.logs import fields
from fabroute.server.observability.metrics import Metrics
from fabroute.server.observability.monitoring import serving_metrics
from fabroute.server.rpc.client import open_channel
from fabroute.server.rpc.listening import Listener
from fabroute.server.rpc.requests import MAX_MESSAGE_BYTES
from fabroute.server.rpc.servicer import SERVICE, Servicer
from fabroute.server.settings import ServerSettings
from fabroute.server.web.hosting import PageAddress, serving_page
from fabroute.server.web.lookout import Lookout
from fabroute.v1.routing_pb2_grpc import RoutingServiceStub

_GRACE_SECONDS = 5
_HEALTH_EVERY_SECONDS = 0.05
# Extra capacity, beyond the routing calls, for health checks, reflection and refusals.
_OTHER_CALLS = 64
_OPTIONS = [
    # Otherwise a second server could bind the same port without any error.
    ("grpc.so_reuseport", 0),
    ("grpc.max_receive_message_length", MAX_MESSAGE_BYTES),
    # A client may ping an idle connection as often as it likes.
    ("grpc.keepalive_permit_without_calls", 1),
    ("grpc.http2.max_ping_strikes", 0),
]

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Server:
    address: str
    metrics_address: str | None
    metrics: Metrics
    advisor: Advisor
    web_url: str | None = field(default=None, kw_only=True)

    def flush(self) -> bool:
        """Wait until every decision so far is in the log. Return False on timeout."""
        return self.advisor.decisions.flush()


@dataclass(frozen=True)
class LocalServer(Server):
    stub: RoutingServiceStub


@contextmanager
def running(engine: Engine, settings: ServerSettings, trial_reader: str | None = None) -> Iterator[Server]:
    """Run a server. The port opens when the server can answer. On exit, calls in progress finish and the
    decision log is flushed.

    `trial_reader` names the function, as "module:function", that gives the operator's page a trial's results.
    """
    listener, metrics = Listener(settings), Metrics()
    page = PageAddress(settings.web_listen, settings) if settings.web_listen else None
    with ExitStack() as stack:
        advisor = stack.enter_context(closing(Advisor(engine, settings, metrics)))
        metrics_address = settings.metrics_listen and stack.enter_context(
            serving_metrics(settings.metrics_listen, metrics, engine, advisor)
        )
        advisor.wait_until_ready()
        web_url = None
        if page:
            web_url = stack.enter_context(
                serving_page(page, engine, settings, Lookout(advisor), trial_reader)
            )

        most_calls = settings.max_calls + _OTHER_CALLS
        threads = ThreadPoolExecutor(most_calls, thread_name_prefix="call")
        stack.callback(threads.shutdown, wait=False)
        server = grpc.server(threads, options=_OPTIONS, maximum_concurrent_rpcs=most_calls)
        Servicer(advisor, metrics, settings.shadow).add_to(server)
        reflection.enable_server_reflection((SERVICE, health.SERVICE_NAME, reflection.SERVICE_NAME), server)
        stack.callback(lambda: server.stop(_GRACE_SECONDS).wait())
        stack.enter_context(_reporting_health(server, advisor))
        address = listener.attach(server)
        server.start()
        loaded = advisor.models.loaded
        log.info(
            "listening",
            extra=fields(
                address=address,
                metrics_address=metrics_address,
                web_url=web_url,
                model_id=loaded and loaded.model_id,
            ),
        )
        if loaded is None:
            cause = advisor.outage() or advisor.models.absence
            log.warning("every answer is a fallback for now", extra=fields(cause=cause))
        yield Server(address, metrics_address, metrics, advisor, web_url=web_url)


@contextmanager
def local_server(engine: Engine, settings: ServerSettings | None = None) -> Iterator[LocalServer]:
    """A server in this process on a free loopback port, without TLS, and a client for it."""
    private = dict.fromkeys(("tls_certificate", "tls_key", "tls_client_ca", "metrics_listen", "web_listen"))
    settings = (settings or ServerSettings()).model_copy(update=private | {"listen": "127.0.0.1:0"})
    with running(engine, settings) as server, open_channel(server.address) as channel:
        yield LocalServer(server.address, None, server.metrics, server.advisor, RoutingServiceStub(channel))


@contextmanager
def _reporting_health(server: grpc.Server, advisor: Advisor) -> Iterator[None]:
    """Report SERVING while the tables can be read, with or without a model."""
    servicer, stopping = health.HealthServicer(), threading.Event()
    health_pb2_grpc.add_HealthServicer_to_server(servicer, server)

    def report(serving: bool) -> bool:
        statuses = health_pb2.HealthCheckResponse
        for name in ("", SERVICE):
            servicer.set(name, statuses.SERVING if serving else statuses.NOT_SERVING)
        return serving

    def follow(serving: bool) -> None:
        while not stopping.wait(_HEALTH_EVERY_SECONDS):
            if serving != (advisor.outage() is None):
                serving = report(not serving)

    threading.Thread(target=follow, args=(report(advisor.outage() is None),), daemon=True).start()
    try:
        yield
    finally:
        stopping.set()
        servicer.enter_graceful_shutdown()
