"""Compiling the inner loops with numba."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

Ints = NDArray[np.int64]
Floats = NDArray[np.float64]
Flags = NDArray[np.bool_]
# Features are rounded to single precision once, where they are made, so training and serving agree.
Matrix = NDArray[np.float32]

_Function = TypeVar("_Function", bound=Callable[..., Any])


def compiled(function: _Function) -> _Function:
    return _compile(function)


def compiled_in_place(function: _Function) -> _Function:
    """For a kernel that makes no array and returns none. It is spared counting references to its arguments,
    which in an inner loop costs more than its work."""
    return _compile(function, _nrt=False)


def _compile(function: _Function, **options: bool | str) -> _Function:
    options |= {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    try:
        kernel = numba.njit(cache=True, **options)(function)
    except RuntimeError:  # No writable folder: compile at each start instead.
        return cast(_Function, numba.njit(**options)(function))
    # numba's cache notices edits to a kernel's own file only, yet the kernels it calls are built into it.
    called = (value for value in function.__globals__.values() if isinstance(value, type(kernel)))
    with suppress(AttributeError):
        stamps = {
            other._cache._cache_file._source_stamp
            for other in called
            if other.__module__ != kernel.__module__
        }
        index = kernel._cache._cache_file
        index._source_stamp = (index._source_stamp, *sorted(stamps, key=repr))
    return cast(_Function, kernel)
