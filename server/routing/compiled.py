"""Compiling the inner loops with numba, and the types of array that they take."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.extending import register_jitable
from numpy.typing import NDArray

from fabroute.server.routing.kernels.cache import KernelCache

Ints = NDArray[np.int64]
Floats = NDArray[np.float64]
Flags = NDArray[np.bool_]
# Features are rounded to single precision once, where they are made, so training and serving agree.
Matrix = NDArray[np.float32]
# An array of a `record` type, and one entry of it. A kernel reads `entry.field`, and Python `entry["field"]`.
Records = NDArray[Any]
Record = Any

_Function = TypeVar("_Function", bound=Callable[..., Any])


def record(**fields: type) -> np.dtype[Any]:
    """The type of an array whose entries have named fields."""
    return np.dtype(list(fields.items()), align=True)


def table(kind: np.dtype[Any], size: int, **columns: Any) -> Records:
    """Records of that type. A field that is not given is zero."""
    records = np.zeros(size, kind)
    for name, values in columns.items():
        records[name] = values
    return records


def compiled(function: _Function) -> _Function:
    return _compile(function)


def compiled_in_place(function: _Function) -> _Function:
    """For a kernel that makes no array and returns none. It is spared counting references to its arguments,
    which in an inner loop costs more than its work."""
    return _compile(function, _nrt=False)


def inner(function: _Function) -> _Function:
    """For a step of other kernels that makes no array. Python calls it as it is written."""
    return cast(_Function, register_jitable(_nrt=False, error_model="numpy")(function))


def named(rows: NDArray[Any], kind: np.dtype[Any]) -> Records:
    """The same memory, as records. It is several times quicker than numpy's `view`."""
    return np.frombuffer(rows, kind)


def _compile(function: _Function, **options: bool) -> _Function:
    kernel = numba.njit(nogil=True, error_model="numpy", no_cfunc_wrapper=True, **options)(function)
    # With no writable folder, it is compiled at each start instead.
    with suppress(RuntimeError, OSError):
        kernel._cache = KernelCache(function)
    return cast(_Function, kernel)
