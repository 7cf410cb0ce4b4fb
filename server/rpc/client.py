"""A channel to a fabroute server, for fabroute's own commands."""

from pathlib import Path

import grpc

from fabroute.server.rpc.listening import host_and_port, read_pem
from fabroute.storage.errors import FabrouteError

# A site's web proxy, named in the environment, is not the way to a sidecar.
_OPTIONS = [("grpc.enable_http_proxy", 0)]


def open_channel(
    address: str, ca: Path | None = None, certificate: Path | None = None, key: Path | None = None
) -> grpc.Channel:
    """With TLS if any file is given: the authority behind the server's certificate, or one's own pair."""
    host_and_port(address)
    if (certificate is None) != (key is None):
        raise FabrouteError("A client certificate needs both --tls-certificate and --tls-key.")
    if ca is None and certificate is None:
        return grpc.insecure_channel(address, _OPTIONS)
    files = (read_pem(path) if path else None for path in (ca, key, certificate))
    return grpc.secure_channel(address, grpc.ssl_channel_credentials(*files), _OPTIONS)
