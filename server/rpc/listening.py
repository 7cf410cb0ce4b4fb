"""Where the server listens, and with which certificates."""

import errno
import ipaddress
import socket
import ssl
from pathlib import Path
from typing import Any

import grpc

from fabroute.server.settings import ServerSettings
from fabroute.storage.errors import FabrouteError


def host_and_port(address: str) -> tuple[str, int]:
    host, _, port = address.rpartition(":")
    if not (host and port.isascii() and port.isdigit() and len(port) <= 5 and int(port) <= 65535):
        raise FabrouteError(f"{address!r} is not an address. Write HOST:PORT, such as 127.0.0.1:50051.")
    return host.removeprefix("[").removesuffix("]"), int(port)


def read_pem(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise FabrouteError(f"Cannot read {path}: {error.strerror}.") from error


class Listener:
    """Checks its settings when it is created, so that a mistake is reported before the model is loaded."""

    def __init__(self, settings: ServerSettings) -> None:
        self._address = settings.listen
        self._credentials = _credentials(settings)
        host, port = host_and_port(settings.listen)
        try:
            places = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)
        except (OSError, UnicodeError) as error:
            raise FabrouteError(f"Cannot listen on {settings.listen}: no such host is known.") from error
        private = all(ipaddress.ip_address(place[4][0]).is_loopback for place in places)
        if not (private or self._credentials or settings.allow_plaintext):
            raise FabrouteError(
                f"{settings.listen} can be reached from other hosts, and TLS is off. Give --tls-certificate "
                "and --tls-key, or --allow-plaintext if the network is trusted."
            )
        # Try the port first, because gRPC does not say why it cannot bind, and accepts binding only one of a
        # name's addresses.
        failures = [failure for place in places if (failure := _bind_failure(place[0], place[4]))]
        if len(failures) == len(places) or any(_is_taken(error) for error in failures):
            raise cannot_listen(settings.listen, max(failures, key=_is_taken))

    def attach(self, server: grpc.Server) -> str:
        """Bind the port. Return the address, with the actual port if port 0 was asked for."""
        try:
            if self._credentials:
                port = server.add_secure_port(self._address, self._credentials)
            else:
                port = server.add_insecure_port(self._address)
        except RuntimeError as error:
            raise FabrouteError(f"Cannot listen on {self._address}: the port is in use.") from error
        return f"{self._address.rpartition(':')[0]}:{port}"


def cannot_listen(address: str, error: OSError) -> FabrouteError:
    cause = "the port is already in use" if _is_taken(error) else error.strerror
    return FabrouteError(f"Cannot listen on {address}: {cause}. Free it, or choose another address.")


def _is_taken(error: OSError) -> bool:
    return error.errno == errno.EADDRINUSE


def _bind_failure(family: socket.AddressFamily, place: tuple[Any, ...]) -> OSError | None:
    try:
        with socket.socket(family) as probe:
            probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            probe.bind(place)
    except OSError as error:
        return error
    return None


def _credentials(settings: ServerSettings) -> grpc.ServerCredentials | None:
    certificate, key, client_ca = settings.tls_certificate, settings.tls_key, settings.tls_client_ca
    if not (certificate or key or client_ca):
        return None
    if not (certificate and key):
        raise FabrouteError("TLS needs both --tls-certificate and --tls-key.")
    pair = read_pem(key), read_pem(certificate)
    authority = read_pem(client_ca) if client_ca else None
    # gRPC reports an unusable certificate as a port that cannot be bound.
    check = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    try:
        check.load_cert_chain(certificate, key, password=b"")
    except ssl.SSLError as error:
        raise FabrouteError(
            f"{certificate} and {key} must be a PEM certificate and its key, with no passphrase."
        ) from error
    if client_ca:
        try:
            check.load_verify_locations(client_ca)
        except ssl.SSLError as error:
            raise FabrouteError(f"{client_ca} holds no PEM certificate.") from error
    return grpc.ssl_server_credentials([pair], authority, require_client_auth=authority is not None)
