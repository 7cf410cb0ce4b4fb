"""The page's own process. HTTP, SQL and layout happen here, at low priority and off the server's GIL."""

import json
import os
import pkgutil
import socket
import sys
import threading
from collections.abc import Callable
from functools import cache, partial
from typing import Any

from fabroute.storage.errors import FabrouteError

_NICENESS = 10


class _Line:
    """To the serving process: one question at a time."""

    def __init__(self, descriptor: int) -> None:
        self._file = socket.socket(fileno=descriptor).makefile("rwb")
        self._lock = threading.Lock()
        self.order = json.loads(self._file.readline())

    def ask(self, question: str, *arguments: Any) -> Any:
        with self._lock:
            self._file.write(json.dumps([question, *arguments]).encode() + b"\n")
            self._file.flush()
            reply = json.loads(self._file.readline())
        if "refusal" in reply:
            raise FabrouteError(reply["refusal"])
        return reply["answer"]


def _main() -> None:
    os.nice(_NICENESS)
    threading.Thread(target=_serve, args=tuple(map(int, sys.argv[1:])), daemon=True).start()
    # Standard input closes when the serving process ends, however it ends.
    os.read(0, 1)
    os._exit(0)


def _serve(line_descriptor: int, listening_descriptor: int) -> None:
    try:
        _run(_Line(line_descriptor), socket.socket(fileno=listening_descriptor))
    except Exception:
        sys.excepthook(*sys.exc_info())
    finally:
        os._exit(1)


def _run(line: _Line, listening: socket.socket) -> None:
    import uvicorn

    from fabroute.server.observability.logs import logging_to_stderr
    from fabroute.server.routing.settings import PolicySettings
    from fabroute.server.settings import ServerSettings
    from fabroute.server.web.app import page_app
    from fabroute.server.web.board import Board
    from fabroute.server.web.connections import MOST_CONNECTIONS, MakingRoom
    from fabroute.storage.connection.database import make_engine

    order = line.order
    settings, engine = ServerSettings.model_construct(**order["settings"]), make_engine(order["url"])

    def read_trial() -> Any:
        standing = order["trial_reader"] and pkgutil.resolve_name(order["trial_reader"])(engine)
        return standing and standing.as_json()

    @cache
    def archive() -> Callable[..., Any]:
        # The routing code is loaded into this process only once somebody asks about the past.
        from fabroute.server.past.archive import Archive
        from fabroute.server.web.lookout import ask_archive

        return partial(ask_archive, Archive(engine, PolicySettings.model_validate_json(order["policy"])))

    board = Board(line.ask, engine, settings.timezone, read_trial, lambda *question: archive()(*question))
    certificate, key = order["tls"] or (None, None)
    config = uvicorn.Config(
        page_app(board, order["token"]),
        log_config=None,
        log_level="error",
        access_log=False,
        server_header=False,
        lifespan="off",
        ws="none",
        http=MakingRoom,
        limit_concurrency=MOST_CONNECTIONS,
        ssl_certfile=certificate,
        ssl_keyfile=key,
    )
    with logging_to_stderr(settings):
        uvicorn.Server(config).run([listening])


if __name__ == "__main__":
    _main()
