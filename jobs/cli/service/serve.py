"""`fabroute serve`."""

import gc
import logging
import signal
import sys
import time
from contextlib import ExitStack
from pathlib import Path
from typing import Annotated

import typer

from fabroute.jobs.settings import load_settings
from fabroute.server.observability.logs import logging_to_stderr
from fabroute.server.rpc.listening import Listener
from fabroute.server.web.hosting import PageAddress
from fabroute.storage.connection.database import locate, make_engine

_WEB_ADDRESS = "127.0.0.1:50080"
_TRIAL_READER = "fabroute.jobs.trial.standing:read_standing"

log = logging.getLogger(__name__)


def serve(
    listen: Annotated[
        str | None, typer.Option(metavar="HOST:PORT", help="Where to serve.  [default: 127.0.0.1:50051]")
    ] = None,
    no_jobs: Annotated[bool, typer.Option("--no-jobs", help="Leave the jobs to another process.")] = False,
    shadow: Annotated[bool, typer.Option("--shadow", help="Treat every call as a shadow call.")] = False,
    metrics_listen: Annotated[
        str | None, typer.Option(metavar="HOST:PORT", help="Serve Prometheus metrics here.")
    ] = None,
    tls_certificate: Annotated[Path | None, typer.Option(help="The server's certificate chain.")] = None,
    tls_key: Annotated[Path | None, typer.Option(help="The server's private key.")] = None,
    tls_client_ca: Annotated[
        Path | None, typer.Option(help="Accept only clients whose certificate this authority signed.")
    ] = None,
    allow_plaintext: Annotated[
        bool, typer.Option("--allow-plaintext", help="Allow listening beyond loopback without TLS.")
    ] = False,
    web: Annotated[bool, typer.Option("--web", help=f"Serve the operator's page at {_WEB_ADDRESS}.")] = False,
    web_listen: Annotated[
        str | None,
        typer.Option(
            metavar="HOST:PORT",
            help="Serve the operator's page here. Beyond loopback, set FABROUTE_WEB_TOKEN.",
        ),
    ] = None,
) -> None:
    """Serve the RPCs and run the scheduled jobs, until SIGTERM or Ctrl-C.

    The port opens when the server can answer. Every option except --no-jobs and --web is also a setting.
    """
    settings = load_settings()
    given = {
        "listen": listen,
        "shadow": shadow,
        "metrics_listen": metrics_listen,
        "tls_certificate": tls_certificate,
        "tls_key": tls_key,
        "tls_client_ca": tls_client_ca,
        "allow_plaintext": allow_plaintext,
        "web_listen": web_listen or settings.web_listen or (web and _WEB_ADDRESS),
    }
    settings = settings.model_copy(update={name: value for name, value in given.items() if value})
    # A wrong address or certificate shows before the slow imports and the database's start.
    Listener(settings)
    if settings.web_listen:
        PageAddress(settings.web_listen, settings)
    from fabroute.server.running import running

    # A call releases the GIL several times. By default it would wait 5 ms each time while a model is loading.
    sys.setswitchinterval(0.0005)
    with ExitStack() as stack:
        stack.enter_context(logging_to_stderr(settings))
        url = stack.enter_context(locate(settings.url, settings.data_dir))
        engine = make_engine(url)
        stack.callback(engine.dispose)
        # Entered first and so left last: calls are finished and logged without waiting for a job to stop.
        jobs = stack.enter_context(ExitStack())
        signals: list[int] = []
        stack.enter_context(running(engine, settings, _TRIAL_READER))
        for number in (signal.SIGTERM, signal.SIGINT):
            earlier = signal.signal(number, lambda received, _: signals.append(received))
            jobs.callback(signal.signal, number, earlier)
        if not no_jobs:
            from fabroute.jobs.scheduling import scheduler

            jobs.enter_context(scheduler.running(engine, settings))
        # The libraries' objects never die, and a full collection over them would hold up a call.
        gc.freeze()
        while not signals:
            time.sleep(0.05)
        log.info("stopping")
