"""Installing as the install page says, and using the command away from the checkout."""

import json
import os
import re
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

from fabroute.jobs.cli.main import COMMANDS

pytestmark = pytest.mark.system

ROOT = Path(__file__).parents[1]
_, GATHER, INSTALL_OFFLINE = re.findall(
    r"```sh\n(.*?)```", (ROOT / "docs/everyone/install.md").read_text(), re.DOTALL
)
SOURCE_FOLDERS = ("jobs", "migrations", "server", "storage", "proto/fabroute/v1")
# No index and no other folder of wheels, whatever this machine's pip is set up with.
OFFLINE = {name: "" for name in os.environ if name.startswith("PIP_")} | {"PIP_CONFIG_FILE": os.devnull}


def shell(script, folder, **variables):
    # Compiling every library's bytecode would double the time.
    environment = os.environ | {"PIP_NO_COMPILE": "0", "FABROUTE_DATA_DIR": str(folder / "data")} | variables
    environment |= {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}", "PYTHONPATH": ""}
    return subprocess.check_output(["bash", "-euc", script], cwd=folder, env=environment, text=True)


@pytest.fixture(scope="module")
def repository(tmp_path_factory):
    """The working tree as a repository of its own, so that no earlier build's leftovers count."""
    folder = tmp_path_factory.mktemp("repository")
    for name in shell("git ls-files --cached --others --exclude-standard", ROOT).splitlines():
        if (ROOT / name).is_file():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(ROOT / name, folder / name)
    shell("git init -q && git add . && git -c user.name=test -c user.email= commit -qm copy", folder)
    return folder


@pytest.fixture(scope="module")
def fab(repository, tmp_path_factory):
    """A folder with the wheels, and an environment installed from them alone."""
    folder = tmp_path_factory.mktemp("fab")
    shell(GATHER, repository)
    shutil.move(repository / "wheels", folder)
    shell(INSTALL_OFFLINE, folder, **OFFLINE)
    yield folder
    shutil.rmtree(folder)


def check_the_command(folder):
    (folder / "node.csv").write_text("node_id\n007\n")
    loaded = json.loads(shell("fabroute-env/bin/fabroute import node.csv --json", folder))["loaded"]
    assert [(summary["table"], summary["rows"]) for summary in loaded] == [("node", 1)]
    contract = (ROOT / "proto/fabroute/v1/routing.proto").read_text()
    assert shell("fabroute-env/bin/fabroute proto", folder) == contract


def test_the_wheel_holds_every_source_file_and_nothing_else(repository, fab):
    sources = shell(f"git ls-files {' '.join(SOURCE_FOLDERS)}", repository).splitlines()
    (wheel,) = (fab / "wheels").glob("fabroute-*.whl")
    with zipfile.ZipFile(wheel) as archive:
        packed = {name for name in archive.namelist() if ".dist-info/" not in name}
    assert packed == {f"fabroute/{name.removeprefix('proto/fabroute/')}" for name in sources}
    assert "fabroute/v1/routing.proto" in packed


def test_an_offline_install_works(fab):
    check_the_command(fab)


def test_every_module_loads_with_the_declared_dependencies_alone(fab):
    (fab / "load_all.py").write_text(
        "import importlib, pkgutil, fabroute\n"
        "for module in pkgutil.walk_packages(fabroute.__path__, 'fabroute.'):\n"
        "    if module.name != 'fabroute.migrations.env':\n"
        "        print(importlib.import_module(module.name).__file__)\n"
    )
    files = shell("fabroute-env/bin/python load_all.py", fab).splitlines()
    assert len(files) > len(COMMANDS) and all(file.startswith(f"{fab}/fabroute-env/") for file in files)


def test_an_install_from_a_git_url_works(repository, fab):
    shell("fabroute-env/bin/pip uninstall --yes fabroute && test ! -e fabroute-env/bin/fabroute", fab)
    shell(f"fabroute-env/bin/pip install git+{repository.as_uri()}", fab)
    check_the_command(fab)
