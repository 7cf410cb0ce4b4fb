"""The floor: a Python gRPC server, in a process of its own, that sends back what it gets."""

import subprocess
import sys
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import grpc

from fabroute.server.rpc.client import open_channel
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
def echo() -> Iterator[Echo]:
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-m", __name__], **pipes) as process:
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


def _serve_until_input_ends() -> None:
    server = grpc.server(ThreadPoolExecutor(4))
    handler = grpc.unary_unary_rpc_method_handler(lambda message, _: message, *reversed(_CODEC))
    server.add_generic_rpc_handlers([grpc.method_handlers_generic_handler("Echo", {"Echo": handler})])
    port = server.add_insecure_port("127.0.0.1:0")
    server.start()
    print(port, flush=True)
    sys.stdin.read()
    server.stop(0).wait()


if __name__ == "__main__":
    _serve_until_input_ends()
