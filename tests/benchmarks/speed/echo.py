"""The floor: a Python gRPC server, in a process of its own, that sends back what it gets."""

import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import grpc

from fabroute.server.rpc.client import open_channel
from fabroute.storage.connection.bounded import BoundedConnection
from fabroute.storage.connection.database import make_engine
from fabroute.storage.reads.changes import read_changes
from fabroute.v1 import routing_pb2 as pb

_CODEC = pb.Command.SerializeToString, pb.Command.FromString
_WARM_UP_CALLS = 20


class Echo:
    def __init__(self, address: str, channel: grpc.Channel) -> None:
        self._address = address
        self._channel = channel

    def timed(self, calls: int) -> list[float]:
        """The seconds of that many calls, back to back."""
        return _timed(self._channel, _WARM_UP_CALLS + calls)[_WARM_UP_CALLS:]

    def once(self) -> float:
        return _timed(self._channel, 1)[0]

    def seconds_for(self, clients: int, calls_each: int) -> float:
        """Until all of them are done, each on a channel of its own."""

        def client(calls: int) -> None:
            with open_channel(self._address) as channel:
                _timed(channel, calls)

        started = time.perf_counter()
        with ThreadPoolExecutor(clients) as threads:
            list(threads.map(client, [calls_each] * clients))
        return time.perf_counter() - started


@contextmanager
def echo(url: str | None = None) -> Iterator[Echo]:
    """With a database's URL, each call first reads the rows that are new since the call before it."""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-m", __name__, *filter(None, [url])], **pipes) as process:
        address = f"127.0.0.1:{int(process.stdout.readline())}"
        with open_channel(address) as channel:
            yield Echo(address, channel)


def _timed(channel: grpc.Channel, calls: int) -> list[float]:
    call, message = channel.unary_unary("/Echo/Echo", *_CODEC), pb.Command(command_id="echo")
    seconds = []
    for _ in range(calls):
        started = time.perf_counter()
        call(message, timeout=30)
        seconds.append(time.perf_counter() - started)
    return seconds


def _reading(url: str) -> Callable[[pb.Command, object], pb.Command]:
    link = BoundedConnection(make_engine(url))
    position = read_changes(link, None).position

    def respond(message: pb.Command, _: object) -> pb.Command:
        nonlocal position
        position = read_changes(link, position, news_only=True).position
        return message

    return respond


def _serve_until_input_ends(url: str | None = None) -> None:
    server = grpc.server(ThreadPoolExecutor(4))
    respond = _reading(url) if url else lambda message, _: message
    handler = grpc.unary_unary_rpc_method_handler(respond, *reversed(_CODEC))
    server.add_generic_rpc_handlers([grpc.method_handlers_generic_handler("Echo", {"Echo": handler})])
    port = server.add_insecure_port("127.0.0.1:0")
    server.start()
    print(port, flush=True)
    sys.stdin.read()
    server.stop(0).wait()


if __name__ == "__main__":
    _serve_until_input_ends(*sys.argv[1:])
