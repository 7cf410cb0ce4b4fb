"""The floor: a Python gRPC server, in a process of its own, that sends back what it gets."""

import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import grpc

from fabroute.server.rpc.client import open_channel
from fabroute.v1 import routing_pb2 as pb

_CODEC = pb.Command.SerializeToString, pb.Command.FromString
_WARM_UP_CALLS = 20


@contextmanager
def echo() -> Iterator[Callable[[int], list[float]]]:
    """Yields a function that times that many calls, back to back."""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with (
        subprocess.Popen([sys.executable, "-m", __name__], **pipes) as process,
        open_channel(f"127.0.0.1:{int(process.stdout.readline())}") as channel,
    ):
        call, message = channel.unary_unary("/Echo/Echo", *_CODEC), pb.Command(command_id="echo")

        def timed(calls: int) -> list[float]:
            seconds = []
            for _ in range(_WARM_UP_CALLS + calls):
                started = time.perf_counter()
                call(message, timeout=30)
                seconds.append(time.perf_counter() - started)
            return seconds[_WARM_UP_CALLS:]

        yield timed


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
