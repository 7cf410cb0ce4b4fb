"""Asks fabroute for a route, lists the carriers under way, or cancels a command.

It needs grpcio, protobuf and the generated stubs.
"""

import argparse
from pathlib import Path

import grpc

from fabroute.v1 import routing_pb2 as pb
from fabroute.v1.routing_pb2_grpc import RoutingServiceStub

CHANNEL_OPTIONS = [
    ("grpc.keepalive_time_ms", 10_000),
    ("grpc.keepalive_timeout_ms", 2_000),
    ("grpc.keepalive_permit_without_calls", 1),
    ("grpc.http2.max_pings_without_data", 0),
    ("grpc.max_reconnect_backoff_ms", 2_000),
    ("grpc.enable_http_proxy", 0),
]


def advice(stub, request, seconds):
    """The nodes to follow, or None where the MCS should route the carrier itself."""
    try:
        answer = stub.SelectRoute(request, timeout=seconds)
    except grpc.RpcError as error:
        print("no answer:", error.code().name)
        return None
    if not answer.HasField("selected"):
        print("fallback:", pb.FallbackReason.Name(answer.fallback_reason))
        return None
    return answer.selected.path.nodes


def deliveries(stub, request, seconds):
    """The carriers under way. After an error there are none, and the MCS keeps the routes that it has."""
    try:
        return stub.ListDeliveries(request, timeout=seconds).deliveries
    except grpc.RpcError as error:
        print("no deliveries:", error.code().name)
        return []


def cancel(stub, request, seconds):
    """Whether fabroute has heard of it. It is safe to send it again."""
    try:
        stub.CancelCommand(request, timeout=seconds)
    except grpc.RpcError as error:
        print("not cancelled:", error.code().name)
        return False
    return True


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("address", "origin", "destination"):
        parser.add_argument(name)
    parser.add_argument("--at", help="a past decision time, as 2026-03-02T04:00:00Z")
    parser.add_argument("--ca", type=Path, help="use TLS, trusting this PEM certificate")
    parser.add_argument("--deadline-ms", type=int, default=200)
    parser.add_argument("--deliveries", action="store_true", help="also list the carriers under way")
    parser.add_argument("--cancel", metavar="COMMAND_ID", help="first say that this command was dropped")
    given = parser.parse_args()

    command = pb.Command(command_id="example-1", origin=given.origin, destination=given.destination)
    # An MCS that follows the answer leaves dry_run out.
    request = pb.SelectRouteRequest(command=command, dry_run=True)
    poll, dropped = pb.ListDeliveriesRequest(), pb.CancelCommandRequest(command_id=given.cancel)
    for message in (request, poll, dropped) if given.at else ():
        message.decision_time.FromJsonString(given.at)

    # An MCS opens one channel and keeps it.
    if given.ca:
        trust = grpc.ssl_channel_credentials(given.ca.read_bytes())
        channel = grpc.secure_channel(given.address, trust, CHANNEL_OPTIONS)
    else:
        channel = grpc.insecure_channel(given.address, CHANNEL_OPTIONS)
    with channel:
        stub, seconds = RoutingServiceStub(channel), given.deadline_ms / 1000
        if given.cancel and cancel(stub, dropped, seconds):
            print("cancelled:", given.cancel)
        for delivery in deliveries(stub, poll, max(seconds, 3)) if given.deliveries else ():
            # To take a reroute, call SelectRoute from where the carrier is, with visited and current_route.
            remarks = " late" * delivery.late + " reroute" * delivery.HasField("reroute")
            print(f"delivery: {delivery.command_id} at {delivery.route.nodes[0]}{remarks}")
        nodes = advice(stub, request, seconds)
    print("route:", " > ".join(nodes) if nodes else "the MCS's own")


if __name__ == "__main__":
    main()
