"""Compiling the inner loops with numba."""

from collections.abc import Callable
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
    """The cache notices edits to the function's own file only, so kernels never call across files."""
    options = {"nogil": True, "error_model": "numpy"}
    try:
        return cast(_Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # No writable folder: compile at each start instead.
        return cast(_Function, numba.njit(**options)(function))
