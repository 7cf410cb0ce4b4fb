"""Imports run one way: jobs, then server, then storage. The method imports none of them."""

import ast
from collections import Counter
from pathlib import Path

import networkx
import pytest

from fabroute.storage.alias_table import MODULES

SOURCES = ("migrations", "storage", "server", "jobs")
ROOT = Path(__file__).parent.parent
TRANSPORT_AND_CLOCK = ("grpc", "sqlalchemy", "psycopg", "time", "datetime")


def below(parent, *layers):
    """Each folder, with those listed after it, which it must not import."""
    package = "fabroute." + parent.replace("/", ".")
    return {
        f"{parent}/{layer}/": tuple(f"{package}.{later}" for later in layers[place + 1 :])
        for place, layer in enumerate(layers[:-1])
    }


FORBIDDEN = {
    "migrations": ("fabroute.jobs", "fabroute.server"),
    "storage": ("fabroute.jobs", "fabroute.server", "grpc"),
    "server": ("fabroute.jobs",),
    "server/routing": ("fabroute", *TRANSPORT_AND_CLOCK),
    "jobs": (),
    **below("server/routing", "network", "state", "features", "prediction", "training"),
    **below("server", "routing", "live", "rpc"),
    **below("storage", "connection", "reads"),
    **below("jobs/simulation", "engine", "fitting", "study"),
}
NOWHERE = ("pickle", "joblib", "tests")
MOST_MODULES_A_FOLDER = 14
# Each of these modules imports from a subsystem that depends on its own. Do not add to them.
AGAINST_THE_FLOW = {
    "storage.connection.database": ("storage.schema",),
    "server.observability.monitoring": ("server.live", "server.rpc"),
    "jobs.settings": ("jobs.scheduling",),
    "jobs.rebuild.building": ("jobs.scheduling",),
    "jobs.rebuild.subprocess_run": ("jobs.scheduling",),
}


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
    own = ["fabroute." + folder.strip("/").replace("/", ".")]
    found = [(path.name, module) for path in (ROOT / folder).rglob("*.py") for module in imports(path)]
    assert found
    assert not [
        (name, module)
        for name, module in found
        if within(module, FORBIDDEN[folder] + NOWHERE) and not within(module, own)
    ]


def own_imports():
    """Each pair of fabroute's modules of which the first imports the second, inside a function too."""
    paths = (path for top in SOURCES for path in (ROOT / top).rglob("*.py"))
    modules = {".".join(path.relative_to(ROOT).with_suffix("").parts): path for path in paths}
    for module, path in modules.items():
        for name in imports(path):
            name = name.removeprefix("fabroute.")
            yield from ((module, other) for other in (name, name.rpartition(".")[0]) if other in modules)


def subsystem(module):
    return ".".join(module.split(".")[:2])


def circles(pairs):
    graph = networkx.DiGraph([pair for pair in pairs if pair[0] != pair[1]])
    knots = (knot for knot in networkx.strongly_connected_components(graph) if len(knot) > 1)
    return [networkx.find_cycle(graph.subgraph(knot)) for knot in knots]


def test_no_imports_run_in_a_circle():
    pairs = list(own_imports())
    assert ("jobs.cli.time_options", "jobs.importer.times.typed") in pairs
    assert not circles(pairs)
    assert not circles(
        (subsystem(module), subsystem(other))
        for module, other in pairs
        if not within(other, AGAINST_THE_FLOW.get(module, ()))
    )


def test_only_the_alias_table_reaches_retired_code_or_an_old_name():
    gone = [f"fabroute.{old}" for old in MODULES if not (ROOT / old.replace(".", "/")).is_dir()]
    sources = [path for top in SOURCES for path in (ROOT / top).rglob("*.py") if "retired" not in path.parts]
    found = [(path.name, module) for path in sources for module in imports(path)]
    assert not [(name, module) for name, module in found if within(module, [*gone, "fabroute.jobs.retired"])]


def test_no_two_classes_share_a_name():
    sources = [path for top in SOURCES for path in (ROOT / top).rglob("*.py") if "retired" not in path.parts]
    trees = (ast.parse(path.read_text(encoding="utf-8")) for path in sources)
    names = Counter(node.name for tree in trees for node in tree.body if isinstance(node, ast.ClassDef))
    assert not [name for name, count in names.items() if count > 1 and not name.startswith("_")]


def test_every_folder_is_small_and_says_what_it_is_for():
    folders = {path.parent for top in SOURCES for path in (ROOT / top).rglob("*.py")}
    for folder in folders:
        assert ast.get_docstring(ast.parse((folder / "__init__.py").read_text(encoding="utf-8"))), folder
        assert len(list(folder.glob("[!_]*.py"))) <= MOST_MODULES_A_FOLDER, f"{folder} wants dividing"
