"""The page's URLs. All of them only read."""

import gzip
import json
from collections.abc import Callable
from functools import cache
from hashlib import sha256
from importlib.resources import files
from typing import Any

import psycopg
from starlette.applications import Starlette
from starlette.requests import Request
from starlette.responses import JSONResponse, Response
from starlette.routing import Route

from fabroute.server.errors import Overloaded
from fabroute.server.web.access import denial
from fabroute.server.web.board import Board, Busy
from fabroute.storage.connection.database import describe_failure
from fabroute.storage.errors import FabrouteError

_LONGEST_ID = 256
_STATIC = files("fabroute.server.web.static")
_FILES = {
    "/": (_STATIC / "index.html", "text/html"),
    "/operator.css": (_STATIC / "operator.css", "text/css"),
    **{
        f"/{name}.js": (_STATIC / f"{name}.js", "text/javascript")
        for name in (
            "plant_map",
            "parts",
            "plant_now",
            "routes",
            "carriers",
            "time_travel",
            "finding",
            "operator",
        )
    },
    "/plotly.js": (files("plotly") / "package_data" / "plotly.min.js", "text/javascript"),
}
_HEADERS = {
    # Plotly writes its own styles. No script runs but the page's files.
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; style-src 'self' 'unsafe-inline'; "
    "connect-src 'self'; img-src data:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
}


def page_app(board: Board, token: str | None) -> Starlette:
    def route(path: str, respond: Callable[[Request], Response]) -> Route:
        def guarded(request: Request) -> Response:
            try:
                denied = denial(request.headers, token, for_data=path not in _FILES)
                response = _error(*denied) if denied else respond(request)
            except FabrouteError as error:
                response = _error(429 if isinstance(error, Busy | Overloaded) else 400, str(error))
            except psycopg.Error as error:
                response = _error(503, str(describe_failure(error)))
            response.headers.update(_HEADERS)
            response.headers.setdefault("Cache-Control", "no-store")
            return response

        return Route(path, guarded)

    def at(request: Request) -> int | None:
        """The viewer's own time. None is the present."""
        text = _given(request, "at", required=False)
        return board.clock.read(text) if text else None

    def now(request: Request) -> Response:
        if (moment := at(request)) is not None:
            return Response(board.snapshot_at(moment), media_type="application/json")
        snapshot, age = board.snapshot()
        if snapshot is None:
            return _error(503, "The plant's state is still being read. Try again.")
        return Response(snapshot, media_type="application/json", headers={"Age": f"{age:.0f}"})

    def decision(request: Request) -> Response:
        called_at = _given(request, "called_at")
        if not (called_at.isascii() and called_at.isdigit() and len(called_at) <= 17):
            raise FabrouteError("called_at must be a whole number of microseconds.")
        found = board.decision(_given(request, "command"), int(called_at))
        return _json(found) if found else _error(404, "The decision log no longer holds this call.")

    def dry_run(request: Request) -> Response:
        ends = _given(request, "origin"), _given(request, "destination")
        return _json(board.dry_run(*ends, _given(request, "carrier_type", required=False), at(request)))

    def search(request: Request) -> Response:
        text, fallbacks, node = (
            _given(request, name, required=False) for name in ("text", "fallbacks", "node")
        )
        return _json(board.search(text, bool(fallbacks), node, at(request)))

    return Starlette(
        routes=[
            *(route(path, _file) for path in _FILES),
            route("/api/now", now),
            route("/api/map", lambda _: _json(board.plan)),
            route("/api/search", search),
            route("/api/carrier", lambda request: _json(board.carrier(_given(request, "id"), at(request)))),
            route("/api/device", lambda request: _json(board.device(_given(request, "name"), at(request)))),
            route("/api/decision", decision),
            route("/api/dry-run", dry_run),
        ]
    )


def _given(request: Request, name: str, required: bool = True) -> str:
    text = request.query_params.get(name, "")
    if required and not text:
        raise FabrouteError(f"Give the {name}.")
    if len(text) > _LONGEST_ID or "\0" in text:
        raise FabrouteError(f"The {name} must have at most {_LONGEST_ID} characters, and no NUL.")
    return text


def _json(content: Any) -> Response:
    return Response(json.dumps(content, allow_nan=False), media_type="application/json")


def _error(status: int, reason: str) -> Response:
    return JSONResponse({"error": reason}, status)


def _file(request: Request) -> Response:
    path = request.scope["path"]
    plain, packed, tag = _content(path)
    headers = {"ETag": tag, "Cache-Control": "no-cache", "Vary": "Accept-Encoding"}
    if request.headers.get("if-none-match") == tag:
        return Response(status_code=304, headers=headers)
    if "gzip" in request.headers.get("accept-encoding", ""):
        plain, headers["Content-Encoding"] = packed, "gzip"
    return Response(plain, headers=headers, media_type=_FILES[path][1])


@cache
def _content(path: str) -> tuple[bytes, bytes, str]:
    plain = _FILES[path][0].read_bytes()
    return plain, gzip.compress(plain, 3), f'W/"{sha256(plain).hexdigest()[:16]}"'
