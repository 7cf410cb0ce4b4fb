"""A channel to a fabroute server, for fabroute's own commands."""

from pathlib import Path

import grpc

from fabroute.server.rpc.listening import host_and_port, read_pem
from fabroute.storage.errors import FabrouteError

# Ignore any web proxy named in the environment, because a sidecar is reached directly.
_OPTIONS = [("grpc.enable_http_proxy", 0)]


def open_channel(
    address: str, ca: Path | None = None, certificate: Path | None = None, key: Path | None = None
) -> grpc.Channel:
    """Open a channel. It uses TLS if a certificate authority or a client certificate is given."""
    host_and_port(address)
    if (certificate is None) != (key is None):
        raise FabrouteError("A client certificate needs both --tls-certificate and --tls-key.")
    if ca is None and certificate is None:
        return grpc.insecure_channel(address, _OPTIONS)
    files = (read_pem(path) if path else None for path in (ca, key, certificate))
    return grpc.secure_channel(address, grpc.ssl_channel_credentials(*files), _OPTIONS)
