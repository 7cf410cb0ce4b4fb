"""Decorators that compile inner loops with numba, and the array types that those loops take."""

from collections.abc import Callable
from contextlib import suppress
from functools import wraps
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.extending import overload, register_jitable
from numpy.typing import NDArray

from fabroute.server.routing.kernels.cache import KernelCache
from fabroute.server.routing.kernels.workers import kernels

Ints = NDArray[np.int64]
Floats = NDArray[np.float64]
Flags = NDArray[np.bool_]
# Features are rounded to single precision when they are built, so that training and serving agree.
Matrix = NDArray[np.float32]
# An array of a `record` type, and one entry of it. A kernel reads `entry.field`, but Python must read
# `entry["field"]`.
Records = NDArray[Any]
Record = Any

_Function = TypeVar("_Function", bound=Callable[..., Any])


def record(**fields: type) -> np.dtype[Any]:
    """Return the dtype of an array whose entries have named fields."""
    return np.dtype(list(fields.items()), align=True)


def table(kind: np.dtype[Any], size: int, **columns: Any) -> Records:
    """Return an array of records of that type. A field that is not given is zero."""
    records = np.zeros(size, kind)
    for name, values in columns.items():
        records[name] = values
    return records


def compiled(function: _Function) -> _Function:
    return _compile(function)


def compiled_in_place(function: _Function) -> _Function:
    """Compile a kernel that creates no array and returns none.

    It skips reference counting, which in an inner loop costs more than the work itself.
    """
    return _compile(function, _nrt=False)


def part(function: _Function) -> _Function:
    """Mark a kernel that a larger one calls, because a call from Python costs more than a little work.

    Python may call it too. It is then compiled a second time, on its own.
    """
    return _part(function)


def part_in_place(function: _Function) -> _Function:
    return _part(function, _nrt=False)


def inner(function: _Function) -> _Function:
    """Mark a helper of other kernels. It must create no array. Called from Python, it runs uncompiled."""
    return cast(_Function, register_jitable(_nrt=False, error_model="numpy")(function))


def named(rows: NDArray[Any], kind: np.dtype[Any]) -> Records:
    """View the same memory as records. This is several times faster than numpy's `view`."""
    return np.frombuffer(rows, kind)


def _part(function: _Function, **options: bool) -> _Function:
    alone = _compile(function, **options)

    @wraps(function)
    def call(*arguments: Any) -> Any:
        return alone(*arguments)

    overload(call, jit_options={"error_model": "numpy", **options}, strict=False)(lambda *_: function)
    return cast(_Function, call)


def _compile(function: _Function, **options: bool) -> _Function:
    kernel = numba.njit(nogil=True, error_model="numpy", no_cfunc_wrapper=True, **options)(function)
    # If no folder is writable, the kernel is compiled at each start instead.
    with suppress(RuntimeError, OSError):
        kernel._cache = KernelCache(function)
    kernels.append(kernel)
    return cast(_Function, kernel)
