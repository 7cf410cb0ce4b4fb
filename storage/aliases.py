"""Makes the released spelling of a module or name resolve to where `alias_table` says it lives now.

It sits in the lowest layer so that importing any part of fabroute installs it.
"""

import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from types import ModuleType
from typing import Any

from fabroute.storage.alias_table import MODULES, NAMES

_ROOT = "fabroute."
_RETIRED = "jobs.retired."


def _forward(module: ModuleType) -> None:
    """Give the module a fallback for the names that it does not hold itself."""
    released = module.__name__.removeprefix(_ROOT)
    moved, home = NAMES.get(released, {}), MODULES.get(released)

    def public_names() -> list[str]:
        own = [*vars(module), *moved, *(vars(import_module(_ROOT + home)) if home else ())]
        return sorted({name for name in own if not name.startswith("_")})

    def resolve(name: str) -> Any:
        if name == "__all__":
            return public_names()
        place, _, attribute = moved.get(name, f"{home or ''}:{name}").partition(":")
        if place and not name.startswith("__") and not _is_submodule(module, name):
            target = import_module(_ROOT + place)
            if hasattr(target, attribute):
                if place.startswith(_RETIRED):
                    message = f"{module.__name__}.{name} is retired: fabroute no longer uses it."
                    warnings.warn(message, DeprecationWarning, stacklevel=2)
                return getattr(target, attribute)
        raise AttributeError(f"module {module.__name__!r} has no attribute {name!r}")

    vars(module).update(__getattr__=resolve, __dir__=public_names)


def _is_submodule(package: ModuleType, name: str) -> bool:
    """`from package import submodule` asks the package first, and that must not import anything else."""
    path = vars(package).get("__path__")
    return path is not None and PathFinder.find_spec(f"{package.__name__}.{name}", path) is not None


class _Kept(SourceFileLoader):
    """Loads a module or package that still has its released name."""

    def exec_module(self, module: ModuleType) -> None:
        super().exec_module(module)
        _forward(module)


class _Aliases:
    """A finder, and the loader of a module that is gone. Their base classes are slow to import."""

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        released = name.removeprefix(_ROOT)
        if released == name or not (released in MODULES or released in NAMES):
            return None
        spec = PathFinder.find_spec(name, path)
        if spec is None or spec.origin is None:
            return ModuleSpec(name, self)  # type: ignore[arg-type]
        spec.loader = _Kept(name, spec.origin)
        return spec

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        _forward(module)


def install() -> None:
    if not any(isinstance(finder, _Aliases) for finder in sys.meta_path):
        sys.meta_path.insert(0, _Aliases())
