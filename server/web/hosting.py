"""The serving process's side: it starts the page's process, and answers its few questions."""

import ipaddress
import json
import logging
import socket
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from sqlalchemy import Engine

from fabroute.server.observability.logs import fields
from fabroute.server.rpc.listening import cannot_listen, host_and_port
from fabroute.server.settings import ServerSettings
from fabroute.server.web.access import check_token
from fabroute.storage.connection.database import url_of
from fabroute.storage.errors import FabrouteError

_PROCESS = "fabroute.server.web.process"
_RESTART_SECONDS = 3

Answerer = Callable[..., Any]

log = logging.getLogger(__name__)


class PageAddress:
    """Checks its settings when it is created, so that a mistake is reported before the model is loaded."""

    def __init__(self, address: str, settings: ServerSettings) -> None:
        self._address = address
        host, port = host_and_port(address)
        try:
            places = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)
        except (OSError, UnicodeError) as error:
            raise FabrouteError(f"Cannot listen on {address}: no such host is known.") from error
        # Of a name's addresses IPv4 comes first, as a host may have IPv6 switched off.
        chosen = min(places, key=lambda place: place[0])
        self._family, self._place = chosen[0], chosen[4]
        self.private = ipaddress.ip_address(self._place[0]).is_loopback
        self.token = settings.web_token.get_secret_value() if settings.web_token else None
        check_token(self.token, address, self.private)
        pair = settings.tls_certificate, settings.tls_key
        self.tls = [str(path) for path in pair] if all(pair) and not self.private else None
        self.bind().close()

    def bind(self) -> socket.socket:
        try:
            return socket.create_server(self._place, family=self._family)
        except OSError as error:
            raise cannot_listen(self._address, error) from error

    def url(self, port: int) -> str:
        host = self._address.rpartition(":")[0]
        if self.private:
            # The name that was given may be one that the page refuses.
            host = f"[{self._place[0]}]" if self._family == socket.AF_INET6 else str(self._place[0])
        return f"{'https' if self.tls else 'http'}://{host}:{port}/"


@contextmanager
def serving_page(
    address: PageAddress, engine: Engine, settings: ServerSettings, answer: Answerer, trial_reader: str | None
) -> Iterator[str]:
    """Yields the page's URL. A page's process that ends is started again, and no call notices."""
    if not (address.private or address.tls):
        log.warning("the page's token crosses the network in the clear: give --tls-certificate and --tls-key")
    # Through a pipe, as it holds the token and perhaps a password.
    order = {
        "url": url_of(engine),
        "token": address.token,
        "tls": address.tls,
        "trial_reader": trial_reader,
        "settings": settings.model_dump(include={"timezone", "log_format", "log_level"}),
        "policy": settings.policy.model_dump_json(),
    }
    with address.bind() as listening:
        keeper = _Keeper(listening, order, answer)
        try:
            yield address.url(listening.getsockname()[1])
        finally:
            keeper.close()


class _Keeper:
    def __init__(self, listening: socket.socket, order: dict[str, Any], answer: Answerer) -> None:
        self._listening, self._order, self._answer = listening, order, answer
        self._stopping, self._lock = threading.Event(), threading.Lock()
        self._kill: Callable[[], None] = lambda: None
        self._thread = threading.Thread(target=self._run, name="page", daemon=True)
        self._thread.start()

    def close(self) -> None:
        with self._lock:
            self._stopping.set()
            # It only reads, so there is nothing to finish.
            self._kill()
        self._thread.join(timeout=2)

    def _run(self) -> None:
        while True:
            try:
                cause = f"it ended with code {self._attend()}"
            except OSError as error:
                cause = str(error)
            if not self._stopping.is_set():
                log.error("the page's process will be started again", extra=fields(cause=cause))
            if self._stopping.wait(_RESTART_SECONDS):
                return

    def _attend(self) -> int:
        ours, theirs = socket.socketpair()
        with ours, theirs:
            shared = theirs.fileno(), self._listening.fileno()
            child = subprocess.Popen(
                [sys.executable, "-P", "-m", _PROCESS, *map(str, shared)],
                stdin=subprocess.PIPE,
                stdout=subprocess.DEVNULL,
                pass_fds=shared,
                # Ctrl-C is for the parent, which then ends this.
                process_group=0,
            )
            theirs.close()
            with self._lock:
                self._kill = child.kill
            with child, suppress(OSError), ours.makefile("rb") as questions:
                if not self._stopping.is_set():
                    ours.sendall(as_line(self._order))
                    for question in questions:
                        ours.sendall(self._reply(question))
                child.kill()
            return child.returncode

    def _reply(self, question: bytes) -> bytes:
        try:
            return as_line({"answer": self._answer(*json.loads(question))})
        except FabrouteError as error:
            return as_line({"refusal": str(error)})
        except Exception:
            log.exception("the page could not be answered")
            return as_line({"refusal": "The server failed to answer. See its log."})


def as_line(message: object) -> bytes:
    return json.dumps(message, separators=(",", ":")).encode() + b"\n"
