"""Running a script on a released tree in place of the installed code."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import fabroute.storage

_FOLDERS = ("jobs", "migrations", "server", "storage", "proto/fabroute/v1")


def run_on(tree: Path) -> None:
    """Returns only in a process that imports fabroute from `tree`. Any other starts such a one, and ends."""
    if Path(fabroute.storage.__file__).resolve().is_relative_to(tree.resolve()):
        return
    with tempfile.TemporaryDirectory() as view:
        package = Path(view, "fabroute")
        package.mkdir()
        (package / "__init__.py").touch()
        for folder in _FOLDERS:
            (package / Path(folder).name).symlink_to(tree.resolve() / folder)
        variables = {"PYTHONPATH": view, "PYTHONDONTWRITEBYTECODE": "1", "NUMBA_CACHE_DIR": view}
        sys.exit(subprocess.call(sys.orig_argv, executable=sys.executable, env=os.environ | variables))
