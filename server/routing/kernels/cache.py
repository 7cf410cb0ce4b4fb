"""Keeping compiled kernels on disk. This is the only use of numba's cache internals."""

import fcntl
import hashlib
import os
import re
import sys
from contextlib import ExitStack, suppress
from functools import cache
from pathlib import Path
from typing import Any

from numba.core.caching import FunctionCache

from fabroute.server.routing.kernels.workers import compile_on_first_miss

_IMPORT = re.compile(rb"^(?:from ([\w.]+) import (\([^)]*\)|.*)|import ([\w.]+))", re.MULTILINE)


class KernelCache(FunctionCache):  # type: ignore[misc]
    """Treats any failure as a cache miss, so a damaged file or a full disk only causes a recompilation."""

    def __init__(self, function: Any) -> None:
        super().__init__(function)
        # numba checks only the kernel's own file, but compiles in constants and kernels from other files.
        self._cache_file._source_stamp = _stamp(function.__module__)
        self._is_routing = function.__module__.startswith("fabroute.server.routing.")

    def load_overload(self, signature: Any, context: Any) -> Any:
        found = self._load(signature, context)
        if found is None and self._is_routing:
            compile_on_first_miss()
            return self._load(signature, context)
        return found

    def _load(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except Exception:
            # An empty index lets the next save replace what is damaged.
            with suppress(Exception):
                self.flush()
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(Exception), ExitStack() as stack:
            # Two processes that save at once could each give one file name to a different signature.
            folder = os.open(self.cache_path, os.O_RDONLY)
            stack.callback(os.close, folder)
            with suppress(OSError):
                fcntl.flock(folder, fcntl.LOCK_EX)
            super().save_overload(signature, compiled)


@cache
def _stamp(module: str) -> bytes:
    """Hash the module's source, and that of every module of the package that it imports, even indirectly."""
    hashes, pending = {}, [module]
    while pending:
        if (name := pending.pop()) not in hashes:
            hashes[name], imported = _source(name)
            pending += imported
    return hashlib.sha256(b"".join(sorted(hashes.values()))).digest()


@cache
def _source(module: str) -> tuple[bytes, list[str]]:
    """Return a hash of the file, and the modules of the same package that it imports."""
    path = getattr(sys.modules.get(module), "__file__", None)
    source = Path(path).read_bytes() if path else b""
    names = []
    for parent, members, plain in _IMPORT.findall(source):
        names += [plain or parent, *(parent + b"." + member for member in re.findall(rb"\w+", members))]
    package = module.partition(".")[0]
    own = [name for name in map(bytes.decode, names) if name.partition(".")[0] == package]
    return hashlib.sha256(source).digest(), [name for name in own if name in sys.modules]
