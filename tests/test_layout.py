"""Imports run one way: jobs, then server, then storage. The method imports none of them."""

import ast
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
TRANSPORT_AND_CLOCK = ("grpc", "sqlalchemy", "psycopg", "time", "datetime")
FORBIDDEN = {
    "migrations": ("fabroute.jobs", "fabroute.server"),
    "storage": ("fabroute.jobs", "fabroute.server", "grpc"),
    "server": ("fabroute.jobs",),
    "server/routing": ("fabroute", *TRANSPORT_AND_CLOCK),
    "jobs": (),
}
NOWHERE = ("pickle", "joblib", "tests")


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def within(module, packages):
    return any(f"{module}.".startswith(f"{package}.") for package in packages)


@pytest.mark.parametrize("folder", FORBIDDEN)
def test_imports_run_one_way(folder):
    own = ["fabroute." + folder.replace("/", ".")]
    found = [(path.name, module) for path in (ROOT / folder).rglob("*.py") for module in imports(path)]
    assert found
    assert not [
        (name, module)
        for name, module in found
        if within(module, FORBIDDEN[folder] + NOWHERE) and not within(module, own)
    ]
