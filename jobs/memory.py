"""Returns freed memory to the system between the steps of a long job."""

import ctypes
from collections.abc import Callable


def releasing(progress: Callable[[str], None]) -> Callable[[str], None]:
    """Return a `progress` that first releases what the step before it freed.

    The C library keeps freed memory for reuse, but neither Python's objects nor other threads can use it. So
    without this, each step's memory would come on top of the steps before it.
    """
    # Only glibc has this function.
    trim = getattr(ctypes.CDLL(None), "malloc_trim", None)

    def step(description: str) -> None:
        if trim:
            trim(ctypes.c_size_t(0))
        progress(description)

    return step
