"""`fabroute proto`: the contract, for generating a client."""

import sys
from importlib.resources import files


def proto() -> None:
    """Print the gRPC contract. Save it as fabroute/v1/routing.proto and generate a client from it."""
    sys.stdout.write(files("fabroute.v1").joinpath("routing.proto").read_text("utf-8"))
