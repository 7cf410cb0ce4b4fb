"""The alias table, and the import hook that reads it."""

import subprocess
import sys
import warnings
from importlib import import_module
from types import ModuleType

import pytest

from fabroute.storage.alias_table import MODULES, NAMES

MOVES = [(module, name, *home.split(":")) for module, names in NAMES.items() for name, home in names.items()]


def load(module):
    return import_module(f"fabroute.{module}")


def test_a_moved_module_gives_the_very_objects_of_its_new_home():
    for old, new in MODULES.items():
        assert load(new).__file__, f"{old} must point at a real module"
        for name, thing in vars(load(new)).items():
            is_own = getattr(thing, "__module__", None) == load(new).__name__
            if is_own and name[0] != "_" and name not in NAMES.get(old, ()):
                with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
                    found = getattr(load(old), name)
                # A package's own submodule comes before a name of the module that the package replaced.
                assert found is thing or isinstance(found, ModuleType), f"{old}.{name}"


def test_a_moved_name_resolves_and_warns_only_if_retired():
    for module, name, home, new_name in MOVES:
        loaded, expected = load(module), vars(load(home))[new_name]
        with warnings.catch_warnings(record=True, action="always") as raised:
            assert getattr(loaded, name) is expected, f"{module}.{name} is hidden by another of that name"
        blamed = [(warning.category, warning.filename) for warning in raised]
        assert blamed == [(DeprecationWarning, __file__)] * home.startswith("jobs.retired."), (module, name)


def test_a_name_that_never_was_is_still_an_error():
    with pytest.raises(ImportError):
        from fabroute.storage.database import never_was  # noqa: F401
    with pytest.raises(ModuleNotFoundError):
        load("storage.never_was")


@pytest.mark.parametrize(
    "program",
    [
        "from fabroute.server.routing.usual import Usual",
        "import fabroute.jobs.schedule as old; old.Schedule",
        "from fabroute.storage import database; database.make_engine",
        "from fabroute.storage.embedded import *; EmbeddedServer",
        "import fabroute.server.routing.state; fabroute.server.routing.state.PlantState",
    ],
)
def test_an_old_spelling_works_as_a_programs_first_import(program):
    subprocess.run([sys.executable, "-P", "-c", program], check=True)
