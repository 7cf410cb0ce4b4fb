"""Compiles the kernels in several processes at once, because numba compiles one function at a time.

A kernel's argument types are known only when it is called, and they come from the kernels before it. So every
worker runs the same small rehearsal. The first worker to reach a kernel compiles it, and the others run its
Python source. All of them save their kernels in the same cache on disk.
"""

import logging
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import cache, partial
from pathlib import Path
from types import FunctionType
from typing import Any

import numpy as np

_REHEARSAL = "fabroute.server.routing.training.rehearsal"
# Each worker takes about 300 MB, and more than this many hardly help.
_MOST_WORKERS = 4

# Every kernel that has been defined.
kernels: list[Any] = []
_is_worker = False
# The kernels whose Python source is running. Their parts belong to the worker that compiles them.
_interpreted: list[FunctionType] = []

log = logging.getLogger(__name__)


def compile_in_workers() -> None:
    """A worker that fails does no harm: a kernel that is not in the cache is compiled when it is used."""
    with tempfile.TemporaryDirectory(prefix="fabroute-kernels-") as claims, ExitStack() as stack:
        command = [sys.executable, "-P", "-m", _REHEARSAL, claims]
        for _ in range(_worker_count()):
            stack.enter_context(
                subprocess.Popen(command, stdin=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
            )


@cache
def compile_on_first_miss() -> None:
    if not _is_worker:
        log.warning(
            "fabroute is compiling its routing code. This is needed once after an install, and takes about "
            "half a minute on two idle cores. `fabroute compile` does it ahead of time."
        )
        with suppress(OSError):
            if _worker_count() > 1:
                compile_in_workers()


def work_with_others(claims: Path | None) -> None:
    """Make this process a worker. With no folder for the claims, it compiles every kernel itself."""
    global _is_worker
    _is_worker = True
    for kernel in kernels if claims else ():
        assert claims is not None
        claim = claims / f"{kernel.py_func.__module__}.{kernel.py_func.__name__}"
        kernel._compile_for_args = partial(_if_unclaimed, claim, kernel.py_func, kernel._compile_for_args)


def _worker_count() -> int:
    return min(len(os.sched_getaffinity(0)), _MOST_WORKERS)


def _if_unclaimed(claim: Path, source: FunctionType, compile_for: Callable[..., Any], *arguments: Any) -> Any:
    """Return what numba is to call with these arguments."""
    if not _interpreted:
        with suppress(FileExistsError):
            claim.symlink_to(str(os.getpid()))
        if int(claim.readlink().name) == os.getpid():
            return compile_for(*arguments)

    def interpreted(*given: Any) -> Any:
        names = {name: _readable(value) for name, value in source.__globals__.items()}
        _interpreted.append(source)
        try:
            with np.errstate(all="ignore"):
                return FunctionType(source.__code__, names)(*map(_readable, given))
        except Exception:
            # It uses something that exists only in compiled code.
            return compile_for(*given)(*given)
        finally:
            _interpreted.pop()

    return interpreted


def _readable(value: Any) -> Any:
    """Let Python read a record's fields as attributes, as compiled code does."""
    if isinstance(value, np.dtype) and value.names:
        return np.dtype((np.record, value))
    if isinstance(value, np.ndarray) and value.dtype.names:
        return value.view(_readable(value.dtype))
    if isinstance(value, tuple) and hasattr(value, "_make"):
        return value._make(map(_readable, value))
    return value
