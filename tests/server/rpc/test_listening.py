"""Who can reach the server: addresses, TLS and mutual TLS."""

import socket
import subprocess

import grpc
import pytest

from fabroute.server.rpc.client import open_channel
from fabroute.server.rpc.listening import Listener
from fabroute.server.running import running
from fabroute.server.settings import ServerSettings
from fabroute.storage.errors import FabrouteError
from fabroute.v1.routing_pb2_grpc import RoutingServiceStub
from tests.server.serving import DESTINATION, ORIGIN, failure, peek


@pytest.fixture(scope="module")
def pem(tmp_path_factory):
    """`site` signed `server` and `client`. `rogue` signed only itself."""
    folder = tmp_path_factory.mktemp("certificates")
    for name, signer in (("site", None), ("rogue", None), ("server", "site"), ("client", "site")):
        command = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -days 2"
        command += f" -subj /CN={name} -addext subjectAltName=IP:127.0.0.1 -keyout {name}.key -out {name}.crt"
        if signer:
            command += f" -CA {signer}.crt -CAkey {signer}.key"
        subprocess.run(command.split(), cwd=folder, check=True, capture_output=True)
    return folder


def with_tls(pem, **settings):
    pair = {"tls_certificate": pem / "server.crt", "tls_key": pem / "server.key"}
    return ServerSettings(**{"listen": "127.0.0.1:0"} | pair | settings)


def ask(address, *files):
    with open_channel(address, *files) as channel:
        return peek(RoutingServiceStub(channel))


def refused(address, *files):
    return failure(lambda: ask(address, *files))[0] == grpc.StatusCode.UNAVAILABLE


def test_tls_needs_the_right_authority(plant, pem):
    with running(plant, with_tls(pem)) as server:
        assert ask(server.address, pem / "site.crt").HasField("selected")
        assert refused(server.address, pem / "rogue.crt")
        assert refused(server.address)


def test_mutual_tls_needs_a_client_certificate_from_the_authority(plant, pem, cli):
    site = pem / "site.crt"
    with running(plant, with_tls(pem, tls_client_ca=site)) as server:
        assert ask(server.address, site, pem / "client.crt", pem / "client.key").HasField("selected")
        assert refused(server.address, site, pem / "rogue.crt", pem / "rogue.key")
        assert refused(server.address, site)
        route = "route", ORIGIN, DESTINATION, "--server", server.address, "--tls-ca", site
        assert cli(*route, "--tls-certificate", pem / "client.crt", "--tls-key", pem / "client.key").code == 0
        assert "gave no answer (UNAVAILABLE)" in cli(*route).err


@pytest.mark.parametrize(
    ("setting", "file", "message"),
    [
        ("tls_key", None, "needs both"),
        ("tls_key", "rogue.key", "and its key"),
        ("tls_certificate", "absent.crt", "Cannot read"),
        ("tls_client_ca", "site.key", "holds no PEM certificate"),
    ],
)
def test_an_unusable_certificate_is_named(pem, setting, file, message):
    with pytest.raises(FabrouteError, match=message):
        Listener(with_tls(pem, **{setting: file and pem / file}))


def test_listening_beyond_loopback_takes_tls_or_the_flag(pem):
    """Only the settings are checked here: nothing is served."""
    assert ServerSettings().listen.startswith("127.0.0.1:")
    with pytest.raises(FabrouteError, match="--allow-plaintext"):
        Listener(ServerSettings(listen="0.0.0.0:0"))
    Listener(ServerSettings(listen="0.0.0.0:0", allow_plaintext=True))
    Listener(with_tls(pem, listen="0.0.0.0:0"))


@pytest.mark.parametrize("address", ["50051", "127.0.0.1", "127.0.0.1:65536", ":1", "127.0.0.1:٣"])
def test_a_malformed_address_is_refused(cli, address):
    finished = cli("serve", "--listen", address)
    assert (finished.code, "HOST:PORT" in finished.err) == (1, True)


def test_a_port_in_use_is_an_error(server, cli):
    assert "already in use" in cli("serve", "--listen", server.address).err
    with socket.create_server(("127.0.0.1", 0)) as taken:
        address = f"127.0.0.1:{taken.getsockname()[1]}"
        assert "already in use" in cli("serve", "--listen", "127.0.0.1:0", "--metrics-listen", address).err
