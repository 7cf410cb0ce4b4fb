"""Asking a page for things over real HTTP."""

import json
from contextlib import closing
from http.client import HTTPConnection
from typing import Any, NamedTuple
from urllib.parse import urlencode, urlsplit

from tests.server.serving import eventually

TOKEN = "a-made-up-token-for-tests"


class Fetched(NamedTuple):
    status: int
    headers: Any
    body: bytes

    @property
    def json(self):
        return json.loads(self.body)


def fetch(url, path, headers=None, method="GET", **parameters):
    with closing(HTTPConnection(urlsplit(url).netloc, timeout=120)) as connection:
        connection.request(method, f"{path}?{urlencode(parameters)}", headers=headers or {})
        response = connection.getresponse()
        return Fetched(response.status, response.headers, response.read())


def snapshot_where(url, condition=lambda now: True):
    def look():
        fetched = fetch(url, "/api/now")
        return fetched.status == 200 and condition(fetched.json) and fetched.json

    return eventually(look, 120)
