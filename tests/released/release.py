"""Running a script on a released tree in place of the installed code."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import fabroute.storage

_FOLDERS = ("jobs", "migrations", "server", "storage", "proto/fabroute/v1")


def run_on(tree: Path) -> None:
    """Returns only in a process that imports fabroute from `tree`. Any other starts such a one, and ends."""
    if Path(fabroute.storage.__file__).resolve().is_relative_to(tree.resolve()):
        return
    with tempfile.TemporaryDirectory() as view:
        variables = importing_from(tree, Path(view)) | {"PYTHONDONTWRITEBYTECODE": "1"}
        sys.exit(subprocess.call(sys.orig_argv, executable=sys.executable, env=os.environ | variables))


def importing_from(tree: Path, view: Path) -> dict[str, str]:
    """The variables with which Python finds fabroute in `tree`, through links that it makes in `view`."""
    package = view / "fabroute"
    package.mkdir()
    (package / "__init__.py").touch()
    for folder in _FOLDERS:
        (package / Path(folder).name).symlink_to(tree.resolve() / folder)
    return {"PYTHONPATH": str(view), "NUMBA_CACHE_DIR": str(view)}


@contextmanager
def unpacked(commit: str) -> Iterator[dict[str, str]]:
    """The same for a commit of this repository. Raises CalledProcessError where git does not have it."""
    archive = subprocess.check_output(["git", "archive", commit, *_FOLDERS], cwd=Path(__file__).parents[2])
    with tempfile.TemporaryDirectory() as tree, tempfile.TemporaryDirectory() as view:
        subprocess.run(["tar", "-x", "-C", tree], input=archive, check=True)
        yield importing_from(Path(tree), Path(view))
