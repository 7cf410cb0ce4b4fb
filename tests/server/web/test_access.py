import socket
import ssl
import subprocess
from contextlib import ExitStack, closing
from http.client import HTTPSConnection
from urllib.parse import urlsplit

import pytest

from fabroute.server.running import running
from fabroute.server.settings import ServerSettings
from fabroute.server.web.access import denial
from fabroute.server.web.connections import MOST_CONNECTIONS
from fabroute.server.web.hosting import PageAddress, serving_page
from tests.server.web.visiting import TOKEN, fetch
from tests.tools import need

BEARER = {"authorization": f"Bearer {TOKEN}"}


@pytest.mark.parametrize(
    ("headers", "token", "status"),
    [
        ({"host": "127.0.0.1:50080"}, None, None),
        ({"host": "[::1]:50080"}, None, None),
        ({"host": "LocalHost"}, None, None),
        ({"host": "localhost.plant.example"}, None, 403),
        ({"host": "127.0.0.1.plant.example:50080"}, None, 403),
        ({}, None, 403),
        ({"host": "localhost", "sec-fetch-site": "cross-site"}, None, 403),
        ({"host": "localhost"}, TOKEN, 401),
        ({"host": "localhost", "authorization": "Bearer ñ"}, TOKEN, 401),
        ({"host": "plant.example", "authorization": f"Bearer {TOKEN[:-1]}"}, TOKEN, 401),
        ({"host": "plant.example"} | BEARER, TOKEN, None),
    ],
)
def test_who_gets_the_plants_data(headers, token, status):
    denied = denial(headers, token, for_data=True)

    assert (denied and denied.status) == status


def test_the_page_is_off_unless_asked_for(engine):
    with running(engine, ServerSettings(listen="127.0.0.1:0")) as server:
        assert server.web_url is None


@pytest.mark.parametrize(
    ("address", "token", "words"),
    [
        ("0.0.0.0:0", "", "needs a token"),
        ("127.0.0.1:0", "too-short", "16 or more"),
        ("127.0.0.1:0", "long enough, but spaced", "no space"),
        ("50080", "", "HOST:PORT"),
    ],
)
def test_serve_refuses_an_unsafe_page_before_it_listens(cli, monkeypatch, address, token, words):
    monkeypatch.setenv("FABROUTE_WEB_TOKEN", token)

    finished = cli("serve", "--listen", "127.0.0.1:0", "--web-listen", address)

    assert finished.code == 1 and words in finished.err
    assert not token or token not in finished.err


def test_a_port_in_use_is_named(cli):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        finished = cli(
            "serve", "--listen", "127.0.0.1:0", "--web-listen", f"127.0.0.1:{taken.getsockname()[1]}"
        )

    assert finished.code == 1 and "already in use" in finished.err


@pytest.mark.system
def test_the_page_can_be_served_over_tls(engine, tmp_path):
    pair = [str(tmp_path / name) for name in ("server.pem", "server.key")]
    made = "req -x509 -newkey rsa:2048 -nodes -subj /CN=page -addext subjectAltName=IP:127.0.0.1"
    subprocess.run([need("openssl"), *made.split(), "-out", pair[0], "-keyout", pair[1]], check=True)
    settings = ServerSettings(web_token=TOKEN)
    # As it would be beyond loopback, where no test listens.
    address = PageAddress("127.0.0.1:0", settings)
    address.tls, trust = pair, ssl.create_default_context(cafile=pair[0])

    with (
        serving_page(address, engine, settings, lambda question: None, None) as url,
        closing(HTTPSConnection(urlsplit(url).netloc, timeout=120, context=trust)) as connection,
    ):
        connection.request("GET", "/api/map", headers=BEARER)
        assert url.startswith("https://") and connection.getresponse().status == 200


@pytest.mark.parametrize("said", [b"", b"GET / HTTP/1.1\r\n"], ids=["nothing", "half a request"])
def test_silent_connections_do_not_keep_visitors_out(watched, said):
    place = urlsplit(watched.url)
    assert fetch(watched.url, "/").status == 200
    with ExitStack() as stack:
        for _ in range(MOST_CONNECTIONS + 20):
            stack.enter_context(socket.create_connection((place.hostname, place.port))).sendall(said)
        assert [fetch(watched.url, "/").status for _ in range(3)] == [200] * 3
